"""What an output folder already holds, and whether a run may continue or replace it."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kspy.errors import InputError
from kspy.output.checkpoint import Checkpoint, read_checkpoint
from kspy.output.files import CHECKPOINT, TRAJECTORY
from kspy.output.frame import Frame
from kspy.output.identity import differences

log = logging.getLogger(__name__)

_START_OVER = "choose another folder with -o, or start over with --force in place of --restart."


@dataclass(frozen=True, eq=False)
class Past:
    """What a run continues from. A fresh run has an empty one."""

    checkpoint: Checkpoint | None = None
    #: The trajectory's last frames, from the checkpoint's on at least.
    frames: list[Frame] = field(default_factory=list)
    #: The observables of all frames.
    rows: list[dict[str, float]] = field(default_factory=list)


def protect(folder: Path) -> None:
    if (folder / TRAJECTORY).exists():
        raise InputError(
            f"{folder / TRAJECTORY} already exists. Continue it with --restart, "
            "replace it with --force, or choose another folder with -o."
        )


def clear(folder: Path) -> None:
    """A kill between the two leaves a trajectory, which can be continued without a checkpoint."""
    for name in (CHECKPOINT, TRAJECTORY):
        (folder / name).unlink(missing_ok=True)


def _require_same(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    if found := differences(old, new):
        raise InputError(
            f"{folder}: cannot restart, because the input differs from the run's: "
            f"{'; '.join(found)}. Undo that, {_START_OVER}"
        )


def read_past(folder: Path, identity: dict[str, Any], *, all_frames: bool) -> Past:
    checkpoint = read_checkpoint(folder / CHECKPOINT)
    if not (folder / TRAJECTORY).exists():
        if checkpoint is not None:
            _require_same(folder, checkpoint.identity, identity)
            if identity["task"] != "energy":
                raise InputError(
                    f"{folder}: cannot restart, because {TRAJECTORY} is gone. "
                    f"Put it back, {_START_OVER}"
                )
        return Past(checkpoint)

    from kspy.output.trajectory import Trajectory  # a single point need not load HDF5

    with Trajectory(folder / TRAJECTORY) as trajectory:
        _require_same(folder, trajectory.identity(), identity)
        count = len(trajectory)
        if checkpoint and (checkpoint.step >= count or differences(checkpoint.identity, identity)):
            log.warning("%s is not of this trajectory, so the electrons start afresh.", CHECKPOINT)
            checkpoint = None
        first = 0 if all_frames else checkpoint.step if checkpoint else count - 1
        series = trajectory.observables()
        rows = [dict(zip(series, row, strict=True)) for row in zip(*series.values(), strict=True)]
        return Past(checkpoint, [trajectory[step] for step in range(first, count)], rows)
