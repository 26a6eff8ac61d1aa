"""The density matrices that an SCF starts from: those of atoms, or of earlier geometries."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.cells import GAMMA
from kspy.linalg.shared_blocks import share_blocks, spread_blocks
from kspy.parallel.spread import Saved, Spread, stacked
from kspy.parallel.world import world
from kspy.scf.model import Model
from kspy.system.atom import atomic_density_matrix, atomic_spin_matrix, hund_moment
from kspy.system.orbitals import Orbitals

_UNFITTED = 3  # up to so many steps, P is predicted by their polynomial
_NOISE = 3.0  # the noise in a step's P, over the SCF's tolerance
_LAG_PENALTY = 1e3  # the factor on a prediction's error along the motion


def starting_moments(model: Model, symbols: Sequence[str]) -> np.ndarray:
    """Each atom's moment in the first guess.

    With free spin and none given, an open d or f shell starts at Hund's moment and any other atom
    at half of it. What a fixed multiplicity lacks goes to the open d and f shells.
    """
    correlated, whole = (
        np.array([hund_moment(model.species[symbol], l) for symbol in symbols]) for l in (2, 0)
    )
    moments = np.array(model.moments or np.zeros(len(symbols)))
    if model.multiplicity is None:
        return moments if model.moments else np.where(correlated, correlated, whole / 2)
    if correlated.any():
        lacking = (model.multiplicity - 1 - moments.sum()) / correlated.sum()
        moments = moments + np.clip(lacking, -2, 1) * correlated
    return moments


def atomic_matrices(orbitals: Orbitals, moments: np.ndarray, spins: int) -> list[BlockMatrix]:
    """P of each spin for neutral, spherical atoms side by side."""
    pattern = orbitals.pattern
    matrices = [BlockMatrix.zeros(pattern) for _ in range(spins)]
    for kind, species in enumerate(orbitals.species):
        most = 0.999 * species.pseudo.charge  # so that each spin has something to scale up
        for moment in np.unique(moments[orbitals.kinds == kind]):
            atoms = (orbitals.kinds == kind) & (moments == moment)
            blocks = pattern.offsets[pattern.row_pointers[:-1][atoms], None]
            spin = atomic_spin_matrix(species, float(np.clip(moment, -most, most)))
            for matrix, sign in zip(matrices, (1, -1), strict=False):
                own = (atomic_density_matrix(species) + sign * spin) / spins
                matrix.data[blocks + np.arange(own.size)] = own.ravel()
    return matrices


class DensityMatrixHistory:
    """P of each spin at the latest geometries, newest first, from which the next is predicted.

    P moves with the basis functions, so it changes far more slowly than the density on a mesh,
    and every solver gives it. Like P, the overlap matrix S is a smooth function of the geometry,
    and it is known beforehand. So P is predicted by the combination of steps that best predicts S.
    """

    depth = 10

    def __init__(self) -> None:
        self._steps: list[tuple[BlockMatrix, ...]] = []
        #: A sample of the elements of S at each of those geometries. Old checkpoints have none.
        self._samples: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._steps)

    def add(
        self, matrices: tuple[BlockMatrix, ...], overlap: BlockMatrix, *, continues: bool
    ) -> None:
        """Record a geometry's P and S. Earlier ones stay if it `continues` their time steps."""
        kept = self.depth if continues else 1
        self._steps = [matrices, *self._steps][:kept]
        self._samples = [overlap.sample(), *self._samples][:kept]

    @contextmanager
    def provisionally(self, matrices: tuple[BlockMatrix, ...]) -> Iterator[None]:
        """Hold an unfinished SCF's matrices for a moment, so that they can be saved."""
        kept, (self._steps, self._samples) = (self._steps, self._samples), ([matrices], [])
        try:
            yield
        finally:
            self._steps, self._samples = kept

    def latest(self, pattern: BlockPattern) -> tuple[BlockMatrix, ...]:
        """Each spin's P at the last geometry, moved onto this pattern."""
        return tuple(matrix.on(pattern) for matrix in self._steps[0])

    def predict(self, overlap: BlockMatrix, tolerance: float) -> tuple[BlockMatrix, ...]:
        """P one time step on, where S is `overlap`. `tolerance` is the SCF's."""
        weights = self.weights(overlap, _NOISE * tolerance)
        spins = zip(*self._steps[: len(weights)], strict=True)
        return tuple(combination(weights, matrices, overlap.pattern) for matrices in spins)

    def weights(self, overlap: BlockMatrix, noise: float) -> list[float]:
        """The w that minimise |sum w S - next S|^2 + noise^2 |w|^2, and are exact for a line.

        The second term counts the SCF's own errors, which large weights would magnify. The error
        along dS/dt is held near zero: a prediction that lags leaves a trace in the forces that
        acts as friction, so that the energy drifts.
        """
        count = len(self._samples)
        if count <= _UNFITTED:
            return polynomial_weights(min(len(self), PolynomialDensityMatrixHistory.depth))
        samples = np.transpose([overlap.sample(), *self._samples])
        motion = samples[:, :3] @ [3, -4, 1]  # a backward difference of second order
        lags = motion @ samples / (np.linalg.norm(motion) or 1)
        rows = np.vstack([samples, _LAG_PENALTY * lags, noise * np.eye(count, count + 1, 1)])
        wanted, rows = rows[:, 0], rows[:, 1:]
        weights = np.pad(polynomial_weights(2), (0, count - 2))
        free = np.diff(np.eye(count), 2)  # second differences, which are zero on a line
        weights += free @ np.linalg.lstsq(rows @ free, wanted - rows @ weights)[0]
        return world().broadcast(weights.tolist())

    def save(self) -> Saved:
        return {**save_matrices(self._steps), "samples": np.array(self._samples)}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self._steps, self._samples = load_matrices(saved), list(saved.get("samples", ()))


