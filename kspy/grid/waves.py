"""Passes over a mesh's Fourier coefficients, each made once and on all threads."""

from __future__ import annotations

import numpy as np

from kspy.jit import bare_kernel
from kspy.jit.simd import address
from kspy.parallel.threads import map_threads, split

#: A block of Fourier coefficients, as a slice along each axis.
Block = tuple[slice, slice, slice]

_SMALL = 20_000  # coefficients that are done before a second thread has woken


def weighted_dot(left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> float:
    """The sum of weights Re(conj(left) right), with a weight for each index of the last axis."""
    a, b = (np.ascontiguousarray(x, complex).reshape(-1, len(weights)) for x in (left, right))
    a, b, both = a.view(float), b.view(float), np.repeat(weights, 2)
    parts = split(len(a), None if left.size > _SMALL else 1)
    return sum(map_threads(lambda rows: _dot(a[rows], b[rows], both), parts))


def add_filtered(
    source: np.ndarray, target: np.ndarray, factors: np.ndarray, blocks: list[Block]
) -> None:
    """target[block] += (factors * source)[block], for blocks that start the last axis.

    `factors` has the shape of the smaller array. A slice from the end means the end of each.
    """
    arrays = source.view(source.real.dtype), target.view(target.real.dtype), factors
    tasks = []
    for block in blocks:
        planes, rows, waves = factors[block].shape
        x, y = (own.start or 0 for own in block[:2])
        tasks += [(x + part.start, x + part.stop, y, y + rows, waves) for part in split(planes)]
    if factors.size > _SMALL:
        map_threads(lambda task: _add_filtered(*arrays, *task), tasks)
        return
    for task in tasks:
        _add_filtered(*arrays, *task)


@bare_kernel
def _dot(left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> float:
    total, factors = 0.0, address(weights)
    for row in range(len(left)):
        a, b = address(left[row]), address(right[row])
        for k in range(len(weights)):
            total += factors[k] * a[k] * b[k]
    return total


@bare_kernel
def _add_filtered(
    source: np.ndarray,
    target: np.ndarray,
    factors: np.ndarray,
    first_plane: int,
    stop_plane: int,
    first_row: int,
    stop_row: int,
    waves: int,
) -> None:
    """`add_filtered` on some planes of a block. Negative indices count from each array's end."""
    for i in range(first_plane, stop_plane):
        for j in range(first_row, stop_row):
            old, new, scale = address(source[i, j]), address(target[i, j]), address(factors[i, j])
            for k in range(waves):
                new[2 * k] += scale[k] * old[2 * k]
                new[2 * k + 1] += scale[k] * old[2 * k + 1]
