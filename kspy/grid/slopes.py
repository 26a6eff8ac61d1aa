"""Spectral derivatives along one axis of a mesh, per mesh step."""

from functools import cache

import numpy as np
import scipy.fft

from kspy.grid.mesh import Mesh, shares_of
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world

# Up to this many points, one product with a dense matrix is quicker than two FFTs.
_LONGEST_MATRIX = 400


def slope(values: np.ndarray, axis: int) -> np.ndarray:
    """The derivative of a slab along its periodic axis 1 or 2.

    The operator is antisymmetric: its transpose is its negative.
    """
    points = values.shape[axis]
    if points > _LONGEST_MATRIX:
        return _by_fft(values, axis)
    if axis == 2:
        return (values.reshape(-1, points) @ _matrix(points).T).reshape(values.shape)
    return _matrix(points) @ values


def slope_across(mesh: Mesh, slab: np.ndarray) -> np.ndarray:
    """The derivative along the first axis, which runs across the ranks' slabs."""
    if world().size == 1:
        return _slope_in_threads(slab)
    planes, rows = shares_of(mesh.shape[0]), shares_of(mesh.shape[1])
    lines = np.empty((mesh.shape[0], *slab[:, rows[world().rank]].shape[1:]), slab.dtype)
    world().exchange([slab[:, own] for own in rows], [lines[own] for own in planes])
    lines, result = _slope_in_threads(lines), np.empty_like(slab)
    world().exchange([lines[own] for own in planes], [result[:, own] for own in rows])
    return result


def _slope_in_threads(values: np.ndarray) -> np.ndarray:
    result = np.empty(values.shape)
    source, target = (a.reshape(len(a), a[0].size) for a in (values, result))

    def part(columns: slice) -> None:
        if len(values) > _LONGEST_MATRIX:
            target[:, columns] = _by_fft(source[:, columns], 0)
        else:
            np.matmul(_matrix(len(values)), source[:, columns], out=target[:, columns])

    map_threads(part, split(source.shape[1]))
    return result


def _by_fft(values: np.ndarray, axis: int) -> np.ndarray:
    points = values.shape[axis]
    coefficients = scipy.fft.rfft(values, axis=axis)
    # The highest wave of an even mesh becomes imaginary here, and the inverse transform drops it.
    np.moveaxis(coefficients, axis, -1)[...] *= 2j * np.pi * scipy.fft.rfftfreq(points)
    return scipy.fft.irfft(coefficients, points, axis=axis)


@cache
def _matrix(points: int) -> np.ndarray:
    return _by_fft(np.eye(points), 0)
