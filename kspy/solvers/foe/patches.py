"""The pattern of an expansion: groups of columns, each confined to the atoms around it.

The solvers know no positions. The distance between two atoms is instead the shortest path on
which each step is as long as the logarithm of its coupling is negative.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.ordering import atom_graph
from kspy.parallel.threads import thread_count
from kspy.parallel.world import world

#: Below this many functions the whole matrix is quicker than any patches.
_SMALL = 400


@dataclass(frozen=True)
class Patch:
    """The atoms on which the columns of the first `core` of them may be other than zero."""

    atoms: np.ndarray
    core: int
    #: The atoms from this one on lie at the cut. There are none if nothing was cut.
    rim: int
    #: The relative work on a patch of n functions with c in its core: n^2 (c + n / 16).
    cost: float


class Neighbourhoods:
    """The graph of the atoms' couplings in H and S, from which patches of any radius are cut."""

    def __init__(self, matrix: BlockMatrix, overlap: BlockMatrix | None) -> None:
        self._pattern = pattern = matrix.pattern
        coupling = np.maximum.reduceat(np.abs(matrix.data), pattern.offsets[:-1])
        coupling *= 0.4 / coupling[pattern.rows != pattern.columns].max(initial=1e-300)
        if overlap is not None:
            largest = np.maximum.reduceat(np.abs(overlap.data), pattern.offsets[:-1])
            norms = np.sqrt(largest[pattern.row_pointers[:-1]])
            coupling = np.maximum(coupling, largest / norms[pattern.rows] / norms[pattern.columns])
        self._graph = atom_graph(pattern, -np.log(np.clip(coupling, 1e-30, 0.5)))
        self._cores: dict[int, list[np.ndarray]] = {}

    def patches(self, radius: float) -> list[Patch]:
        """Patches that reach `radius` beyond their cores, or the whole if that is no dearer."""
        workers = round(world().total(thread_count()))
        sizes, dimension = self._pattern.sizes, self._pattern.dimension
        groups = np.array_split(np.arange(len(sizes)), min(workers, len(sizes)))
        everything = np.arange(len(sizes))
        whole = [self._patch(np.roll(everything, -group[0]), len(group), None) for group in groups]
        if dimension < _SMALL:
            return whole
        samples = np.linspace(0, len(sizes) - 1, 5).astype(int)
        halo = np.mean([sizes[self._around(np.array([a]), radius).atoms].sum() for a in samples])
        if halo > 0.8 * dimension:
            return whole
        width = 2 ** (round(2 * np.log2(max(48, halo / 5))) / 2)
        count = min(int(np.ceil(dimension / width / workers)) * workers, len(sizes))
        patches = [self._around(core, radius) for core in self._partition(count)]
        cheaper = sum(patch.cost for patch in patches) < 0.7 * sum(patch.cost for patch in whole)
        return patches if cheaper else whole

    def _patch(self, atoms: np.ndarray, core: int, rim: int | None) -> Patch:
        sizes = self._pattern.sizes[atoms]
        cost = float(sizes.sum()) ** 2 * (sizes[:core].sum() + sizes.sum() / 16)
        return Patch(atoms, core, len(atoms) if rim is None else rim, cost)

    def _around(self, core: np.ndarray, radius: float) -> Patch:
        """The patch of all atoms within the radius of a core, and all that have a block with it."""
        distances = csgraph.dijkstra(self._graph, indices=core, min_only=True, limit=radius)
        neighbours = self._graph[core].indices
        distances[neighbours] = np.minimum(distances[neighbours], radius)
        atoms = np.flatnonzero(np.isfinite(distances))
        atoms = atoms[np.argsort(distances[atoms], kind="stable")]
        if np.isfinite(distances[self._graph[atoms].indices]).all():
            return self._patch(atoms, len(core), None)
        rim = np.searchsorted(distances[atoms], 0.9 * distances[atoms[-1]])
        return self._patch(atoms, len(core), int(rim))

    def _partition(self, count: int) -> list[np.ndarray]:
        """Compact groups of atoms with about equally many functions."""
        import pymetis

        if count not in self._cores:
            bonds = self._graph.copy()
            bonds.data = np.floor(200 * np.exp(-bonds.data))
            bonds.eliminate_zeros()
            parts = np.arange(bonds.shape[0]) * count // bonds.shape[0]
            if bonds.nnz:
                adjacency = pymetis.CSRAdjacency(bonds.indptr, bonds.indices)
                weights = {"vweights": self._pattern.sizes, "eweights": bonds.data.astype(int)}
                parts = np.array(pymetis.part_graph(count, adjacency, recursive=True, **weights)[1])
            order = np.argsort(parts, kind="stable")
            self._cores[count] = np.split(order, np.flatnonzero(np.diff(parts[order])) + 1)
        return self._cores[count]


@dataclass(frozen=True)
class Reach:
    """How a patch's error falls with its radius r: error exp(-rate (r - radius)).

    The three numbers are fitted to the errors that were measured.
    """

    radius: float = 0.0
    error: float = 1.0
    rate: float = 1.0

    def radius_for(self, error: float) -> float:
        """The radius that should give this error; the last one, if that is near enough."""
        wanted = self.radius + np.log(2.5 * self.error / error) / self.rate
        if self.error <= error and wanted > 0.9 * self.radius:
            return self.radius
        return float(np.clip(wanted, max(0.7 * self.radius, 3.0), 2.5 * self.radius or np.inf))

    def measured(self, radius: float, error: float) -> Reach:
        """The law, refitted to the error that was measured at a radius."""
        error, rate = max(error, 1e-15), self.rate
        if abs(radius - self.radius) > 0.08 * radius:
            rate = np.log(self.error / error) / (radius - self.radius)
        return Reach(radius, error, float(np.clip(rate, 0.01, 3.0)))
