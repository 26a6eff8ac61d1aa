"""The basis at one geometry: which atoms' functions overlap, and who works on which pairs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.parallel.threads import map_threads, thread_count
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import Pairs, find_pairs, spatial_order
from kspy.system.radial_tables import basis_table
from kspy.system.species import Species
from kspy.system.structure import Structure

Share = TypeVar("Share")


@dataclass(frozen=True, eq=False)
class PairGroup:
    """Pairs of two given species, and where each one's block starts in a matrix's data."""

    first: Species
    second: Species
    pairs: Pairs
    offsets: np.ndarray


class Orbitals:
    """At the Gamma point all images of a pair of atoms add into one block.

    `shares` has a list of groups for each thread of this rank. A share is compact in space, and
    no block belongs to two, so threads write to one array without locks.
    """

    def __init__(self, structure: Structure, species: Mapping[str, Species], pairs: Pairs) -> None:
        self.structure = structure
        self.species, self.kinds = kinds_of(structure, species)
        sizes = np.array([s.size for s in self.species])[self.kinds]
        self.pattern = BlockPattern(sizes, pairs.first, pairs.second)
        shares = _share_out(structure, pairs)
        blocks = [self.pattern.find(share.first, share.second) for share in shares]
        self.shares = list(map(self._group, shares, blocks))
        #: The indices of each share's blocks, ascending.
        self.blocks = list(map(np.unique, blocks))
        #: The blocks in this rank's shares, and the diagonal ones.
        self.own = self.pattern
        if world().size > 1:
            self.own = BlockPattern(sizes, *np.hstack([(s.first, s.second) for s in shares]))

    @classmethod
    def overlapping(
        cls, structure: Structure, species: Mapping[str, Species], threshold: float
    ) -> Orbitals:
        """With every pair whose overlap reaches the threshold."""
        present, kinds = kinds_of(structure, species)
        reach = overlap_reach(present, threshold)
        pairs = find_pairs(structure, reach.max())
        near = pairs.distances <= reach[kinds[pairs.first], kinds[pairs.second]]
        return cls(structure, species, pairs[near])

    def _group(self, pairs: Pairs, blocks: np.ndarray) -> list[PairGroup]:
        offsets = self.pattern.offsets[blocks]
        first, second, groups = self.kinds[pairs.first], self.kinds[pairs.second], []
        for (a, left), (b, right) in itertools.product(enumerate(self.species), repeat=2):
            (which,) = np.nonzero((first == a) & (second == b))
            if len(which):
                groups.append(PairGroup(left, right, pairs[which], offsets[which]))
        return groups

    def assemble(
        self, add: Callable[[Share, np.ndarray], object], shares: Iterable[Share]
    ) -> BlockMatrix:
        """The matrix dE/dP, from each share's derivatives by the stored elements of P."""
        data = np.zeros(self.pattern.stored)
        map_threads(lambda share: add(share, data), shares)
        return self.symmetrised(data)

    def symmetrised(self, data: np.ndarray) -> BlockMatrix:
        """The matrix dE/dP, made in place from each rank's derivatives by the stored elements."""
        world().sum(data)
        data *= 0.5
        diagonal, transposed = self.pattern.diagonal_elements
        data[diagonal] += data[transposed]
        return BlockMatrix(self.pattern, data)

    def differentiate(
        self, add: Callable[[Share, Derivatives], None], shares: Iterable[Share]
    ) -> Derivatives:
        """The sum over all threads and ranks of what each share adds."""

        def one(share: Share) -> Derivatives:
            part = Derivatives.zero(len(self.structure))
            add(share, part)
            return part

        zero = Derivatives.zero(len(self.structure))
        result = reduce(Derivatives.__add__, map_threads(one, shares), zero)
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


def _share_out(structure: Structure, pairs: Pairs) -> list[Pairs]:
    """This rank's shares: runs of whole blocks, of about equal cost, along a walk through space."""
    keys = spatial_order(structure.positions)[pairs.first] * len(structure) + pairs.second
    order = np.argsort(keys, kind="stable")
    keys, distances = keys[order], pairs.distances[order]
    cost = np.cumsum((1.05 - distances / (distances.max() + 1e-9)) ** 4)  # near pairs have more
    mine, workers = my_workers()
    cuts = np.searchsorted(cost, cost[-1] * np.arange(workers) / workers)
    cuts = np.append(np.searchsorted(keys, keys[cuts]), len(keys))
    return [pairs[order[cuts[worker] : cuts[worker + 1]]] for worker in mine]


def my_workers() -> tuple[range, int]:
    """The numbers of this rank's threads among those of all ranks, and how many there are."""
    threads = world().allgather(thread_count())
    first = sum(threads[: world().rank])
    return range(first, first + thread_count()), sum(threads)
