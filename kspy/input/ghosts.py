"""Which of a job's atoms are ghosts: they have basis functions, and no nucleus or electrons."""

from __future__ import annotations

import numpy as np
from ase import Atoms

from kspy.system.structure import GHOST

#: The name of the atoms' array of flags, and of its column in extended XYZ.
COLUMN = "ghost"


def ghosts_of(atoms: Atoms) -> np.ndarray:
    return np.array(atoms.arrays.get(COLUMN, np.zeros(len(atoms))), bool)


def add_ghosts(atoms: Atoms, flags: np.ndarray) -> None:
    if (flags := flags | ghosts_of(atoms)).any():
        atoms.arrays[COLUMN] = flags


def labels_of(atoms: Atoms) -> tuple[str, ...]:
    """Each atom's symbol, which for a ghost is as in `O_ghost`."""
    pairs = zip(atoms.get_chemical_symbols(), ghosts_of(atoms).tolist(), strict=True)
    return tuple(symbol + GHOST * ghost for symbol, ghost in pairs)
