"""Smooth functions from their values at the whole numbers, by local Lagrange interpolation."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from kspy.jit import bare_kernel
from kspy.jit.simd import (
    BATCH,
    ROW,
    address,
    fill_batch,
    fill_row,
    load_batch,
    load_row,
    scratch,
    store,
)


def interpolate(
    values: np.ndarray, positions: np.ndarray, nodes: int, derivative: int = 0
) -> np.ndarray:
    """[position, column]: the polynomial through the nearest `nodes` rows, or its derivative.

    `values[k]` holds the functions at k. With an even number of nodes the result is continuous.
    There may be up to 16 nodes.
    """
    result = np.empty((len(positions), values.shape[1]))
    basis = _lagrange_polynomials(nodes, derivative)
    _interpolate(np.ascontiguousarray(values), positions, nodes, basis, result)
    return result


@cache
def _lagrange_polynomials(nodes: int, derivative: int) -> np.ndarray:
    """[power, node]: the coefficients of Lagrange's basis polynomials, or of their derivatives.

    The origin is the middle of the nodes, and the nodes are padded to a SIMD batch.
    """
    places = np.arange(nodes) - (nodes - 1) / 2
    others = [np.delete(places, node) for node in range(nodes)]
    rows = [
        polynomial.polyfromroots(r) / np.prod(x - r) for x, r in zip(places, others, strict=True)
    ]
    table = polynomial.polyder(rows, derivative, axis=1).T
    return np.ascontiguousarray(np.pad(table, [(0, 0), (0, BATCH - nodes)]))


@bare_kernel
def _interpolate(
    values: np.ndarray, positions: np.ndarray, nodes: int, basis: np.ndarray, result: np.ndarray
) -> None:
    source, target, width = address(values), address(result), values.shape[1]
    weights = scratch(BATCH, 0.0)
    for point in range(len(positions)):
        first = max(0, min(int(positions[point]) + 1 - nodes // 2, len(values) - nodes))
        x, horner = positions[point] - first - (nodes - 1) / 2, fill_batch(0.0)
        for power in range(len(basis) - 1, -1, -1):
            horner = horner * x + load_batch(address(basis), power * BATCH)
        store(weights, 0, horner)
        for column in range(0, width - ROW + 1, ROW):
            row = fill_row(0.0)
            for node in range(nodes):
                row += weights[node] * load_row(source, (first + node) * width + column)
            store(target, point * width + column, row)
        for column in range(width - width % ROW, width):
            value = 0.0
            for node in range(nodes):
                value += weights[node] * source[(first + node) * width + column]
            target[point * width + column] = value
