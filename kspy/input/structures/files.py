"""The bytes and the text of a structure file, within the limits on its size."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kspy.input import limits
from kspy.input.structures.reading import Row, filled_rows
from kspy.input.words import nearest
from kspy.system.text import decode_text

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def unpacked_name(path: Path) -> Path:
    """The path without the ending of a compressed file."""
    return path.with_suffix("") if path.suffix.lower() in _OPENERS else path


def contents(path: Path) -> bytes:
    """The unpacked bytes of a file."""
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


def rows_beside(path: Path, comment: str) -> list[Row]:
    """The rows of a file that may accompany a structure, in lower case; none if it is absent."""
    if not path.is_file() or not path.stat().st_size:
        return []
    try:
        return filled_rows(re.sub("[:=]", " ", plain_text(contents(path)).lower()), comment)
    except ValueError as error:
        raise ValueError(f"{path.name} beside it: {error}") from None


def plain_text(data: bytes) -> str:
    """Decoded text, without the odd spaces and signs that word processors leave."""
    text = decode_text(data, "it")
    for odd, plain in (("\u00a0", " "), ("\ufeff", ""), ("\x1a", ""), ("\u2212", "-")):
        text = text.replace(odd, plain)
    return text
