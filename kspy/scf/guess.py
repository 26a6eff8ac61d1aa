"""The density matrices that an SCF starts from: those of atoms, or of earlier geometries."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from kspy.grid.mesh import stack
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.system.atom import atomic_density_matrix
from kspy.system.orbitals import Orbitals


def atomic_matrix(orbitals: Orbitals) -> BlockMatrix:
    """Neutral, spherical atoms side by side."""
    matrix, pattern = BlockMatrix.zeros(orbitals.pattern), orbitals.pattern
    for kind, species in enumerate(orbitals.species):
        starts = pattern.offsets[pattern.row_pointers[:-1][orbitals.kinds == kind]]
        matrix.data[starts[:, None] + np.arange(species.size**2)] = atomic_density_matrix(
            species
        ).ravel()
    return matrix


class History:
    """P of each spin at the latest geometries, newest first.

    P moves with the basis functions, so it changes far more slowly than the density on a mesh,
    and every solver gives it. A higher order than this one only magnifies the SCF's own errors.
    """

    depth = 5

    def __init__(self) -> None:
        self._steps: list[tuple[BlockMatrix, ...]] = []

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, matrices: tuple[BlockMatrix, ...], *, continues: bool) -> None:
        """`continues` says that this geometry is one equal time step after the last."""
        self._steps = [matrices, *self._steps][: self.depth if continues else 1]

    @contextmanager
    def provisionally(self, matrices: tuple[BlockMatrix, ...]) -> Iterator[None]:
        """Hold an unfinished SCF's matrices for a moment, so that they can be saved."""
        steps, self._steps = self._steps, [matrices]
        try:
            yield
        finally:
            self._steps = steps

    def weights(self, n: int) -> list[float]:
        """Of the last n steps, in the polynomial through them."""
        return [(-1) ** (m + 1) * math.comb(n, m) for m in range(1, n + 1)]

    def predict(self, pattern: BlockPattern, *, extrapolate: bool) -> tuple[BlockMatrix, ...]:
        steps = self._steps if extrapolate else self._steps[:1]
        result = tuple(BlockMatrix.zeros(pattern) for _ in steps[0])
        for weight, step in zip(self.weights(len(steps)), steps, strict=True):
            for total, matrix in zip(result, step, strict=True):
                np.add(total.data, weight * matrix.on(pattern).data, out=total.data)
        return result

    def save(self) -> dict[str, np.ndarray]:
        saved = {}
        for age, step in enumerate(self._steps):
            saved[f"{age}.pairs"] = np.stack([step[0].pattern.rows, step[0].pattern.columns])
            saved[f"{age}.sizes"] = step[0].pattern.sizes
            saved[f"{age}.blocks"] = stack([matrix.data for matrix in step])
        return saved

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self._steps = []
        while f"{(age := len(self._steps))}.blocks" in saved:
            pattern = BlockPattern(saved[f"{age}.sizes"], *saved[f"{age}.pairs"])
            self._steps.append(tuple(BlockMatrix(pattern, data) for data in saved[f"{age}.blocks"]))
