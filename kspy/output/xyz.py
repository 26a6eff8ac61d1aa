"""Geometries and trajectories as extended XYZ."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from ase import Atoms

from kspy.input.ghosts import COLUMN, ghosts_of
from kspy.input.structures.constraints import independent_constraints
from kspy.input.structures.xyz_constraints import header_of_constraints, unwritable_constraints
from kspy.input.words import listed
from kspy.output.files import replacing
from kspy.output.frame import FORCE_UNIT, Frame

log = logging.getLogger(__name__)


def write_frames(path: Path, frames: Iterable[Atoms]) -> None:
    from ase.io.extxyz import write_xyz  # slow to import

    with replacing(path) as draft, draft.open("w") as file:
        for atoms in frames:
            write_xyz(file, [atoms])


def _movable(atoms: Atoms) -> np.ndarray:
    """False for the coordinates that are fixed along x, y or z: all that `move_mask` can hold."""
    fixed = np.zeros((len(atoms), 3), bool)
    for each in independent_constraints(atoms):
        if (kind := type(each).__name__) in ("FixAtoms", "FixCartesian"):
            fixed[each.index] |= each.mask if kind == "FixCartesian" else True
    return ~fixed


def _quoted(values: Iterable[object]) -> str:
    return '"' + " ".join(map(str, values)) + '"'


def write_geometry(path: Path, atoms: Atoms, frame: Frame) -> None:
    """The atoms in this frame, with what a next run needs and no stale extras of their source.

    The text is what ASE would write, whose writer takes longer to import than a small job to run.
    """
    columns: dict[str, np.ndarray] = {"pos": frame.positions}
    if not (movable := _movable(atoms)).all():
        columns["move_mask"] = movable[:, :1] if (movable == movable[:, :1]).all() else movable
    if atoms.has("masses"):
        columns["masses"] = atoms.get_masses()[:, None]
    if (moments := atoms.get_initial_magnetic_moments()).any():
        columns["initial_magmoms"] = moments.reshape(len(atoms), -1)
    if (ghosts := ghosts_of(atoms)).any():
        columns[COLUMN] = ghosts[:, None]
    if frame.velocities is not None:
        columns["momenta"] = frame.momenta(atoms)
    columns["forces"] = frame.forces * FORCE_UNIT
    kinds = (f"{k}:{'L' if v.dtype == bool else 'R'}:{v.shape[1]}" for k, v in columns.items())
    header = {
        "Lattice": frame.cell is not None and _quoted(frame.cell.ravel()),
        "Properties": ":".join(["species:S:1", *kinds]),
        "energy": str(frame.observables["energy"]),
        "free_energy": str(frame.observables["potential_energy"]),
        "stress": frame.stress is not None and _quoted(frame.stress.ravel()),
        "pbc": _quoted("FT"[flag] for flag in frame.pbc(atoms).tolist()),
        **{key: str(atoms.info[key]) for key in ("charge", "multiplicity") if key in atoms.info},
        **{key: _quoted(numbers) for key, numbers in header_of_constraints(atoms).items()},
    }
    if lost := unwritable_constraints(atoms):
        log.warning(
            "%s cannot record the constraint %s, so a run that starts from it lacks that.",
            path.name,
            listed(lost, "and"),
        )
    lines = [str(len(atoms)), " ".join(f"{key}={text}" for key, text in header.items() if text)]
    for symbol, *rows in zip(atoms.symbols, *(v.tolist() for v in columns.values()), strict=True):
        fields = (f" {'FT'[x]}" if isinstance(x, bool) else f"{x:16.8f}" for r in rows for x in r)
        lines.append(" ".join([f"{symbol:2}", *fields]))
    with replacing(path) as draft:
        draft.write_text("\n".join(lines) + "\n")
