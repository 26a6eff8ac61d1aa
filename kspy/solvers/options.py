"""Checks on the values of solvers' options, which come straight from users."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real


def choice(option: str, value: object, choices: Sequence[str]) -> str:
    """The one of `choices` that the value names, in any case; otherwise ValueError."""
    for candidate in choices:
        if isinstance(value, str) and value.lower() == candidate.lower():
            return candidate
    raise ValueError(f"The option {option} must be one of {', '.join(choices)}, not {value!r}.")


def count(option: str, value: object, least: int = 1) -> int:
    """The value as a whole number of at least `least`; otherwise ValueError."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"The option {option} must be a whole number >= {least}, not {value!r}.")
    return int(value)


def number(option: str, value: object) -> float:
    """The value as a finite number; otherwise ValueError."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"The option {option} must be a number, not {value!r}.")
    return float(value)


def positive(option: str, value: object) -> float:
    """The value as a finite number above zero; otherwise ValueError."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"The option {option} must be a number above zero, not {value!r}.")
    return float(value)


def switch(option: str, value: object) -> bool:
    """The value if it is true or false; otherwise ValueError."""
    if not isinstance(value, bool):
        raise ValueError(f"The option {option} must be true or false, not {value!r}.")
    return value
