"""The electrons' state at one step. The atoms' state is in the trajectory."""

from __future__ import annotations

import json
import logging
import struct
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from kspy.errors import InputError
from kspy.output.files import replacing
from kspy.parallel.spread import Spread
from kspy.parallel.world import on_root, world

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
    engine: dict[str, Any]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write an npz file. Its array `spread` names the arrays that no rank held whole."""
    header = {key: value for key, value in vars(checkpoint).items() if key != "engine"}
    arrays: dict[str, Any] = {"format_version": VERSION, "header": json.dumps(header).encode()}
    if spread := [name for name, array in checkpoint.engine.items() if isinstance(array, Spread)]:
        arrays["spread"] = spread
    arrays |= {_ENGINE + name: array for name, array in checkpoint.engine.items()}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                _write_array(file, array)


def _write_array(file: IO[bytes], array: Any) -> None:
    if not isinstance(array, Spread):
        npy.write_array(file, np.asarray(array), allow_pickle=False)
        return
    shape = tuple(map(int, array.shape))
    npy.write_array_header_1_0(
        file, {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
    )
    for _, piece in array.pieces():
        file.write(piece.astype(array.dtype, copy=False).tobytes())


def read_identity(path: Path) -> dict[str, Any] | None:
    """A checkpoint's identity alone, or None if it cannot be read."""
    with suppress(OSError, *_DAMAGE), path.open("rb") as file, np.load(file) as archive:
        return json.loads(archive["header"].item())["identity"]
    return None


def read_checkpoint(path: Path) -> Checkpoint | None:
    """The checkpoint, or None if it is missing or damaged: a run can go on without one.

    Under MPI, what no rank held whole stays in the file until all ranks read it.
    """
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version <= VERSION:
                spread = set(archive.get("spread", ())) if world().size > 1 else set()
                names = [name.removeprefix(_ENGINE) for name in archive if name.startswith(_ENGINE)]
                engine = {
                    name: _stored(path, archive.zip, f"{_ENGINE}{name}.npy")
                    if name in spread
                    else archive[_ENGINE + name]
                    for name in names
                }
                return Checkpoint(engine=engine, **json.loads(archive["header"].item()))
    except _DAMAGE:
        log.warning("%s is damaged, so the electrons start afresh.", path)
        return None
    raise InputError(f"{path}: has the format version {version}. Upgrade kspy to continue from it.")


def _stored(path: Path, archive: zipfile.ZipFile, name: str) -> Spread:
    """An array that stays in the file, and is read piece by piece. Its checksum is verified."""
    with archive.open(name) as file:
        npy.read_magic(file)
        shape, _, dtype = npy.read_array_header_1_0(file)
        header = file.tell()
        while file.read(1 << 24):  # the checksum is compared at the end
            pass
    with path.open("rb") as raw:  # a member's data follow its name and its extra field
        raw.seek(archive.getinfo(name).header_offset + 26)
        offset = sum(struct.unpack("<HH", raw.read(4))) + raw.tell() + header
    return Spread(shape, dtype, partial(_read_piece, path, offset, dtype))


def _read_piece(path: Path, offset: int, dtype: np.dtype, start: int, stop: int) -> np.ndarray:
    place = offset + start * dtype.itemsize
    return on_root(lambda: np.fromfile(path, dtype, stop - start, offset=place))
