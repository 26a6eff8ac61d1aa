"""Writing files so that a kill, a power cut or a full disk leaves the old version or the new."""

from __future__ import annotations

import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kspy.errors import InputError

log = logging.getLogger(__name__)

RESULTS = "results.json"
GEOMETRY = "final.xyz"
TRAJECTORY = "trajectory.h5"
CHECKPOINT = "checkpoint.npz"

#: Seconds to wait for the lock, which a job that has just been killed may still hold.
_PATIENCE = 1.0


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name on errors from `write` and `fsync`, which carry none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.part")
    with naming(path):
        try:
            yield draft
            _sync(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    with suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out. The lock ends with the process at the latest."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".lock").open("a")
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"{folder}: cannot be the output folder ({error.strerror}). Choose another with -o."
        ) from None
    with lock:
        deadline = time.monotonic() + _PATIENCE
        while not _try_lock(lock.fileno(), folder):
            if time.monotonic() > deadline:
                raise InputError(
                    f"{folder}: another kspy run is writing here. "
                    "Wait for it, stop it, or choose another folder with -o."
                )
            time.sleep(0.05)
        yield


def _try_lock(descriptor: int, folder: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        log.warning("%s: this file system has no locks; do not start a second run here.", folder)
    return True


class Pace:
    """Lets a write repeat as often as it can while taking at most a fraction of the time."""

    def __init__(self, fraction: float) -> None:
        self._fraction = fraction
        self._next = 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextmanager
    def writing(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._next = start + (time.monotonic() - start) / self._fraction
