"""What an output folder already holds, and whether a run may continue or replace it."""

from __future__ import annotations

import json
import logging
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ase.units import Hartree

from kspy.errors import InputError
from kspy.output import identity_keys
from kspy.output.checkpoint import Checkpoint, read_checkpoint, read_identity
from kspy.output.files import CHECKPOINT, RESULTS, TRAJECTORY
from kspy.output.frame import Frame
from kspy.output.identity import differences
from kspy.output.legacy import upgraded
from kspy.output.stored_species import remade_bases, without_bases

log = logging.getLogger(__name__)

_START_OVER = "choose another folder with -o, or start over with --force in place of --restart."


@dataclass(frozen=True, eq=False)
class StoredRun:
    """What a run continues from. A fresh run has an empty one."""

    checkpoint: Checkpoint | None = None
    #: The trajectory's last frames, from the checkpoint's on at least.
    frames: list[Frame] = field(default_factory=list)
    #: The observables of all frames.
    rows: list[dict[str, float]] = field(default_factory=list)
    #: The solver that ran last, if that is known.
    solver: str | None = None
    #: The warnings of the steps so far.
    warnings: list[str] = field(default_factory=list)
    #: The bases that are no longer the run's, by species, and its last free energy in hartree.
    remade_bases: dict[str, str] = field(default_factory=dict)
    free_energy: float | None = None


def refuse_overwrite(folder: Path) -> None:
    """Raise InputError if the folder holds a trajectory."""
    if (folder / TRAJECTORY).exists():
        raise InputError(
            f"{folder / TRAJECTORY} already exists. Continue it with --restart, "
            "replace it with --force, or choose another folder with -o."
        )


def remove_run(folder: Path) -> None:
    """Delete a run's checkpoint and then its trajectory, which can be continued without it."""
    for name in (CHECKPOINT, TRAJECTORY):
        (folder / name).unlink(missing_ok=True)


def stored_identity(folder: Path) -> dict[str, Any] | None:
    """The identity of the folder's run, with its latest choices; None if there is no run."""
    latest = (found := read_identity(folder / CHECKPOINT)) and upgraded(found)
    if not (folder / TRAJECTORY).exists():
        return latest or None

    from kspy.output.trajectory import Trajectory  # a single point need not load HDF5

    with Trajectory(folder / TRAJECTORY) as trajectory:
        identity = upgraded(trajectory.identity())
    if latest and identity_keys.CHOICES in latest and not differences(identity, latest):
        identity[identity_keys.CHOICES] = latest[identity_keys.CHOICES]
    return identity


def _stored_result(folder: Path, key: str) -> Any:
    """A value of results.json, or None: a restart does not need that file."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return json.loads((folder / RESULTS).read_bytes())[key]
    return None


def _require_same(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> dict[str, str]:
    """Refuse another run's identity. Returns the `remade_bases`, which are the one exception."""
    old = upgraded(old)
    if identity_keys.MESH not in old and (mesh := _stored_result(folder, "mesh")):
        old[identity_keys.MESH] = mesh
    remade = remade_bases(old, new, (_stored_result(folder, "input") or {}).get("basis"))
    if found := differences(without_bases(old, remade), new):
        raise InputError(
            f"{folder}: cannot restart, because the input differs from the run's: "
            f"{'; '.join(found)}. Undo that, {_START_OVER}"
        )
    return remade


def read_stored_run(folder: Path, identity: dict[str, Any], *, all_frames: bool) -> StoredRun:
    """What the folder holds of a run with this identity. Raises InputError if it has another."""
    checkpoint = read_checkpoint(folder / CHECKPOINT)
    if not (folder / TRAJECTORY).exists():
        if checkpoint is not None:
            remade = _require_same(folder, checkpoint.identity, identity)
            if identity["task"] != "energy":
                raise InputError(
                    f"{folder}: cannot restart, because {TRAJECTORY} is gone. "
                    f"Put it back, {_START_OVER}"
                )
            if remade:
                energy = checkpoint.results.get("free_energy_hartree")
                return StoredRun(remade_bases=remade, free_energy=energy)
        return StoredRun(checkpoint, solver=checkpoint.results["solver"] if checkpoint else None)

    from kspy.output.trajectory import Trajectory  # a single point need not load HDF5

    with Trajectory(folder / TRAJECTORY) as trajectory:
        if remade := _require_same(folder, trajectory.identity(), identity):
            checkpoint = None
        count = len(trajectory)
        if checkpoint and (
            checkpoint.step >= count or differences(upgraded(checkpoint.identity), identity)
        ):
            log.warning("%s is not of this trajectory, so the electrons start afresh.", CHECKPOINT)
            checkpoint = None
        first = 0 if all_frames else checkpoint.step if checkpoint else count - 1
        series = trajectory.observables()
        rows = [dict(zip(series, row, strict=True)) for row in zip(*series.values(), strict=True)]
        solver = checkpoint.results["solver"] if checkpoint else _stored_result(folder, "solver")
        frames = [trajectory[step] for step in range(first, count)]
    warnings = _stored_result(folder, "warnings") or []
    energy = frames[-1].observables["potential_energy"] / Hartree if frames else None
    return StoredRun(checkpoint, frames, rows, solver, warnings, remade, energy)
