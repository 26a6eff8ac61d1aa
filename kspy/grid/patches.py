"""A thread's private piece of a level, with a halo, so that the kernels never wrap around."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kspy.grid.boxes import PLANES, Boxes, collocator, integrator
from kspy.grid.levels import Level
from kspy.grid.products import Products
from kspy.jit import bare_kernel, inline
from kspy.jit.simd import aligned, row_lanes
from kspy.system import polynomials

_TILE = 8  # mesh points
_SAFETY = 3.0  # the errors of all SCF steps add up
_COARSEST = 1e-3  # however small a change is, this bounds its relative error


class Tier(NamedTuple):
    """The products that are worked in one precision: shallowest < depth <= deepest."""

    precision: type[np.float32] | type[np.float64]
    shallowest: float
    deepest: float


class Sweep:
    """Products of one degree, visited tile by tile so that the patch under them stays in cache."""

    def __init__(self, level: Level, products: list[Products], centres: np.ndarray) -> None:
        self.degree, self._products = products[0].kind.degree, products
        counts = [len(p.depths) for p in products]
        self.size, self._starts = sum(counts), np.cumsum(counts) - counts
        tiles = (centres / _TILE).astype(np.int64)
        order = np.argsort(np.ravel_multi_index(tiles.T, tiles.max(axis=0) + 1), kind="stable")
        depths = np.concatenate([p.depths for p in products])
        windows = np.repeat([level.kinds[p.kind] for p in products], counts).astype(np.uint32)
        rows, self.deepest = order.astype(np.uint32), float(depths.max())
        self.boxes = Boxes(centres.take(order, axis=0), depths[order], windows[order], rows)

    def deeper_than(self, cut: float) -> Iterator[tuple[Products, slice]]:
        """The lists that hold products which matter, and the rows of those."""
        for start, products in zip(self._starts, self._products, strict=True):
            if products.depths[0] > cut:
                yield products, slice(start, start + products.count_above(cut))


class Patch:
    """The box around some products on one level. It leaves out any vacuum around them."""

    def __init__(self, level: Level, products: list[Products], positions: np.ndarray) -> None:
        self.level, period = level, np.array(level.mesh.shape)
        degrees = sorted({p.kind.degree for p in products})
        groups = [[p for p in products if p.kind.degree == degree] for degree in degrees]
        to_steps = np.linalg.inv(level.mesh.steps)
        centres = [
            np.concatenate([p.centres(positions) for p in some]) @ to_steps for some in groups
        ]
        lowest = np.floor([[c[:, axis].min() for axis in range(3)] for c in centres]).min(axis=0)
        highest = np.ceil([[c[:, axis].max() for axis in range(3)] for c in centres]).max(axis=0)
        span = np.minimum(highest - lowest, period).astype(np.int64)
        self._shape = span + 1 + 2 * level.reach + [PLANES - 1, 0, row_lanes(np.float32)]
        self._corner = (lowest.astype(np.int64) - level.reach) % period
        self._sweeps = [
            Sweep(level, some, (c - lowest) % period + level.reach)
            for some, c in zip(groups, centres, strict=True)
        ]

    def _cut(self, size: float) -> float:
        """How much depth can be spared for a matrix or a potential of this size.

        The thresholds are set for a size near 1. The changes from one SCF step to the next are
        far smaller, and need only the largest products, in small boxes.
        """
        return -math.log(min(1.0, max(size * _SAFETY, self.level.threshold / _COARSEST)))

    def _tiers(self, cut: float) -> list[Tier]:
        """Only the few largest products need double precision, and none does for a small change."""
        border, deepest = cut + self.level.single_depth, max(s.deepest for s in self._sweeps)
        tiers = Tier(np.float32, cut, border), Tier(np.float64, border, math.inf)
        return [tier for tier in tiers if tier.shallowest < min(tier.deepest, deepest)]

    def collocate(self, data: np.ndarray, size: float) -> list[np.ndarray]:
        """The values for the density matrix with these blocks, of at most this size, as a sum."""
        tiers = self._tiers(cut := self._cut(size))
        values = [np.zeros(self._shape, tier.precision) for tier in tiers]
        for sweep in self._sweeps:
            narrowed = np.empty((sweep.size, polynomials.count(sweep.degree)))
            for products, rows in sweep.deeper_than(cut):
                transform = self.level.transform(products.kind.exponent, sweep.degree)
                np.matmul(products.expand(data, cut), transform, out=narrowed[rows])
            for tier, own in zip(tiers, values, strict=True):
                self._run(collocator, sweep.degree, narrowed, sweep, cut, tier, own)
        return values

    def integrate(self, whole: np.ndarray, size: float, data: np.ndarray) -> None:
        """Add to `data` the matrix of a potential on the level, of at most this size."""
        cut = self._cut(size)
        for products, moments in self.moments(whole, cut, 0):
            products.contract(moments, data, cut)

    def moments(
        self, whole: np.ndarray, cut: float, extra_degree: int
    ) -> Iterator[tuple[Products, np.ndarray]]:
        """The integrals of a potential on the level times the products' Gaussians and monomials."""
        tiers = self._tiers(cut)
        values = [np.empty(self._shape, tier.precision) for tier in tiers]
        for own in values:
            _exchange(own, self._corner, whole, 0, len(whole), False)
        for sweep in self._sweeps:
            degree = sweep.degree + extra_degree
            narrowed = np.empty((sweep.size, polynomials.count(degree)))
            for tier, own in zip(tiers, values, strict=True):
                self._run(integrator, degree, narrowed, sweep, cut, tier, own)
            for products, rows in sweep.deeper_than(cut):
                transform = self.level.transform(products.kind.exponent, degree)
                yield products, narrowed[rows] @ (self.level.mesh.voxel * transform.T)

    def _run(
        self,
        family: Any,
        degree: int,
        narrowed: np.ndarray,
        sweep: Sweep,
        cut: float,
        tier: Tier,
        values: np.ndarray,
    ) -> None:
        if sweep.deepest <= tier.shallowest:
            return
        windows, lanes = self.level.windows[tier.precision], row_lanes(tier.precision)
        length = lanes * (2 * windows.reach // lanes + 1)
        tables = aligned(3, degree + 1, length, dtype=tier.precision)
        work = aligned((degree + 1) ** 2 * length, dtype=tier.precision)
        kernel = family(degree, self.level.skewed, tier.precision)
        kernel(narrowed, sweep.boxes, cut, *tier[1:], windows, tables, work, values)

    def fold(self, values: np.ndarray, whole: np.ndarray, planes: slice) -> None:
        """Add the patch's values to some planes of the periodic mesh."""
        _exchange(values, self._corner, whole, planes.start, planes.stop, True)


@bare_kernel
def _exchange(
    patch: np.ndarray, corner: np.ndarray, whole: np.ndarray, first: int, last: int, fold: bool
) -> None:
    nx, ny, _ = whole.shape
    for i in range(patch.shape[0]):
        x = (corner[0] + i) % nx
        if not first <= x < last:
            continue
        for j in range(patch.shape[1]):
            line = whole[x, (corner[1] + j) % ny]
            exchange_row(patch[i, j], line, corner[2], patch.shape[2], fold)


@inline
def exchange_row(row: np.ndarray, periodic: np.ndarray, start: int, points: int, add: bool) -> None:
    """Add a row to a periodic line of the mesh from `start` on, or copy it from there."""
    done = 0
    while done < points:
        run = min(len(periodic) - start, points - done)
        inside, outside = row[done : done + run], periodic[start : start + run]
        if add:
            for k in range(run):
                outside[k] += inside[k]
        else:
            for k in range(run):
                inside[k] = outside[k]
        done, start = done + run, 0
