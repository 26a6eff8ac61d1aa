"""From P to the on-site numbers of one species' atoms, and back.

For function i on atom A, the neighbours' functions j come in only through

    sums[A, i, k] = sum over j of P_ij <projector k on A | 2 soft_j + hard_j>,

which takes one row of blocks of P. The overlaps are two-centre integrals, found once per geometry.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kspy.augmentation.sphere import Sphere
from kspy.jit import bare_kernel
from kspy.jit.simd import BATCH, address, aligned, fill_batch, load_batch, store, total
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.threads import map_threads
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import Pairs
from kspy.system.orbitals import Orbitals, PairGroup
from kspy.system.radial_tables import RadialTable, basis_table
from kspy.system.species import Species


class _Blocks(NamedTuple):
    """Blocks of P between atoms with a sphere and neighbours of one species."""

    #: For each block, the index of the atom with the sphere among those of its species.
    centres: np.ndarray
    #: Element (i, j) is at offset + i * strides[0] + j * strides[1].
    offsets: np.ndarray
    strides: tuple[int, int]
    #: <projector k | 2 soft_j + hard_j> as [block, j, k], summed over images; k is padded to whole
    #: batches.
    overlaps: np.ndarray


class _Neighbours(NamedTuple):
    """One thread's neighbours of one species: their blocks, and what the forces need."""

    blocks: _Blocks
    table: RadialTable
    #: Each pair runs from the neighbour to the atom with the sphere.
    pairs: Pairs
    #: Where each pair's part starts in `overlaps`, and the length of its rows.
    places: tuple[np.ndarray, np.ndarray]


