"""Geometries and trajectories as extended XYZ."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from ase import Atoms
from ase.io.extxyz import write_xyz

from kspy.output.files import replacing
from kspy.output.frame import Frame


def write_frames(path: Path, frames: Iterable[Atoms]) -> None:
    with replacing(path) as draft, draft.open("w") as file:
        for atoms in frames:
            write_xyz(file, [atoms])


def write_geometry(path: Path, atoms: Atoms, frame: Frame) -> None:
    """The atoms in this frame, with what a next run needs and no stale extras of their source."""
    bare = Atoms(
        numbers=atoms.numbers,
        masses=atoms.arrays.get("masses"),
        pbc=frame.pbc(atoms),
        constraint=atoms.constraints,
    )
    write_frames(path, [frame.impose(bare)])
