"""Numbers as Fortran writes them."""

from __future__ import annotations

import re

import numpy as np

from kspy.errors import InputError

#: A three-digit exponent pushes out its E, and a minus sign the space before it.
_LOST_E = re.compile(r"(?<=[0-9.])([-+][0-9]{3})(?![0-9.])")
_LOST_SPACE = re.compile(r"(?<=[0-9.])-")
_REPEAT = re.compile(r"\b([0-9]{1,5})\*(\S+)")
_LETTERS = str.maketrans("dDqQ,", "eeee ")


def fortran_numbers(text: str, what: str) -> np.ndarray:
    """All the numbers of a text. `what` names it in an error."""
    text = text.translate(_LETTERS)
    try:
        numbers = np.array(text.split(), float)
    except ValueError:
        text = _LOST_SPACE.sub(" -", _LOST_E.sub(r"e\1", text))
        words = _REPEAT.sub(lambda found: f" {found[2]}" * int(found[1]), text[: 2**24]).split()
        try:
            numbers = np.array(words, float)
        except ValueError as error:
            word = str(error).rpartition(": ")[2][:30]
            raise InputError(
                f"it is truncated or garbled: {what} has {word} for a number"
            ) from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} holds NaN or infinity")
    return numbers


def sized(numbers: np.ndarray, count: int, what: str) -> np.ndarray:
    """The first `count` numbers. With fewer, the file is refused as truncated within `what`."""
    if len(numbers) < count:
        raise InputError(f"it is truncated: {what} has {len(numbers)} of {count} numbers")
    return numbers[:count]
