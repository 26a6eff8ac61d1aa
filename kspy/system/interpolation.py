"""Smooth functions from their values at the whole numbers, by local Lagrange interpolation."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from kspy.jit import bare_kernel


def interpolate(
    values: np.ndarray, positions: np.ndarray, nodes: int, derivative: int = 0
) -> np.ndarray:
    """[position, column]: the polynomial through the nearest `nodes` rows, or its derivative.

    `values[k]` holds the functions at k. With an even number of nodes the result is continuous.
    """
    result = np.zeros((len(positions), values.shape[1]))
    _interpolate(values, positions, _lagrange_polynomials(nodes, derivative), result)
    return result


@cache
def _lagrange_polynomials(nodes: int, derivative: int) -> np.ndarray:
    """[node, power], about the middle of the nodes."""
    places = np.arange(nodes) - (nodes - 1) / 2
    others = [np.delete(places, node) for node in range(nodes)]
    rows = [
        polynomial.polyfromroots(r) / np.prod(x - r) for x, r in zip(places, others, strict=True)
    ]
    return np.ascontiguousarray(polynomial.polyder(rows, derivative, axis=1))


@bare_kernel
def _interpolate(
    values: np.ndarray, positions: np.ndarray, polynomials: np.ndarray, result: np.ndarray
) -> None:
    nodes, powers = polynomials.shape
    for point in range(len(positions)):
        first = max(0, min(int(positions[point]) + 1 - nodes // 2, len(values) - nodes))
        x = positions[point] - first - (nodes - 1) / 2
        for node in range(nodes):
            weight = 0.0
            for power in range(powers - 1, -1, -1):
                weight = weight * x + polynomials[node, power]
            for column in range(values.shape[1]):
                result[point, column] += weight * values[first + node, column]
