"""Users' text files, in whichever encoding their editor saved them."""

from __future__ import annotations

import codecs
from pathlib import Path

from kspy.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    wide = _wide_encoding(data)
    if wide:
        try:
            text = data.decode(wide)
        except UnicodeDecodeError:
            raise InputError(
                f"{source} begins as {wide.upper()} but is truncated or garbled; save it as UTF-8."
            ) from None
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    if "\0" in text:
        raise InputError(f"{source} is not a text file; unpack it or save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """The name of the data's encoding if that is UTF-16 or UTF-32."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero that goes with each ASCII character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > min(len(data), 400) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def _decode_line(line: bytes) -> str:
    """A line as UTF-8 or else Latin-1, so that one Latin-1 comment does not spoil the rest."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("latin-1").replace("\x85", "\u2026")  # an ellipsis, not a line break
