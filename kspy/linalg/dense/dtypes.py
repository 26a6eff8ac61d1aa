"""A matrix's type says two things: its precision, and whether it is complex."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike


def is_single(dtype: DTypeLike) -> bool:
    return np.dtype(dtype).char in "fF"


def in_precision(dtype: np.dtype, precision: DTypeLike) -> np.dtype:
    """The type with the precision of `precision`, which is complex if either argument is."""
    return np.result_type(precision, np.complex64) if dtype.kind == "c" else np.dtype(precision)
