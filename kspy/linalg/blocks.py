"""Symmetric or Hermitian matrices stored as one dense block for each pair of atoms in range."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from kspy.jit import kernel
from kspy.jit.simd import address
from kspy.linalg.cells import GAMMA, Period, opposite_cells
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world

if TYPE_CHECKING:
    import scipy.sparse


class Parcel(NamedTuple):
    """Some blocks of a matrix at the Gamma point, in any order."""

    rows: np.ndarray
    columns: np.ndarray
    #: The first element of each block, then the number of elements.
    offsets: np.ndarray
    data: np.ndarray


class BlockPattern:
    """Which blocks of a symmetric matrix exist, and where each lies in a flat array.

    Only blocks with row <= column are kept, sorted by row and then column. Each is row-major.
    Every diagonal block exists and is stored whole.

    With k-points a pair of atoms has a block for each cell R of the second atom, modulo a period.
    Block (i, i, R) is the transpose of (i, i, -R), and both are stored.

    Each rank holds all of its blocks. A `SharedPattern` has the same methods, for a rank's share.
    """

    #: Whether this rank is the one that counts the diagonal blocks in a sum over the matrix.
    counts_diagonal = True

    def __init__(
        self,
        sizes: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        cells: np.ndarray | None = None,
        period: Period = GAMMA,
    ) -> None:
        """`sizes` counts each atom's functions; the pairs may repeat and come in any order."""
        self.sizes, self.period = np.asarray(sizes, dtype=np.int64), period
        atoms = np.arange(len(self.sizes))
        keys = [self._key(rows, columns, cells), self._key(atoms, atoms)]
        if cells is not None and period != GAMMA:
            own = rows == columns
            keys.append(self._key(rows[own], rows[own], opposite_cells(cells[own], period)))
        ordered = np.sort(np.concatenate(keys))  # np.unique hashes, which is far slower
        self.keys = ordered[np.diff(ordered, prepend=-1) > 0]
        self.rows, self.columns = np.divmod(self.keys // math.prod(period), len(atoms))
        #: The first function of each atom, then the number of functions.
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        #: The first block of each row, which is its diagonal block, then the number of blocks.
        self.row_pointers = np.searchsorted(self.rows, np.arange(len(atoms) + 1))
        #: The first element of each block, then the number of elements.
        self.offsets = np.concatenate(
            [[0], np.cumsum(self.sizes[self.rows] * self.sizes[self.columns])]
        )

    def _key(
        self, rows: np.ndarray, columns: np.ndarray, cells: np.ndarray | None = None
    ) -> np.ndarray:
        low = np.minimum(rows, columns).astype(np.int64)
        keys = low * len(self.sizes) + np.maximum(rows, columns).astype(np.int64)
        if self.period != GAMMA:
            keys *= math.prod(self.period)
            if cells is not None:
                keys += np.where(rows > columns, opposite_cells(cells, self.period), cells)
        return keys

    @property
    def cells(self) -> np.ndarray:
        """The number of each block's cell."""
        return self.keys % math.prod(self.period)

    @property
    def dimension(self) -> int:
        """The number of basis functions."""
        return int(self.starts[-1])

    @property
    def stored(self) -> int:
        """The number of elements that a matrix on this pattern stores."""
        return int(self.offsets[-1])

    def find(
        self, rows: np.ndarray, columns: np.ndarray, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """The index of each pair's block, or -1 where there is none."""
        keys = self._key(rows, columns, cells)
        found = np.searchsorted(self.keys[:-1], keys)
        return np.where(self.keys[found] == keys, found, -1)

    def same_as(self, other: BlockPattern) -> bool:
        alike = self.period == other.period and np.array_equal(self.sizes, other.sizes)
        return alike and np.array_equal(self.keys, other.keys)

    def with_sizes(self, sizes: np.ndarray) -> BlockPattern:
        """The same pairs of atoms at the Gamma point, with other numbers of functions."""
        return BlockPattern(sizes, self.rows, self.columns)

    @property
    def whole(self) -> BlockPattern:
        """The pattern that holds the blocks of all ranks."""
        return self

    def total(self, numbers: np.ndarray) -> np.ndarray:
        """Turn sums over this rank's blocks into sums over the whole matrix, in place."""
        return numbers

    def add_ranks_parts(self, data: np.ndarray) -> None:
        """Add up, in place, what the ranks have each put into the blocks that they all hold."""
        world().sum(data)

    def from_other_ranks(self, data: np.ndarray, wanted: BlockPattern) -> Iterator[Parcel]:
        """Those blocks of a matrix on this pattern that `wanted` has here, but other ranks hold."""
        return iter(())

    def parcel(self, blocks: np.ndarray, data: np.ndarray) -> Parcel:
        """A copy of some blocks of a matrix."""
        offsets = np.append(0, np.cumsum(np.diff(self.offsets)[blocks]))
        values = np.zeros(offsets[-1], data.dtype)
        _add_blocks(blocks, self.offsets, data, 1.0, offsets, values)
        return Parcel(self.rows[blocks], self.columns[blocks], offsets, values)

    def transposes(self, blocks: np.ndarray) -> np.ndarray:
        """For blocks between an atom and itself, the blocks that hold their transposes."""
        atoms = self.rows[blocks]
        return self.find(atoms, atoms, opposite_cells(self.cells[blocks], self.period))

    def add_transposes(self, data: np.ndarray) -> None:
        """Add A^T to A, in place, in the blocks between an atom and itself."""
        (blocks,) = np.nonzero(self.rows == self.columns)
        starts = self.offsets[blocks], self.offsets[self.transposes(blocks)]
        _add_transposes(*starts, self.sizes[self.rows[blocks]], data)

    @cached_property
    def diagonal_elements(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the elements between an atom and itself lie, and where their transposes do."""
        (blocks,) = np.nonzero(self.rows == self.columns)
        sizes = self.sizes[self.rows[blocks]]
        which = np.repeat(np.arange(len(blocks)), sizes**2)
        local, size = np.arange(len(which)) - (np.cumsum(sizes**2) - sizes**2)[which], sizes[which]
        first, mirror = (self.offsets[b][which] for b in (blocks, self.transposes(blocks)))
        return first + local, mirror + local % size * size + local // size

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of every stored element."""
        rows, columns = np.empty((2, self.stored), np.int32)
        _coordinates(self.starts, self.rows, self.columns, rows, columns)
        return rows, columns


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A real symmetric or complex Hermitian matrix: a pattern, and the flat array of its blocks."""

    pattern: BlockPattern
    data: np.ndarray

    @classmethod
    def zeros(cls, pattern: BlockPattern, dtype: DTypeLike = float) -> BlockMatrix:
        return cls(pattern, np.zeros(pattern.stored, dtype))

    @classmethod
    def from_dense(cls, pattern: BlockPattern, dense: np.ndarray) -> BlockMatrix:
        """The pattern's part of a symmetric array, of which only the upper triangle is read."""
        matrix = cls(pattern, np.empty(pattern.stored, np.result_type(dense, float)))
        matrix._exchange(dense, to_dense=False)
        return matrix

    def to_dense(self) -> np.ndarray:
        """The whole matrix as an array, on every rank."""
        dense = np.zeros((self.pattern.dimension,) * 2, np.result_type(self.data, float))
        self.gathered()._exchange(dense, to_dense=True)
        return dense

    def _exchange(self, dense: np.ndarray, to_dense: bool) -> None:
        p = self.pattern
        map_threads(
            lambda s: _exchange(
                p.starts, p.rows[s], p.columns[s], p.offsets[s], self.data, dense, to_dense
            ),
            split(len(p.rows)),
        )

    def to_csr(self) -> scipy.sparse.csr_array:
        """Both triangles, with an entry for every element of the pattern, zero or not."""
        import scipy.sparse  # slow to import

        rows, columns = self.pattern.coordinates()
        mirrored = np.ones(len(rows), dtype=bool)
        mirrored[self.pattern.diagonal_elements[0]] = False
        where = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
        values = np.append(self.data, self.data[mirrored].conj())
        return scipy.sparse.csr_array((values, where), shape=(self.pattern.dimension,) * 2)

    def block(self, index: int) -> np.ndarray:
        """A writable view of one block."""
        p = self.pattern
        return self.data[p.offsets[index] : p.offsets[index + 1]].reshape(
            p.sizes[p.rows[index]], -1
        )

    def diagonal(self) -> np.ndarray:
        """The real part of the diagonal."""
        p = self.pattern
        atom = np.repeat(np.arange(len(p.sizes)), p.sizes)
        within = (np.arange(p.dimension) - p.starts[atom]) * (p.sizes[atom] + 1)
        return self.data[p.offsets[p.row_pointers[atom]] + within].real

    def dot(self, other: BlockMatrix) -> float:
        """Tr(AB), for two matrices on one pattern."""
        diagonal = self.pattern.diagonal_elements[0]
        spare = np.vdot(self.data[diagonal], other.data[diagonal])
        own = 2 * np.vdot(self.data, other.data) - (2 - self.pattern.counts_diagonal) * spare
        return float(self.pattern.total(np.array([own.real], float))[0])

    def largest(self) -> float:
        """The largest absolute value of an element; NaN if any element is NaN."""
        sizes = np.zeros(world().size)
        values = np.abs(self.data) if np.iscomplexobj(self.data) else self.data
        sizes[world().rank] = np.maximum(values.max(initial=0), -values.min(initial=0))
        return float(self.pattern.total(sizes).max())

    def __add__(self, other: BlockMatrix) -> BlockMatrix:
        return BlockMatrix(self.pattern, self.data + other.data)

    def __sub__(self, other: BlockMatrix) -> BlockMatrix:
        return BlockMatrix(self.pattern, self.data - other.data)

    def add(self, other: BlockMatrix) -> BlockMatrix:
        """Add another matrix in place."""
        np.add(self.data, other.data, out=self.data)
        return self

    def add_multiple(self, factor: float, other: BlockMatrix) -> BlockMatrix:
        """Add a multiple of another matrix in place. Blocks that this pattern lacks are dropped."""
        p, q = self.pattern, other.pattern
        if p.period != q.period:
            raise ValueError("the matrices belong to different meshes of k-points")
        self._add(factor, q.find(p.rows, p.columns, p.cells), q.offsets, other.data)
        for parcel in q.from_other_ranks(other.data, p):
            self.add_parcel(factor, parcel)
        return self

    def add_parcel(self, factor: float, parcel: Parcel) -> None:
        """Add a multiple of a parcel in place. Blocks that this pattern lacks are dropped."""
        places = self.pattern.find(parcel.rows, parcel.columns)
        source = np.full(len(self.pattern.rows), -1)
        source[places[places >= 0]] = np.flatnonzero(places >= 0)
        self._add(factor, source, parcel.offsets, parcel.data)

    def _add(
        self, factor: float, source: np.ndarray, offsets: np.ndarray, data: np.ndarray
    ) -> None:
        own = self.pattern.offsets
        map_threads(
            lambda s: _add_blocks(
                source[s], offsets, data, float(factor), own[s.start :], self.data
            ),
            split(len(source)),
        )

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with a vector; with k-points, that of the matrix at Gamma."""
        vector = vector.astype(np.result_type(self.data, vector), copy=False)
        p, result = self.pattern, np.zeros(len(vector), vector.dtype)
        arrays = map(np.ascontiguousarray, (self.data, vector))
        _times(p.starts, p.rows, p.columns, p.counts_diagonal, *arrays, result)
        return p.total(result)

    def sample(self) -> np.ndarray:
        """The product with a fixed random unit vector, to stand for the matrix in a fit."""
        size = self.pattern.dimension
        return self.times(np.random.default_rng(0).standard_normal(size) / np.sqrt(size)).real

    def restricted(self, chosen: np.ndarray) -> BlockMatrix:
        """The submatrix between the functions for which `chosen` is true."""
        p, (rows, columns) = self.pattern, self.pattern.coordinates()
        sizes = np.diff(np.append(0, np.cumsum(chosen))[p.starts])
        return BlockMatrix(p.with_sizes(sizes), self.data[chosen[rows] & chosen[columns]])

    def scaled(self, factor: float) -> BlockMatrix:
        return BlockMatrix(self.pattern, factor * self.data)

    def on(self, pattern: BlockPattern) -> BlockMatrix:
        """This matrix on another pattern: blocks that it lacks are zero, the rest are dropped."""
        if self.pattern.same_as(pattern):
            return BlockMatrix(pattern, self.data)
        return BlockMatrix.zeros(pattern, self.data.dtype).add_multiple(1.0, self)

    def gathered(self) -> BlockMatrix:
        """This matrix, with all its blocks on every rank."""
        return self if self.pattern.whole is self.pattern else self.on(self.pattern.whole)


@kernel
def _coordinates(
    starts: np.ndarray, rows: np.ndarray, columns: np.ndarray, i_out: np.ndarray, j_out: np.ndarray
) -> None:
    at = 0
    for block in range(len(rows)):
        for i in range(starts[rows[block]], starts[rows[block] + 1]):
            for j in range(starts[columns[block]], starts[columns[block] + 1]):
                i_out[at], j_out[at] = i, j
                at += 1


@kernel
def _exchange(
    starts: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    offsets: np.ndarray,
    data: np.ndarray,
    dense: np.ndarray,
    to_dense: bool,
) -> None:
    for block in range(len(rows)):
        at = offsets[block]
        for i in range(starts[rows[block]], starts[rows[block] + 1]):
            for j in range(starts[columns[block]], starts[columns[block] + 1]):
                if to_dense:
                    dense[j, i], dense[i, j] = np.conj(data[at]), data[at]
                else:
                    data[at] = dense[i, j] if i <= j else np.conj(dense[j, i])
                at += 1


@kernel
def _add_blocks(
    source: np.ndarray,
    old_offsets: np.ndarray,
    old: np.ndarray,
    factor: float,
    offsets: np.ndarray,
    new: np.ndarray,
) -> None:
    for block in range(len(source)):
        if source[block] >= 0:
            target, addend = new[offsets[block] :], old[old_offsets[source[block]] :]
            for k in range(offsets[block + 1] - offsets[block]):
                target[k] += factor * addend[k]


@kernel
def _add_transposes(
    starts: np.ndarray, mirrors: np.ndarray, sizes: np.ndarray, data: np.ndarray
) -> None:
    for block, size in enumerate(sizes):
        start, mirror = starts[block], mirrors[block]
        for i in range(size if start <= mirror else 0):
            for j in range(i if start == mirror else 0, size):
                here, there = start + i * size + j, mirror + j * size + i
                data[here] = data[there] = data[here] + data[there]


@kernel
def _times(
    starts: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    with_diagonal: bool,
    data: np.ndarray,
    vector: np.ndarray,
    result: np.ndarray,
) -> None:
    values, source, target, at = address(data), address(vector), address(result), 0
    for block in range(len(rows)):
        first, stop = starts[columns[block]], starts[columns[block] + 1]
        if rows[block] == columns[block] and not with_diagonal:
            at += (stop - first) ** 2
            continue
        for i in range(starts[rows[block]], starts[rows[block] + 1]):
            total, mirrored = 0.0, source[i] * (rows[block] != columns[block])
            for j in range(first, stop):
                total += values[at] * source[j]
                target[j] += np.conj(values[at]) * mirrored
                at += 1
            target[i] += total
