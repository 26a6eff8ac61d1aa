"""The limited-memory BFGS method, with a preconditioner, for the amplitudes Y."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from kspy.adaptive.sizes import steps_kept
from kspy.jit import bare_kernel
from kspy.parallel.world import world


class Lbfgs:
    """The L-BFGS memory: pairs of a step and the change of the gradient, in single precision.

    They describe the curvature, which changes slowly with H, so they serve through a whole SCF.
    """

    def __init__(self, size: int) -> None:
        """`size` counts the amplitudes of all ranks; each rank's vectors hold its own."""
        self.pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=steps_kept(size))
        #: The inverse curvature along the last step, over the preconditioner's.
        self.scale = 1.0

    def direction(
        self, gradient: np.ndarray, precondition: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The quasi-Newton step, by Nocedal's two loops."""
        direction, alphas = -gradient.astype(np.float32), []
        for step, change, curvature in reversed(self.pairs):
            alphas.append(_dot(step, direction) / curvature)
            _add(-alphas[-1], change, direction)
        direction = np.float32(self.scale) * precondition(direction)
        for (step, change, curvature), alpha in zip(self.pairs, reversed(alphas), strict=True):
            _add(alpha - _dot(change, direction) / curvature, step, direction)
        return direction

    def learn(
        self, step: np.ndarray, change: np.ndarray, precondition: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Remember a step and the gradient's change, if the energy curves upwards along it."""
        step, change = step.astype(np.float32), change.astype(np.float32)
        curvature = _dot(step, change)
        if curvature > 0:
            self.pairs.append((step, change, curvature))
            self.scale = curvature / _dot(change, precondition(change))


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return world().total(_own_dot(left, right))


@bare_kernel
def _own_dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(len(left)):
        total += np.float64(left[k]) * right[k]
    return total


@bare_kernel
def _add(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] += np.float32(factor) * source[k]
