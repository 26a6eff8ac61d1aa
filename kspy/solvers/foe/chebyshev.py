"""Chebyshev series of functions on an interval, and traces from Chebyshev moments."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.fft import dct

Function = Callable[[np.ndarray], np.ndarray]
Interval = tuple[float, float]

#: The longest series that is tried. It takes about 2,000 products.
MOST_TERMS = 1 << 19


def nodes(count: int, bounds: Interval) -> np.ndarray:
    """The zeros of T_count, mapped onto the bounds, descending."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    return sum(bounds) / 2 + (bounds[1] - bounds[0]) / 2 * np.cos(angles)


def series(function: Function, bounds: Interval, terms: int) -> np.ndarray:
    """The first coefficients c of function = sum_k c[k] T_k."""
    coefficients = dct(function(nodes(2 * terms, bounds)))[:terms] / (2 * terms)
    coefficients[0] /= 2
    return coefficients


def terms_needed(function: Function, bounds: Interval, accuracy: float) -> int:
    """How many terms keep the series within `accuracy`; more than MOST_TERMS if too many do."""
    terms = 64
    while terms <= 2 * MOST_TERMS:
        sizes = _sizes(function, bounds, terms)
        needed = int(np.count_nonzero(np.cumsum(sizes[::-1]) > accuracy))
        if needed < 0.75 * terms:
            return max(needed, 2)
        terms *= 2
    return terms


def series_error(function: Function, bounds: Interval, terms: int) -> float:
    """A bound on the error of the series: the sum of the coefficients that are left out."""
    return float(_sizes(function, bounds, 2 * terms)[terms:].sum())


def _sizes(function: Function, bounds: Interval, terms: int) -> np.ndarray:
    """The moduli of the first coefficients, with those that are only rounding set to zero."""
    sizes = np.abs(series(function, bounds, terms))
    sizes[sizes < 2e-16 * sizes.max()] = 0
    return sizes


class Spectrum:
    """A density of states, blurred to what a number of Chebyshev moments Tr T_k can tell."""

    def __init__(self, moments: np.ndarray, bounds: Interval) -> None:
        self.bounds, self.terms, self.dimension = bounds, len(moments), round(moments[0])
        self.moments = moments
        self._energies = nodes(2 * self.terms, bounds)
        self._weights = dct(moments, type=3, n=2 * self.terms) / (2 * self.terms)

    def trace(self, function: Function) -> float:
        """Tr f(H) for the series of f, from the moments. It takes no matrix product."""
        return float(np.sum(self._weights * function(self._energies)))


def fold_series(coefficients: np.ndarray, stride: int) -> np.ndarray:
    """A table a with sum_k c[k] T_k = sum_ji a[j, i] T_i T_(j stride), for i < stride.

    It follows from 2 T_i T_n = T_(n + i) + T_(n - i).
    """
    table = coefficients.reshape(-1, stride).copy()
    for j in range(len(table) - 1, 0, -1):
        table[j - 1, :0:-1] -= table[j, 1:]
        table[j, 1:] *= 2
    return table


def unfold_moments(table: np.ndarray) -> np.ndarray:
    """Tr T_k from the table of Tr(T_i T_(j stride))."""
    moments = table.copy()
    for j in range(1, len(table)):
        moments[j, 1:] = 2 * table[j, 1:] - moments[j - 1, :0:-1]
    return moments.ravel()
