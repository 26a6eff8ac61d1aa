"""The electrons' state at one step. The atoms' state is in the trajectory."""

from __future__ import annotations

import json
import logging
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kspy.errors import InputError
from kspy.output.files import replacing

log = logging.getLogger(__name__)

VERSION = 1
_ENGINE = "engine/"
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError, NotImplementedError)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    identity: dict[str, Any]
    step: int
    #: That step's part of results.json.
    results: dict[str, Any]
    #: What `Engine.save` gave after that step.
    engine: dict[str, np.ndarray]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    header = {key: value for key, value in vars(checkpoint).items() if key != "engine"}
    arrays: dict[str, Any] = {_ENGINE + name: array for name, array in checkpoint.engine.items()}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, format_version=VERSION, header=json.dumps(header).encode(), **arrays)


def read_identity(path: Path) -> dict[str, Any] | None:
    """A checkpoint's identity alone, or None if it cannot be read."""
    with suppress(OSError, *_DAMAGE), path.open("rb") as file, np.load(file) as archive:
        return json.loads(archive["header"].item())["identity"]
    return None


def read_checkpoint(path: Path) -> Checkpoint | None:
    """None if there is none, or if its checksums fail: a run can go on without one."""
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version <= VERSION:
                names = [name for name in archive.files if name.startswith(_ENGINE)]
                engine = {name.removeprefix(_ENGINE): archive[name] for name in names}
                return Checkpoint(engine=engine, **json.loads(archive["header"].item()))
    except _DAMAGE:
        log.warning("%s is damaged, so the electrons start afresh.", path)
        return None
    raise InputError(f"{path}: has the format version {version}. Upgrade kspy to continue from it.")
