"""The levels of an SCF step, for the decisions that its solver's answer cannot settle."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kspy.linalg.bloch import BlochSums
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.threads import map_threads
from kspy.parallel.world import on_root
from kspy.scf.loop import Iterate
from kspy.scf.model import Model
from kspy.solvers.occupations import fill
from kspy.solvers.smearing import SMEARINGS
from kspy.solvers.stacked import StackedBases, batches


def levels_at(
    points: np.ndarray, overlap: BlockMatrix, hamiltonians: Sequence[BlockMatrix]
) -> np.ndarray:
    """The eigenvalues e of H(k) c = e S(k) c, as [spin, k-point, state], ascending.

    Nearly dependent combinations of functions are left out, as in the solvers. Each k-point then
    gives as many levels as the one with the fewest.
    """
    sums = BlochSums(overlap.pattern, points)
    metric, *tables = map(sums.table, (overlap, *hamiltonians))

    def one(batch: slice) -> list[np.ndarray]:
        bases = StackedBases(sums.dense_at(metric, batch))
        return [bases.levels(sums.dense_at(table, batch)) for table in tables]

    levels = np.concatenate(map_threads(one, batches(len(points), sums.folded.dimension)), axis=1)
    return levels[:, :, np.isfinite(levels).all(axis=(0, 1))]


class Levels(NamedTuple):
    """The levels of all spins and k-points in one ascending list."""

    energies: np.ndarray
    #: How many electrons of one cell each level holds when it is full.
    capacities: np.ndarray
    electrons: float

    @classmethod
    def of(cls, model: Model, overlap: BlockMatrix, step: Iterate, electrons: float) -> Levels:
        """By dense diagonalisation of the step's H. Under MPI every rank must call this."""
        points, weights = model.kpoints.points()
        overlap, *spins = (matrix.gathered() for matrix in (overlap, *step.hamiltonians))
        levels = on_root(lambda: levels_at(points, overlap, spins))
        capacities = weights[:, None] * 2 / (len(spins) * model.kpoints.size)
        order = np.argsort(levels, axis=None)
        capacities = np.broadcast_to(capacities, levels.shape).ravel()
        return cls(levels.ravel()[order], capacities[order], electrons)

    def gap(self, beyond: float = 0.0) -> float:
        """From the last full level to the first empty one, passing `beyond` electrons each way."""
        wanted = self.electrons + np.array([-1, 1]) * (beyond + 1e-8)
        below, above = np.searchsorted(np.cumsum(self.capacities), wanted)
        return float(np.append(self.energies, np.inf)[above] - self.energies[below])

    def fermi_level(self, model: Model) -> float | None:
        """The chemical potential at which both spins together hold the electrons."""
        smearing, least = SMEARINGS[model.smearing], self.capacities.min()
        states, weights = np.rint(2 * self.electrons / least) / 2, np.rint(self.capacities / least)
        return fill(self.energies, states, model.kT, smearing, weights).chemical_potential
