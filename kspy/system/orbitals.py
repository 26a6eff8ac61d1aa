"""The basis at one geometry: which atoms' functions overlap, and who works on which pairs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.cells import GAMMA, Period, opposite_cells
from kspy.linalg.shared_blocks import SharedPattern
from kspy.parallel.threads import map_threads, thread_count
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.domains import pairs_in_my_domain
from kspy.system.kpoints import PairCells
from kspy.system.neighbours import Pairs, find_pairs, spatial_order
from kspy.system.radial_tables import basis_table
from kspy.system.species import Species
from kspy.system.structure import Structure

Work = TypeVar("Work")


@dataclass(frozen=True, eq=False)
class PairGroup:
    """Pairs of two given species, and where each one's block starts in a matrix's data."""

    first: Species
    second: Species
    pairs: Pairs
    offsets: np.ndarray


class Orbitals:
    """The basis functions of a structure: the sparsity pattern of H, S and P, and its pairs.

    The images of a pair of atoms add into one block, unless the k-points tell them apart.

    `thread_pairs` has the pairs of each of this rank's threads, as a list of groups. A thread's
    pairs are compact in space, and no block belongs to two threads, so they write to one array
    without locks.
    """

    def __init__(
        self,
        structure: Structure,
        species: Mapping[str, Species],
        pairs: Pairs,
        pair_cells: PairCells | None = None,
    ) -> None:
        """`pair_cells` is None at the Gamma point."""
        self.structure, self.pair_cells = structure, pair_cells
        self.species, self.kinds = kinds_of(structure, species)
        sizes = np.array([s.size for s in self.species])[self.kinds]
        period, cells = pair_cells.period if pair_cells else GAMMA, self.cells(pairs)
        pattern = BlockPattern(sizes, pairs.first, pairs.second, cells, period)
        by_thread = _partition_pairs(structure, pairs, cells, period)
        if world().size > 1 and not pair_cells:
            mine = np.concatenate(by_thread)
            pattern = SharedPattern(pattern, pattern.find(pairs.first[mine], pairs.second[mine]))
        #: The pattern of H, S and P. At the Gamma point a rank holds only the blocks of its own
        #: pairs, and the diagonal ones.
        self.pattern = pattern
        blocks = [pattern.find(pairs.first[s], pairs.second[s], cells[s]) for s in by_thread]
        self.thread_pairs = [
            self._group(pairs[s], own) for s, own in zip(by_thread, blocks, strict=True)
        ]
        #: The indices of each thread's blocks, ascending.
        self.thread_blocks = [
            np.union1d(own, pattern.transposes(own[pattern.rows[own] == pattern.columns[own]]))
            for own in blocks
        ]
        worked_on = np.concatenate(blocks)
        #: The atoms of this rank's pairs, ascending.
        self.my_atoms = np.union1d(pattern.rows[worked_on], pattern.columns[worked_on])

    @classmethod
    def overlapping(
        cls,
        structure: Structure,
        species: Mapping[str, Species],
        threshold: float,
        pair_cells: PairCells | None = None,
    ) -> Orbitals:
        """The orbitals with a block for every pair whose overlap reaches the threshold."""
        present, kinds = kinds_of(structure, species)
        reach = overlap_reach(present, threshold)
        pairs = find_pairs(structure, reach.max())
        near = pairs.distances <= reach[kinds[pairs.first], kinds[pairs.second]]
        return cls(structure, species, pairs[near], pair_cells)

    @property
    def ion_charges(self) -> np.ndarray:
        """Each atom's valence charge Z."""
        return np.array([s.pseudo.charge for s in self.species])[self.kinds]

    @property
    def ion_radii(self) -> np.ndarray:
        """The width r_loc of each atom's Gaussian ion charge."""
        return np.array([s.pseudo.local_radius for s in self.species])[self.kinds]

    def cells(self, pairs: Pairs) -> np.ndarray:
        """The number of the cell that each pair's second atom is in, seen from the first."""
        return self.pair_cells.cells(pairs) if self.pair_cells else np.zeros(len(pairs), np.int64)

    def _group(self, pairs: Pairs, blocks: np.ndarray) -> list[PairGroup]:
        """The pairs, whose blocks have these indices, split by their two species."""
        offsets = self.pattern.offsets[blocks]
        first, second, groups = self.kinds[pairs.first], self.kinds[pairs.second], []
        for (a, left), (b, right) in itertools.product(enumerate(self.species), repeat=2):
            (which,) = np.nonzero((first == a) & (second == b))
            if len(which):
                groups.append(PairGroup(left, right, pairs[which], offsets[which]))
        return groups

    def assemble(
        self, add: Callable[[Work, np.ndarray], object], by_thread: Iterable[Work]
    ) -> BlockMatrix:
        """The matrix dE/dP. Each thread's `add` gives its derivatives by P's stored elements."""
        data = np.zeros(self.pattern.stored)
        map_threads(lambda work: add(work, data), by_thread)
        return self.symmetrised(data)

    def symmetrised(self, data: np.ndarray) -> BlockMatrix:
        """The matrix dE/dP, made in place from each rank's derivatives by the stored elements."""
        self.pattern.add_ranks_parts(data)
        data *= 0.5
        self.pattern.add_transposes(data)
        return BlockMatrix(self.pattern, data)

    def differentiate(
        self, add: Callable[[Work, Derivatives], None], by_thread: Iterable[Work]
    ) -> Derivatives:
        """The sum, over all threads and ranks, of the derivatives that `add` gives for each."""

        def one(work: Work) -> Derivatives:
            part = Derivatives.zero(len(self.structure))
            add(work, part)
            return part

        zero = Derivatives.zero(len(self.structure))
        result = reduce(Derivatives.__add__, map_threads(one, by_thread), zero)
        result.energy = world().total(result.energy)
        world().sum(result.gradient)
        world().sum(result.strain)
        return result


