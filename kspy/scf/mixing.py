"""Pulay's mixing of densities, with Kerker's preconditioner."""

from __future__ import annotations

import numpy as np

from kspy.grid.mesh import Mesh
from kspy.jit import bare_kernel
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world
import os

Q0 = float(os.environ.get("Q0", 0.7))
FLOOR = float(os.environ.get("FLOOR", 0.1))
Q1 = float(os.environ.get("Q1", 1.0))


class Mixer:
    """Finds the combination of past steps with the least residual, and moves on from there.

    Only differences between steps are kept, so single precision serves: it changes the path, but
    not the fixed point. With two spins, the total is screened and the magnetisation is not.
    """

    def __init__(self, mesh: Mesh, share: float, history: int) -> None:
        self._share, self._history = share, history
        g2 = mesh.g_squared
        self._screening = (share * (g2 + FLOOR * Q0**2) / (g2 + Q0**2)).astype(np.float32)
        self._weights = np.sqrt(
            mesh.multiplicity * (1 + Q1**2 / np.where(g2 > 0, g2, np.inf))
        ).astype(np.float32)
        self._plain = np.sqrt(mesh.multiplicity).astype(np.float32)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._residual_changes: list[np.ndarray] = []
        self._updates: list[np.ndarray] = []
        self._products = np.zeros((0, 0))

    def step(self, residual: np.ndarray) -> np.ndarray:
        """What to add to the input density, given the output minus that input."""
        residual = residual.astype(np.complex64)
        if len(residual) == 1:
            weighted, step = self._weights * residual, self._screening * residual
        else:
            total, spin = residual[0] + residual[1], residual[0] - residual[1]
            weighted = np.stack([self._weights * total, self._plain * spin])
            total *= self._screening / 2
            spin *= self._share / 2
            step = np.stack([total + spin, total - spin])
        if self._last is not None:
            self._remember(weighted - self._last[0], step - self._last[1])
        correction = np.zeros_like(step)
        if self._updates:
            norms = np.sqrt(self._products.diagonal()) + 1e-300
            scaled = self._products / np.outer(norms, norms) + 1e-10 * np.eye(len(norms))
            shares = np.linalg.solve(scaled, self._dots(weighted) / norms) / norms
            flat = _flat(correction)
            map_threads(
                lambda s: [
                    _add(c, _flat(u)[s], flat[s])
                    for c, u in zip(shares, self._updates, strict=True)
                ],
                split(len(flat)),
            )
        self._last = weighted, correction
        return step - correction

    def _remember(self, residual_change: np.ndarray, update: np.ndarray) -> None:
        """`update` is the change of the input plus the preconditioned change of the residual."""
        self._residual_changes = [*self._residual_changes, residual_change][-self._history :]
        self._updates = [*self._updates, update][-self._history :]
        kept = len(self._updates) - 1
        products = np.empty((kept + 1, kept + 1))
        products[:kept, :kept] = self._products[len(self._products) - kept :][
            :, len(self._products) - kept :
        ]
        products[kept] = products[:, kept] = self._dots(residual_change)
        self._products = products

    def _dots(self, vector: np.ndarray) -> np.ndarray:
        flat = _flat(vector)
        parts = map_threads(
            lambda s: [_dot(flat[s], _flat(change)[s]) for change in self._residual_changes],
            split(len(flat)),
        )
        return world().sum(np.sum(parts, axis=0))


def _flat(coefficients: np.ndarray) -> np.ndarray:
    return coefficients.reshape(-1).view(np.float32)


@bare_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(len(left)):
        total += np.float64(left[k]) * right[k]
    return total


@bare_kernel
def _add(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] += factor * source[k]