class OnSiteMap:
    """The linear map from P to the on-site numbers of one species' atoms, and its transpose.

    Densities and potentials are arrays (atom, number), in the order of `atoms`.
    """

    def __init__(
        self, orbitals: Orbitals, sphere: Sphere, atoms: np.ndarray, threshold: float
    ) -> None:
        self._orbitals, self._sphere, self._threshold = orbitals, sphere, threshold
        projectors = sphere.neighbour_projectors
        self._size, self._fitted = sphere.species.size, sum(p.size for p in projectors)
        self._shape = len(atoms), self._size, BATCH * -(-self._fitted // BATCH)
        self._numbers = np.cumsum(np.isin(np.arange(len(orbitals.kinds)), atoms)) - 1
        pattern = orbitals.pattern
        diagonal = pattern.offsets[pattern.row_pointers[atoms]]
        self._own_blocks = diagonal[:, None] + np.arange(self._size**2)
        self._tables = {
            species.symbol: basis_table(
                sphere.splitting.weighted(species, soft=2, hard=1), projectors, "ovlp"
            )
            for species in orbitals.species
            if projectors
        }
        self._thread_neighbours = map_threads(
            self._neighbours_in, orbitals.thread_pairs if projectors else [[]]
        )

    def _neighbours_in(self, groups: list[PairGroup]) -> list[_Neighbours]:
        found, symbol = [], self._sphere.species.symbol
        for group in groups:
            pairs, width = group.pairs, group.second.size
            if group.first.symbol == symbol:
                back = pairs.reversed()
                found.append(self._neighbours(back, group.offsets, group.second, (width, 1)))
            if group.second.symbol == symbol:
                found.append(self._neighbours(pairs, group.offsets, group.first, (1, width)))
        return found

    def _neighbours(
        self, pairs: Pairs, offsets: np.ndarray, species: Species, strides: tuple[int, int]
    ) -> _Neighbours:
        table, padded = self._tables[species.symbol], self._shape[2]
        near = (pairs.distances > 0) & (pairs.distances < table.reach(self._threshold))
        pairs = pairs[near]
        offsets, first, blocks = np.unique(offsets[near], return_index=True, return_inverse=True)
        overlaps = aligned(len(offsets), species.size, padded)
        overlaps[:] = 0
        places = blocks * species.size * padded, np.full(len(pairs), padded)
        table.add(pairs, *places, np.ones(len(pairs)), overlaps.reshape(-1))
        centres = self._numbers[pairs.second[first]]
        return _Neighbours(_Blocks(centres, offsets, strides, overlaps), table, pairs, places)

    def of(self, matrix: BlockMatrix) -> np.ndarray:
        """The on-site numbers of one spin's P, summed over ranks."""

        def gather(of_thread: list[_Neighbours]) -> np.ndarray:
            sums = np.zeros(self._shape)
            for neighbours in of_thread:
                _gather(neighbours.blocks, matrix.data, sums)
            return sums

        first, *others = map_threads(gather, self._thread_neighbours)
        sums = world().sum(sum(others, first))[:, :, : self._fitted]
        own = matrix.data[self._own_blocks].reshape(len(sums), self._size, self._size)
        return np.concatenate([own, sums], 2).reshape(len(sums), -1) @ self._sphere.from_products

    def _by_products(self, potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy's derivatives by each atom's own block of P, and by its sums."""
        both = (potential @ self._sphere.from_products.T).reshape(*self._shape[:2], -1)
        by_sums = np.zeros(self._shape)
        by_sums[:, :, : self._fitted] = both[:, :, self._size :]
        return both[:, :, : self._size].reshape(len(both), -1), by_sums

    def add_matrix(self, potential: np.ndarray, data: np.ndarray) -> None:
        """Add this rank's part of the energy's derivative by the stored elements of P."""
        by_own, by_sums = self._by_products(potential)

        def scatter(of_thread: list[_Neighbours]) -> None:
            for neighbours in of_thread:
                _scatter(neighbours.blocks, by_sums, data)

        map_threads(scatter, self._thread_neighbours)
        if world().rank == 0:
            data[self._own_blocks] += by_own

    def derivatives(self, matrix: BlockMatrix, potential: np.ndarray) -> Derivatives:
        """The sum of the potential times P's on-site numbers, and its derivatives at fixed P."""
        by_own, by_sums = self._by_products(potential)

        def add(of_thread: list[_Neighbours], result: Derivatives) -> None:
            for blocks, table, pairs, places in of_thread:
                by_overlaps = np.zeros_like(blocks.overlaps)
                _weigh(blocks, matrix.data, by_sums, by_overlaps)
                result.add_pairs(pairs, *table.gradient(pairs, *places, by_overlaps.reshape(-1)))

        result = self._orbitals.differentiate(add, self._thread_neighbours)
        result.energy += float(np.vdot(by_own, matrix.data[self._own_blocks]))
        return result


@bare_kernel
def _gather(blocks: _Blocks, data: np.ndarray, sums: np.ndarray) -> None:
    """sums[centre, i, k] += P[i, j] overlaps[block, j, k]."""
    _, functions, width = blocks.overlaps.shape
    overlaps, target = address(blocks.overlaps), address(sums)
    for block in range(len(blocks.offsets)):
        for i in range(sums.shape[1]):
            first = blocks.offsets[block] + i * blocks.strides[0]
            for k in range(0, width, BATCH):
                at = (blocks.centres[block] * sums.shape[1] + i) * width + k
                value = load_batch(target, at)
                for j in range(functions):
                    row = load_batch(overlaps, (block * functions + j) * width + k)
                    value += data[first + j * blocks.strides[1]] * row
                store(target, at, value)


@bare_kernel
def _scatter(blocks: _Blocks, by_sums: np.ndarray, data: np.ndarray) -> None:
    """The transpose of `_gather`, added to `data`."""
    _, functions, width = blocks.overlaps.shape
    overlaps, source = address(blocks.overlaps), address(by_sums)
    for block in range(len(blocks.offsets)):
        for i in range(by_sums.shape[1]):
            at = (blocks.centres[block] * by_sums.shape[1] + i) * width
            first = blocks.offsets[block] + i * blocks.strides[0]
            for j in range(functions):
                value = fill_batch(0.0)
                for k in range(0, width, BATCH):
                    row = load_batch(overlaps, (block * functions + j) * width + k)
                    value += load_batch(source, at + k) * row
                data[first + j * blocks.strides[1]] += total(value)


@bare_kernel
def _weigh(blocks: _Blocks, data: np.ndarray, by_sums: np.ndarray, by_overlaps: np.ndarray) -> None:
    """by_overlaps[block, j, k] = sum over i of P[i, j] by_sums[centre, i, k]."""
    _, functions, width = blocks.overlaps.shape
    source, target = address(by_sums), address(by_overlaps)
    for block in range(len(blocks.offsets)):
        for j in range(functions):
            first = blocks.offsets[block] + j * blocks.strides[1]
            for k in range(0, width, BATCH):
                value = fill_batch(0.0)
                for i in range(by_sums.shape[1]):
                    at = (blocks.centres[block] * by_sums.shape[1] + i) * width + k
                    value += data[first + i * blocks.strides[0]] * load_batch(source, at)
                store(target, (block * functions + j) * width + k, value)
