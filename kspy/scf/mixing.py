"""Pulay's mixing of densities, with Kerker's preconditioner."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kspy.grid.mesh import Mesh
from kspy.jit import bare_kernel
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world

SHARE, HISTORY = 0.8, 12

_SCREENING = 0.7  # Kerker's wave number, in 1 / bohr
_LEAST_SHARE = 0.1  # of the longest waves, which an insulator does not screen away
_METRIC = 1.0  # below this wave number, a residual counts by its Hartree energy
_DOUBT = 0.1  # the relative error of an earlier geometry's step, for each bohr moved since
_FARTHEST = 1.0  # bohr, after which it is forgotten


class Mixer:
    """Finds the combination of past steps with the least residual, and moves on from there.

    Only differences between steps are kept, so single precision serves: it changes the path, but
    not the fixed point. They describe the electrons' response, which changes slowly as the atoms
    move, so those of earlier geometries help too. With two spins, the total is screened and the
    magnetisation is not.
    """

    def __init__(self, history: int) -> None:
        self._history = history
        self._residual_changes: list[np.ndarray] = []
        #: The change of the input plus the preconditioned change of the residual.
        self._updates: list[np.ndarray] = []
        self._products = np.zeros((0, 0))
        #: How far the atoms have moved since each step.
        self._travels = np.zeros(0)

    def start(self, mesh: Mesh, positions: np.ndarray, share: float) -> None:
        """Begin a geometry, with positions that are measured from the mesh and not wrapped."""
        if self._updates and (share, mesh.shape) == (self._share, self._mesh.shape):
            moved = np.linalg.norm(positions - self._positions, axis=1).max()
            self._travels += moved + np.abs(mesh.cell - self._mesh.cell).max()
            self._keep(np.count_nonzero(self._travels < _FARTHEST))
        else:
            self.forget()
        self._mesh, self._positions, self._share = mesh, positions, share
        g2 = mesh.g_squared
        screening = share * (g2 + _LEAST_SHARE * _SCREENING**2) / (g2 + _SCREENING**2)
        metric = mesh.multiplicity * (1 + _METRIC**2 / np.where(g2 > 0, g2, np.inf))
        self._screening = screening.astype(np.float32)
        self._weights = np.sqrt(metric).astype(np.float32)
        self._plain = np.sqrt(mesh.multiplicity).astype(np.float32)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._size = np.inf

    def forget(self) -> None:
        self._keep(0)

    def _keep(self, latest: int) -> None:
        kept = slice(max(0, len(self._updates) - latest), None)
        self._residual_changes, self._updates = self._residual_changes[kept], self._updates[kept]
        self._products, self._travels = self._products[kept, kept], self._travels[kept]

    def step(self, residual: np.ndarray, size: float) -> np.ndarray:
        """What to add to the input density, given the output minus that input, and its norm."""
        if size > 2 * self._size:  # earlier geometries' steps have misled
            self._keep(np.count_nonzero(self._travels == 0))
        self._size = size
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
        correction = self._correction(weighted)
        self._last = weighted, correction
        return step - correction

    def _correction(self, weighted: np.ndarray) -> np.ndarray:
        correction = np.zeros_like(weighted)
        if not self._updates:
            return correction
        norms = np.sqrt(self._products.diagonal()) + 1e-300
        doubts = 1e-10 + (_DOUBT * self._travels) ** 2
        scaled = self._products / np.outer(norms, norms) + np.diag(doubts)
        shares = np.linalg.solve(scaled, self._dots(weighted) / norms) / norms

        def add(part: slice) -> None:
            for share, update in zip(shares, self._updates, strict=True):
                _add(share, _flat(update)[part], _flat(correction)[part])

        map_threads(add, split(2 * correction.size))
        return correction

    def _remember(self, residual_change: np.ndarray, update: np.ndarray) -> None:
        self._keep(self._history - 1)
        self._residual_changes.append(residual_change)
        self._updates.append(update)
        self._products, self._travels = np.pad(self._products, (0, 1)), np.append(self._travels, 0)
        self._products[-1] = self._products[:, -1] = self._dots(residual_change)

    def _dots(self, vector: np.ndarray) -> np.ndarray:
        flat = _flat(vector)
        parts = map_threads(
            lambda s: [_dot(flat[s], _flat(change)[s]) for change in self._residual_changes],
            split(len(flat)),
        )
        return world().sum(np.sum(parts, axis=0))

    def save(self) -> dict[str, np.ndarray]:
        if not self._updates:
            return {}
        saved = {
            "cell": self._mesh.cell,
            "shape": np.array(self._mesh.shape),
            "positions": self._positions,
            "share": np.array(self._share),
            "products": self._products,
            "travels": self._travels.copy(),
        }
        for name, arrays in ("change", self._residual_changes), ("update", self._updates):
            saved |= {f"{name}.{k}": self._mesh.all_waves(array) for k, array in enumerate(arrays)}
        return saved

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self.forget()
        if saved:
            self._mesh = mesh = Mesh(saved["cell"], tuple(saved["shape"].tolist()))
            self._positions, self._share = saved["positions"], float(saved["share"])
            self._products, self._travels = saved["products"], saved["travels"].copy()
            self._residual_changes, self._updates = (
                [mesh.my_waves(saved[f"{name}.{k}"]) for k in range(len(self._travels))]
                for name in ("change", "update")
            )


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
