"""Users' text files, in whichever encoding their editor saved them."""

from __future__ import annotations

import math
from pathlib import Path

from charset_normalizer import from_bytes

from kspy.errors import InputError

#: Among all code pages, a file with one Å or ° would as often pass for Greek or Chinese.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
#: The bytes at a file's start that tell encodings apart. Further on, a line such as
#: `[8 Å, 8 Å, 8 Å]` would look garbled to a library that expects prose.
_SAMPLE_BYTES = 28


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with no byte-order mark and only LF."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file in it.")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit / 2**20:.3g} MiB for this kind of file; "
            "check that it is the right one."
        )
    return decode_text(data, str(path))


def decode_text(data: bytes, source: str) -> str:
    """UTF-8, UTF-16, UTF-32 or Latin-1 bytes as text; `source` names them in an error."""
    text = str(
        from_bytes(
            data,
            steps=1,
            chunk_size=_SAMPLE_BYTES,
            threshold=math.inf,
            cp_isolation=_ENCODINGS,
            preemptive_behaviour=False,
        ).best()
    )
    if "\0" in text:
        raise InputError(
            f"{source} is not a text file, or is truncated UTF-16; unpack it or save it as UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")
