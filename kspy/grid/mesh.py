"""A periodic mesh, its Fourier transforms, and how both are shared between ranks.

A rank holds a slab of planes along the first axis in real space. In Fourier space it holds the
frequencies along the second axis that equal its rank modulo the number of ranks. That rule does
not depend on the mesh, so moving coefficients between meshes needs no communication.

An even mesh cannot tell its highest frequency from the negative of it. Every function of G is
averaged over both signs, so that no result depends on the order or the handedness of the axes.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from kspy.grid.fft import Action, fast_length, transform
from kspy.grid.waves import Block, weighted_dot
from kspy.parallel.spread import Spread, stacked
from kspy.parallel.threads import map_threads, split, split_in_cache, thread_count
from kspy.parallel.world import world
from kspy.system import polynomials

Shape = tuple[int, int, int]


def shape_for(cell: np.ndarray, cutoff: float) -> Shape:
    """The smallest mesh with quick FFTs that holds all waves with G^2 / 2 up to the cutoff."""
    highest = np.floor(math.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi) + 1e-9)
    a, b, c = (fast_length(2 * int(m) + 1) for m in highest)
    return a, b, c


def cutoff_of(cell: np.ndarray, shape: Shape) -> float:
    """G^2 / 2 of the largest sphere of waves that the mesh holds."""
    return float(np.min(np.pi * np.array(shape) / np.linalg.norm(cell, axis=1)) ** 2 / 2)


def shares_of(count: int) -> list[slice]:
    """Each rank's run of so many items, such as planes or k-points; some may have none."""
    ranks = world().size
    return [slice(count * r // ranks, count * (r + 1) // ranks) for r in range(ranks)]


def across_planes(action: Action, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """`transform` along the first axis, on all threads."""
    parts = split(source[0].size, len(split_in_cache(len(source), source.size)[: thread_count()]))
    map_threads(lambda part: transform(action, source, target, 0, part), parts)
    return target


class Mesh:
    """A regular mesh over a periodic cell, with its FFTs.

    Values are sum_G coefficient(G) exp(iG.r). The last axis keeps only frequencies >= 0.
    """

    def __init__(self, cell: np.ndarray, shape: Shape) -> None:
        self.cell, self.shape = cell, shape
        self.steps = cell / np.array(shape)[:, None]
        self.volume = abs(float(np.linalg.det(cell)))
        self.voxel = self.volume / math.prod(shape)
        self.reciprocal = 2 * np.pi * np.linalg.inv(cell).T
        rank, ranks = world().rank, world().size
        self._slabs = shares_of(shape[0])
        self.slab = self._slabs[rank]
        first, second = (np.fft.ifftshift(np.arange(n) - n // 2) for n in shape[:2])
        self._columns = [np.flatnonzero(second % ranks == r) for r in range(ranks)]
        self.frequencies = (first, second[self._columns[rank]], np.arange(shape[2] // 2 + 1))
        self._substitutions: dict[int, np.ndarray] = {}

    def zeros(self, precision: type = float) -> np.ndarray:
        """An array of zeros for this rank's Fourier coefficients. Transforms keep its precision."""
        return np.zeros([len(m) for m in self.frequencies], np.result_type(precision, 1j))

    def slab_of_zeros(self, precision: DTypeLike = float) -> np.ndarray:
        """An array of zeros for the values on this rank's planes."""
        return np.zeros((self.slab.stop - self.slab.start, *self.shape[1:]), precision)

    def substitution(self, degree: int) -> np.ndarray:
        """The matrix M for which c @ M is the polynomial c in units of the mesh's steps."""
        if degree not in self._substitutions:
            self._substitutions[degree] = polynomials.substitution(self.steps, degree)
        return self._substitutions[degree]

    def forward(self, values: np.ndarray) -> np.ndarray:
        """This rank's Fourier coefficients, from the values on its slab."""
        partial = np.empty(
            (*values.shape[:2], len(self.frequencies[2])), np.result_type(values, 1j)
        )

        def within(planes: slice) -> None:
            rows = transform(Action.FORWARD, values[planes], partial[planes], 2)
            transform(Action.FORWARD, rows, rows, 1)

        map_threads(within, split_in_cache(len(values), values.size))
        if world().size > 1:
            parts = [partial.take(columns, axis=1) for columns in self._columns]
            partial = np.empty([len(m) for m in self.frequencies], partial.dtype)
            world().exchange(parts, [partial[slab] for slab in self._slabs])
        return across_planes(Action.FORWARD, partial, partial)

    def backward(self, coefficients: np.ndarray) -> np.ndarray:
        """The values on this rank's slab, from its Fourier coefficients."""
        shape = self.slab.stop - self.slab.start, *self.shape[1:]
        return self._backward(coefficients, np.empty(shape, coefficients.real.dtype))

    def whole(self, coefficients: np.ndarray) -> np.ndarray:
        """The values on the whole mesh, on every rank, from each rank's Fourier coefficients."""
        values = np.empty(self.shape, coefficients.real.dtype)
        slabs = [values[slab] for slab in self._slabs]
        world().exchange([self._backward(coefficients, slabs[world().rank])] * len(slabs), slabs)
        return values

    def _backward(self, coefficients: np.ndarray, values: np.ndarray) -> np.ndarray:
        partial = across_planes(Action.BACKWARD, coefficients, np.empty_like(coefficients))
        if world().size > 1:
            sent, rows = [partial[slab] for slab in self._slabs], partial.shape[2]
            parts = [np.empty((len(values), len(c), rows), partial.dtype) for c in self._columns]
            parts[world().rank] = sent[world().rank]
            world().exchange(sent, parts)
            partial = np.empty((len(values), self.shape[1], rows), partial.dtype)
            for columns, part in zip(self._columns, parts, strict=True):
                partial[:, columns] = part

        def within(planes: slice) -> None:
            rows = transform(Action.BACKWARD, partial[planes], partial[planes], 1)
            transform(Action.BACKWARD, rows, values[planes], 2)

        map_threads(within, split_in_cache(len(values), values.size))
        return values

    def spread_values(self, slabs: Sequence[np.ndarray]) -> np.ndarray | Spread:
        """Every rank's slabs as one array, with a leading axis for those in the list."""

        def planes(values: np.ndarray, wanted: slice) -> np.ndarray:
            ends = np.maximum([wanted.start - self.slab.start, wanted.stop - self.slab.start], 0)
            return np.concatenate(world().allgather(values[slice(*ends)]))

        if world().size == 1:
            return stacked(slabs)
        points = self.shape[1] * self.shape[2]
        return stacked(
            [
                Spread.by_rows(self.shape, v.dtype, points, functools.partial(planes, v))
                for v in slabs
            ]
        )

    def spread_waves(self, coefficients: np.ndarray) -> np.ndarray | Spread:
        """Every rank's Fourier coefficients as one array, with any leading axes."""
        if world().size == 1:
            return coefficients
        *leading, mine, last = coefficients.shape
        own = coefficients.reshape(math.prod(leading), mine, last)
        order = np.argsort(np.concatenate(self._columns))

        def planes(wanted: slice) -> np.ndarray:
            return np.concatenate(world().allgather(own[wanted]), axis=1).take(order, axis=1)

        return Spread.by_rows((*leading, len(order), last), own.dtype, len(order) * last, planes)

    def my_waves(self, waves: np.ndarray | Spread) -> np.ndarray:
        """This rank's Fourier coefficients, out of an array that `spread_waves` has made."""
        columns, (*leading, count, last) = self._columns[world().rank], waves.shape
        if not isinstance(waves, Spread):
            return waves.take(columns, axis=-2)
        pieces = [p.reshape(-1, count, last)[:, columns] for _, p in waves.pieces(count * last)]
        return np.concatenate(pieces).reshape(*leading, len(columns), last)

    def frequency_product(self, a: int, b: int) -> np.ndarray:
        """m_a m_b for the whole-number frequencies m, shaped to broadcast."""
        m = np.ix_(*self.frequencies)
        if a == b:
            return m[a] ** 2
        left, right = (np.where(2 * np.abs(m[k]) == self.shape[k], 0, m[k]) for k in (a, b))
        return left * right

    @functools.cached_property
    def g_squared(self) -> np.ndarray:
        """|G|^2 for each of this rank's Fourier coefficients."""
        metric = self.reciprocal @ self.reciprocal.T
        first, *others = (
            metric[a, b] * (1 if a == b else 2) * self.frequency_product(a, b)
            for a, b in itertools.combinations_with_replacement(range(3), 2)
        )
        return sum(others, first)

    @functools.cached_property
    def multiplicity(self) -> np.ndarray:
        """How many waves each coefficient along the last axis stands for."""
        return np.where(2 * self.frequencies[2] % self.shape[2] == 0, 1.0, 2.0)

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        """The integral of a product, from Fourier coefficients; leading axes are summed."""
        return self.volume * world().total(weighted_dot(left, right, self.multiplicity))

    def truncated(self, coefficients: np.ndarray, coarse: Mesh) -> np.ndarray:
        """The coefficients of a coarser mesh's waves, out of this one's; leading axes are kept."""
        kept = np.zeros((*coefficients.shape[:-3], *coarse.g_squared.shape), coefficients.dtype)
        for block in self.common_waves(coarse):
            kept[(..., *block)] = coefficients[(..., *block)]
        return kept

    def common_waves(self, coarse: Mesh) -> list[Block]:
        """Index blocks that pick the same waves from this mesh and from a coarser one."""
        ends = []
        for m, n in zip(coarse.frequencies[:2], coarse.shape[:2], strict=True):
            positive, negative = int(np.sum(m >= 0)), int(np.sum((m < 0) & (2 * m > -n)))
            ends.append([slice(positive)] + [slice(-negative, None)] * int(negative > 0))
        last = slice((coarse.shape[2] + 1) // 2)
        return [(a, b, last) for a, b in itertools.product(*ends)]