class PolynomialDensityMatrixHistory(DensityMatrixHistory):
    """Predicts P by the polynomial through its last few values, without a fit to S.

    It is for an adaptive basis, where P is large, and the functions follow the same polynomial.
    """

    depth = 5

    def weights(self, overlap: BlockMatrix, noise: float) -> list[float]:
        return polynomial_weights(min(len(self), self.depth))


def polynomial_weights(n: int) -> list[float]:
    """The weights of the last n values, newest first, in their polynomial's next value."""
    return [(-1.0) ** (m + 1) * math.comb(n, m) for m in range(1, n + 1)]


def combination(
    weights: Sequence[float], matrices: Sequence[BlockMatrix], pattern: BlockPattern
) -> BlockMatrix:
    """The weighted sum of matrices, on a pattern that need not be theirs."""
    total = BlockMatrix.zeros(pattern)
    for weight, matrix in zip(weights, matrices, strict=True):
        total.add_multiple(weight, matrix)
    return total


def save_matrices(steps: Sequence[Sequence[BlockMatrix]], prefix: str = "") -> Saved:
    """The checkpoint's arrays for each spin's matrix at some steps. A step has one pattern."""
    saved: dict[str, np.ndarray | Spread] = {}
    for age, step in enumerate(steps):
        pattern, name = step[0].pattern.whole, f"{prefix}{age}"
        saved[f"{name}.pairs"] = np.stack([pattern.rows, pattern.columns])
        saved[f"{name}.sizes"] = pattern.sizes
        saved[f"{name}.blocks"] = stacked([spread_blocks(matrix) for matrix in step])
        if pattern.period != GAMMA:
            saved |= {f"{name}.cells": pattern.cells, f"{name}.period": np.array(pattern.period)}
    return saved


def load_matrices(
    saved: Mapping[str, np.ndarray], prefix: str = ""
) -> list[tuple[BlockMatrix, ...]]:
    """The matrices that `save_matrices` stored, by step and spin."""
    steps: list[tuple[BlockMatrix, ...]] = []
    while f"{(name := f'{prefix}{len(steps)}')}.blocks" in saved:
        (rows, columns), cells = saved[f"{name}.pairs"], saved.get(f"{name}.cells")
        a, b, c = map(int, saved.get(f"{name}.period", GAMMA))
        pattern = BlockPattern(saved[f"{name}.sizes"], rows, columns, cells, (a, b, c))
        steps.append(share_blocks(pattern, saved[f"{name}.blocks"]))
    return steps
