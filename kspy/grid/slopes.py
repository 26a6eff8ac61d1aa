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
    """The derivative of a three-dimensional array that is periodic along the axis.

    The operator is antisymmetric: its transpose is its negative.
    """
    points = values.shape[axis]
    if points > _LONGEST_MATRIX:
        return _by_fft(values, axis)
    if axis == 2:
        return (values.reshape(-1, points) @ _matrix(points).T).reshape(values.shape)
    if axis == 1:
        return _matrix(points) @ values
    return (_matrix(points) @ values.reshape(points, -1)).reshape(values.shape)


def slope_across(mesh: Mesh, slab: np.ndarray) -> np.ndarray:
    """The derivative along the first axis, which runs across the ranks' slabs."""
    values = slab
    if world().size > 1:
        values = np.concatenate(world().alltoall([slab[:, s] for s in shares_of(mesh.shape[1])]))
    result = np.empty_like(values)

    def part(rows: slice) -> None:
        result[:, rows] = slope(values[:, rows], 0)

    map_threads(part, split(values.shape[1]))
    if world().size > 1:
        parts = world().alltoall([result[planes] for planes in shares_of(mesh.shape[0])])
        return np.concatenate(parts, axis=1)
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
