"""Making sure that all ranks of a user's script ask a calculator for the same thing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from kspy.errors import InputError
from kspy.input.defaults import dotted
from kspy.input.ghosts import ghosts_of
from kspy.input.settings import Settings
from kspy.parallel.roll_call import RollCall
from kspy.parallel.world import world

#: How far ranks' coordinates may differ, in Angstrom, since processors may round differently.
_ROUNDING = 1e-9
_ADVICE = (
    "All ranks share one calculation, so each must ask for it with the same atoms and keywords. "
    "To let each rank do its own, as in a parallel NEB, give KSPy `comm`, or set KSPY_SERIAL=1."
)


def require_all_ranks(roll_call: RollCall) -> None:
    """Wait for the other ranks. Raises InputError if the script of one has ended."""
    if gone := roll_call.absent():
        raise InputError(f"MPI rank {gone[0]} has ended without this calculation. {_ADVICE}")


def agreed_atoms(atoms: Atoms, settings: Settings, others: Mapping[str, Any]) -> Atoms:
    """The atoms with rank 0's exact coordinates. Raises InputError on all ranks if any differ.

    `others` are further values that must agree, by name.
    """
    if world().size == 1:
        return atoms
    own = {
        "number of atoms": len(atoms),
        "elements": atoms.numbers,
        "ghosts": ghosts_of(atoms).tolist(),
        "pbc": atoms.pbc,
        "cell": atoms.cell.array,
        "positions": atoms.positions,
        **others,
        **{f"keyword {k}": value for k, value in dotted(settings.model_dump(mode="json")).items()},
    }
    first = world().broadcast(own)
    cause = next((name for name in own if not _same(own[name], first[name])), None)
    for rank, name in enumerate(world().allgather(cause)):
        if name:
            raise InputError(f"MPI ranks 0 and {rank} differ in their {name}. {_ADVICE}")
    atoms = atoms.copy()
    atoms.cell, atoms.positions = first["cell"], first["positions"]
    return atoms


def _same(own: Any, first: Any) -> bool:
    if isinstance(own, np.ndarray):
        return np.allclose(own, first, rtol=0, atol=_ROUNDING, equal_nan=True)
    return own == first