def kinds_of(
    structure: Structure, species: Mapping[str, Species]
) -> tuple[tuple[Species, ...], np.ndarray]:
    """The species present, and each atom's index among them."""
    symbols, kinds = np.unique(structure.symbols, return_inverse=True)
    return tuple(species[symbol] for symbol in symbols), kinds


def overlap_reach(species: tuple[Species, ...], threshold: float) -> np.ndarray:
    """For each two species, the distance at which their overlap falls below the threshold."""
    tables = [[basis_table(a.shells, b.shells, "ovlp") for b in species] for a in species]
    reach = np.array([[table.reach(threshold) for table in row] for row in tables])
    return np.maximum(reach, reach.T)


def _partition_pairs(
    structure: Structure, pairs: Pairs, cells: np.ndarray, period: Period
) -> list[np.ndarray]:
    """The indices of the pairs that each of this rank's threads works on.

    Each gets a run of whole blocks in `spatial_order`, and all runs cost about the same. At the
    Gamma point they are cut from the rank's domain, and with k-points from all pairs.
    """
    costs = (1.05 - pairs.distances / (pairs.distances.max() + 1e-9)) ** 4  # near pairs cost more
    keys = spatial_order(structure.positions)[pairs.first] * len(structure) + pairs.second
    if period != GAMMA:  # a block stays with its transpose
        keys = keys * math.prod(period) + np.minimum(cells, opposite_cells(cells, period))
    if period == GAMMA and world().size > 1:
        domain = pairs_in_my_domain(structure, pairs, costs)
        order = domain[np.argsort(keys[domain], kind="stable")]
        mine, workers = range(thread_count()), thread_count()
    else:
        order, (mine, workers) = np.argsort(keys, kind="stable"), my_workers()
    if not len(order):
        return [order] * len(mine)
    keys, running = keys[order], np.cumsum(costs[order])
    cuts = np.searchsorted(running, running[-1] * np.arange(workers) / workers)
    cuts = np.append(np.searchsorted(keys, keys[cuts]), len(keys))
    return [order[cuts[worker] : cuts[worker + 1]] for worker in mine]


def my_workers() -> tuple[range, int]:
    """The numbers of this rank's threads among those of all ranks, and how many there are."""
    threads = world().allgather(thread_count())
    first = sum(threads[: world().rank])
    return range(first, first + thread_count()), sum(threads)
