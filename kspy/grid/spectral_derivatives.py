"""Spectral derivatives along one axis of a mesh, per mesh step."""

import numpy as np

from kspy.grid.fft import Action, transform
from kspy.grid.mesh import Mesh, across_planes, shares_of
from kspy.parallel.world import world


def derivative_in_slab(values: np.ndarray, axis: int, out: np.ndarray | None = None) -> np.ndarray:
    """The derivative of a slab along its periodic axis 1 or 2. `out` may be `values`.

    The operator is antisymmetric: its transpose is its negative.
    """
    return transform(Action.DERIVATIVE, values, np.empty_like(values) if out is None else out, axis)


def derivative_across_slabs(mesh: Mesh, slab: np.ndarray) -> np.ndarray:
    """The derivative along the first axis, which runs across the ranks' slabs."""
    result = np.empty_like(slab)
    if world().size == 1:
        return across_planes(Action.DERIVATIVE, slab, result)
    planes, rows = shares_of(mesh.shape[0]), shares_of(mesh.shape[1])
    lines = np.empty((mesh.shape[0], *slab[:, rows[world().rank]].shape[1:]), slab.dtype)
    world().exchange([slab[:, own] for own in rows], [lines[own] for own in planes])
    across_planes(Action.DERIVATIVE, lines, lines)
    world().exchange([lines[own] for own in planes], [result[:, own] for own in rows])
    return result
