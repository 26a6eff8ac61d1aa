"""The user's folder of compiled kernels, which holds the optimised bases too.

A file's name says all that its content depends on, and a file appears whole or not at all. There
is no index, so any number of processes and machines can share the folder without a lock.
"""

from __future__ import annotations

import hashlib
import logging
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

#: Beyond this many bytes, the kernels that have been unused for longest are deleted.
SIZE_LIMIT = 256 * 2**20
_SUFFIX = ".kernel"
_DAY = 86400


class KernelStore:
    """A folder of files by name, each with a checksum.

    It never raises: a kernel that cannot be read or written is just compiled again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._pruned = self._complained = False

    def read(self, name: str) -> bytes | None:
        """The content stored under a name; None if it is missing or damaged."""
        path = self.folder / (name + _SUFFIX)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        with suppress(OSError):  # the time of change stands for that of the last use
            if time.time() - path.stat().st_mtime > _DAY:
                os.utime(path)
        checksum, content = stored[:32], stored[32:]
        return content if checksum == _checksum(name, content) else None

    def write(self, name: str, content: bytes) -> None:
        """Store content under a name, by renaming a draft so that it appears whole."""
        draft = self.folder / f"draft-{uuid.uuid4().hex}{_SUFFIX}"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not self._pruned:
                self._pruned = True
                self._prune()
            draft.write_bytes(_checksum(name, content) + content)
            draft.replace(self.folder / (name + _SUFFIX))
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            if not self._complained:
                self._complained = True
                log.info(
                    "Compiled kernels cannot be kept in %s (%s). Set NUMBA_CACHE_DIR to a folder "
                    "that can be written.",
                    self.folder,
                    error.strerror,
                )

    def _prune(self) -> None:
        """Delete the files that have been unused for longest, down to `SIZE_LIMIT`."""
        files = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):  # another process may be pruning too
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > SIZE_LIMIT:
                with suppress(OSError):
                    path.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    """The SHA-256 of a name and its content, so that no kernel's code can pass for another's."""
    return hashlib.sha256(name.encode() + content).digest()
