"""Geometries and trajectories as extended XYZ."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import write_xyz

from kspy.output.files import replacing
from kspy.output.frame import Frame


def write_frames(path: Path, frames: Iterable[Atoms]) -> None:
    with replacing(path) as draft, draft.open("w") as file:
        for atoms in frames:
            write_xyz(file, [atoms])


def _storable_constraints(atoms: Atoms) -> list[Any]:
    """The coordinates that are fixed along x, y or z, which are all that the format can hold.

    ASE 3.26 writes them rightly only as one FixAtoms, or as FixCartesians that cover every atom.
    """
    if not atoms.constraints:
        return []
    from ase.constraints import FixAtoms, FixCartesian  # slow to import

    fixed = np.zeros((len(atoms), 3), bool)
    for each in atoms.constraints:
        if isinstance(each, FixAtoms | FixCartesian):
            fixed[each.index] |= each.mask if isinstance(each, FixCartesian) else True
    if (fixed == fixed[:, :1]).all():
        return [FixAtoms(mask=fixed[:, 0])] if fixed.any() else []
    masks = np.unique(fixed, axis=0)
    return [FixCartesian(np.flatnonzero((fixed == mask).all(axis=1)), mask) for mask in masks]


def write_geometry(path: Path, atoms: Atoms, frame: Frame) -> None:
    """The atoms in this frame, with what a next run needs and no stale extras of their source."""
    bare = Atoms(
        numbers=atoms.numbers,
        masses=atoms.arrays.get("masses"),
        pbc=frame.pbc(atoms),
        constraint=_storable_constraints(atoms),
    )
    write_frames(path, [frame.impose(bare)])
