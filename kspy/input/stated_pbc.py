"""The `pbc` that a structure came with.

A slab or a wire is computed as periodic along all three vectors, so a job's atoms have `pbc` all
true. A cell relaxation and the output files still need to know which vectors span vacuum.
"""

from __future__ import annotations

import numpy as np
from ase import Atoms

_KEY = "kspy_stated_pbc"


def remember_pbc(atoms: Atoms) -> None:
    """Store the atoms' `pbc` before it is changed. Copies and repeats of them keep it too."""
    atoms.info[_KEY] = atoms.pbc.copy()


def stated_pbc(atoms: Atoms) -> np.ndarray:
    """The structure's own `pbc`. A molecule that was given a cell is periodic along all three."""
    stated = atoms.info.get(_KEY, atoms.pbc)
    return stated if stated.any() else atoms.pbc
