"""Structure files.

XYZ, POSCAR, PDB and CIF have strict readers here, because ASE's give wrong atoms without a word
for some ordinary files: labels such as CA, flags such as .FALSE., a file that stops early.
"""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase import Atoms

from kspy.input import limits
from kspy.input.structures.pdb import read_pdb
from kspy.input.structures.poscar import read_poscar
from kspy.input.structures.reading import Reading
from kspy.input.structures.xyz import read_xyz
from kspy.input.words import nearest
from kspy.system.text import decode_text

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
#: By ASE's names of the formats.
_SUFFIXES = {
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".cif": "cif",
    ".pdb": "proteindatabank",
    ".ent": "proteindatabank",
    ".vasp": "vasp",
    ".poscar": "vasp",
}


def _read_cif(text: str, reading: Reading) -> Atoms:
    from kspy.input.structures.cif import read_cif  # which takes half a second to import

    return read_cif(text, reading)


_READERS = {"extxyz": read_xyz, "cif": _read_cif, "proteindatabank": read_pdb, "vasp": read_poscar}


def format_by_name(path: Path) -> str | None:
    name = path.with_suffix("") if path.suffix.lower() in _OPENERS else path
    vasp = name.name.upper() in ("POSCAR", "CONTCAR")
    return "vasp" if vasp else _SUFFIXES.get(name.suffix.lower())


def _contents(path: Path) -> bytes:
    too_large = ValueError(
        f"it is over the limit of {limits.STRUCTURE_BYTES // 2**20} MiB or "
        f"{limits.STRUCTURE_LINES:,} lines; put the frame that you want into a file of its own."
    )
    try:
        if not path.exists():
            beside = [each.name for each in path.parent.glob("*") if each.suffix != ".yaml"]
            near = nearest(path.name, beside[:1000], 0.8)
            fix = f"did you mean {near}?" if near else "paths are relative to the input file."
            raise ValueError(f"the file does not exist; {fix}")
        if not path.is_file():
            raise ValueError("it is a folder or a device; name a file.")
        if path.stat().st_size > limits.STRUCTURE_BYTES:
            raise too_large
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            data = file.read(limits.STRUCTURE_BYTES + 1)
    except (EOFError, lzma.LZMAError, zlib.error):
        raise ValueError("the compressed file is truncated or damaged; copy it again.") from None
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror or error}.") from None
    lines = max(data.count(b"\n"), data.count(b"\r"))
    if len(data) > limits.STRUCTURE_BYTES or lines > limits.STRUCTURE_LINES:
        raise too_large
    if not data.strip():
        raise ValueError("the file is empty; copy it again.")
    return data


def read_structure(path: Path, reading: Reading) -> Atoms:
    """The atoms as the file has them. Raises ValueError, whose message leaves out the path."""
    data = _contents(path)
    if (name := format_by_name(path)) is None:
        from kspy.input.structures.foreign import guess_format, read_foreign

        name = guess_format(path)
        if name is None and not re.match(rb"[^A-Za-z0-9]*[0-9\0 \t]+[\r\n]", data[:100]):
            raise ValueError(
                "its format is not known. Give it the usual ending, such as .xyz, .cif, .pdb or "
                ".vasp."
            )
        if name is not None and name not in _READERS:
            return read_foreign(path, name, reading)
    text = decode_text(data, "it")
    for odd, plain in (("\u00a0", " "), ("\ufeff", ""), ("\x1a", ""), ("\u2212", "-")):
        text = text.replace(odd, plain)
    return _READERS[name or "extxyz"](text, reading)
