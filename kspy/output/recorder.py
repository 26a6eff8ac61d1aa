"""Appending to a trajectory so that it is a valid HDF5 file at every instant.

HDF5 has no transactions, so its structures are never changed in the live file. That file already
has room for more frames. A frame's bytes go into this room and to the disk; only then does each
dataset's length, one number in its header, go up. When the room is used up, a copy with more room
replaces the file atomically.
"""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
from ase import Atoms

from kspy.output import h5md
from kspy.output.files import naming, replacing
from kspy.output.frame import Frame

_FEWEST_FRAMES = 32
#: The size of a dataset's chunk, in bytes. HDF5 allows 4 GB.
_LARGEST_CHUNK = 2**30
_COPY_BYTES = 2**24


class _Disk(io.FileIO):
    """Keeps write errors from HDF5, which after one can neither close the file nor exit safely."""

    error: OSError | None = None

    def _attempt(self, action: Callable[[Any], int], argument: Any) -> int:
        if self.error is None:
            try:
                return action(argument)
            except OSError as error:
                self.error = error
        return 0

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while rest and self.error is None:
            rest = rest[self._attempt(super().write, rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(super().truncate, size)

    def commit(self) -> None:
        if self.error is not None:
            raise self.error
        os.fsync(self.fileno())


@contextmanager
def _editing(path: Path, mode: str) -> Iterator[tuple[h5py.File, _Disk]]:
    """Open an HDF5 file so that a kill leaves it readable.

    Through a Python file HDF5 takes no lock, and its oldest format has no "in use" flag.
    """
    with _Disk(path, mode[0] + "+") as disk:
        with h5py.File(disk, mode, libver="earliest", rdcc_nbytes=0) as file:
            yield file, disk
        disk.commit()


class Recorder:
    """Adds frames to a trajectory, new or old. `planned` is the most that it is meant to hold."""

    def __init__(self, path: Path, atoms: Atoms, identity: dict[str, Any], planned: int) -> None:
        self._path, self._atoms, self._identity, self._planned = path, atoms, identity, planned

    def append(self, frame: Frame) -> None:
        """Add a frame, and return once it is on the disk. Its step must be the number of frames.

        The first frame settles which datasets there are; what else a later one has is left out.
        """
        with naming(self._path):
            if frame.step == 0 or not self._fill_room(frame):
                self._enlarge(frame)

    def append_anew(self, frame: Frame) -> None:
        """`append`, by rewriting the file, which so takes this recorder's identity."""
        with naming(self._path):
            self._enlarge(frame)

    def _fill_room(self, frame: Frame) -> bool:
        """Write the frame into the live file, or return False if that has no room."""
        with _editing(self._path, "r+") as (file, disk):
            values = h5md.dataset_values(frame)
            datasets = {path: file[path] for path in values if path in file}
            for path, dataset in datasets.items():
                place = frame.step % dataset.chunks[0]
                if place == 0:
                    return False
                first = (frame.step - place,) + (0,) * values[path].ndim
                start = dataset.id.get_chunk_info_by_coord(first).byte_offset
                data = values[path].astype(dataset.dtype).tobytes()
                disk.seek(start + place * len(data))
                disk.write(data)
            disk.commit()

            # Readers count frames by the positions, so those grow last.
            positions = datasets.pop(h5md.POSITION)
            for dataset in datasets.values():
                dataset.resize(frame.step + 1, axis=0)
            file.flush()
            disk.commit()
            positions.resize(frame.step + 1, axis=0)
        return True

    @contextmanager
    def _reading(self) -> Iterator[h5py.File]:
        with self._path.open("rb") as source, h5py.File(source, "r") as file:
            yield file

    def _enlarge(self, frame: Frame) -> None:
        """Replace the file by a copy that has this frame too, and room for more."""
        chunk = min(
            max(_FEWEST_FRAMES, 2 * frame.step),
            max(self._planned, frame.step + 1),
            _LARGEST_CHUNK // frame.positions.nbytes,
        )
        values = h5md.dataset_values(frame)
        if frame.step:
            with self._reading() as old:
                values = {path: value for path, value in values.items() if path in old}
        with replacing(self._path) as draft, _editing(draft, "w") as (file, _):
            h5md.lay_out(file, self._atoms, self._identity, frame, chunk, values)
            for path, value in values.items():
                file[path].resize(frame.step + 1, axis=0)
                file[path][frame.step] = value
            if frame.step:
                block = max(1, _COPY_BYTES // frame.positions.nbytes)
                with self._reading() as old:
                    for start in range(0, frame.step, block):
                        part = slice(start, min(start + block, frame.step))
                        for path in values:
                            file[path][part] = old[path][part]
