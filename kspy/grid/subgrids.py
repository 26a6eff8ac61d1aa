"""A thread's private piece of a level, with a halo, so that the kernels never wrap around."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kspy.grid.collocation_kernels import PLANES, GaussianList, collocator, integrator
from kspy.grid.expansion import Runs, Transforms
from kspy.grid.levels import Level
from kspy.grid.products import SCF_SINGLE_DEPTH, SINGLE_DEPTH, Products
from kspy.grid.regions import shortest_arc
from kspy.jit import bare_kernel, inline
from kspy.jit.simd import address, aligned, row_lanes
from kspy.parallel.world import world
from kspy.system import polynomials
from kspy.system.derivatives import Derivatives

_TILE = 8  # mesh points
_SAFETY = 3.0  # the errors of all SCF steps add up
_COARSEST = 1e-3  # however small a change is, this bounds its relative error


class Tier(NamedTuple):
    """The products that are worked in one precision: shallowest < depth <= deepest."""

    precision: type[np.float32] | type[np.float64]
    shallowest: float
    deepest: float


class PlacedProducts:
    """Products of one degree at their places on a subgrid, sorted by tile to stay in cache."""

    def __init__(
        self, level: Level, products: Products, centres: np.ndarray, lowest: np.ndarray
    ) -> None:
        """`centres` are in mesh steps, and are overwritten; `lowest` is the subgrid's least."""
        self.products, count, period = products, len(products), np.array(level.mesh.shape)
        self.gaussians = GaussianList(
            np.empty((count, 3)), np.empty(count), *np.empty((2, count), np.uint32)
        )
        windows = np.array([level.kinds[kind] for kind in products.kinds])
        filled = np.zeros(period // _TILE + 1, np.int64)
        given = products.runs, windows, centres, lowest, period, level.reach
        _sort_into_tiles(*given, np.empty(count, np.uint32), filled, self.gaussians)


class Subgrid:
    """The block of a level's points that one thread's products reach, without any vacuum."""

    def __init__(self, level: Level, products: list[Products], positions: np.ndarray) -> None:
        self.level, period = level, np.array(level.mesh.shape)
        to_steps, bounds = np.linalg.inv(level.mesh.steps), np.outer([np.inf, -np.inf], np.ones(3))
        centres = [np.empty((len(some), 3)) for some in products]
        for some, own in zip(products, centres, strict=True):
            _find_centres(some.runs, some.table.fractions, positions, to_steps, own, bounds)
        lowest, highest = np.floor(bounds[0]), np.ceil(bounds[1])
        span = np.minimum(highest - lowest, period).astype(np.int64)
        for axis in range(3 * (world().size > 1)):  # a domain's products may wrap around the cell
            start, length = _occupied_arc([own[:, axis] for own in centres], period[axis])
            if length < span[axis]:
                lowest[axis] -= (lowest[axis] - start) % period[axis]
                span[axis] = length
        self._shape = span + 1 + 2 * level.reach + [PLANES - 1, 0, row_lanes(np.float32)]
        self._corner = (lowest.astype(np.int64) - level.reach) % period
        self._placed = [
            PlacedProducts(level, *own, lowest) for own in zip(products, centres, strict=True)
        ]
        self._deepest = max(some.deepest for some in products)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The subgrid's corner on the level, and its shape."""
        return self._corner, self._shape

    def count_from(self, corner: np.ndarray) -> None:
        """Measure the subgrid's corner from this point, where the rank's region begins."""
        self._corner = (self._corner - corner) % self.level.mesh.shape

    def _cut(self, size: float) -> float:
        """How much depth can be spared for a matrix or a potential of this size.

        The thresholds are set for a size near 1. The changes from one SCF step to the next are
        far smaller, and need only the largest products, in small boxes.
        """
        return -math.log(min(1.0, max(size * _SAFETY, self.level.threshold / _COARSEST)))

    def _tiers(self, cut: float, single_depth: float) -> list[Tier]:
        """The ranges of depth that go in single and in double precision; empty ones are left out.

        At most the largest products need double precision, and none does for a small change.
        """
        border = cut + min(single_depth, self.level.single_range)
        tiers = Tier(np.float32, cut, border), Tier(np.float64, border, math.inf)
        return [tier for tier in tiers if tier.shallowest < min(tier.deepest, self._deepest)]

    def collocate(self, data: np.ndarray, size: float) -> list[np.ndarray]:
        """The narrowed density on the subgrid, as one array for each tier, to be summed.

        `data` holds the blocks of P, whose elements are at most `size`.
        """
        tiers = self._tiers(cut := self._cut(size), SCF_SINGLE_DEPTH)
        values = [np.zeros(self._shape, tier.precision) for tier in tiers]
        for placed in self._placed:
            kinds, degree = placed.products.kinds, placed.products.degree
            transforms = self.level.transforms(kinds, degree)
            narrowed = placed.products.expand(data, transforms, cut, cut + SCF_SINGLE_DEPTH)
            for tier, own in zip(tiers, values, strict=True):
                self._run(collocator, degree, narrowed, placed, cut, tier, own)
        return values

    def integrate(self, whole: np.ndarray, size: float, data: np.ndarray) -> None:
        """Add to `data` the matrix of a potential on the level, of at most this size."""
        cut = self._cut(size)
        for products, moments, transforms in self._moments(whole, cut, SCF_SINGLE_DEPTH, 0):
            products.contract(moments, transforms, data, cut, cut + SCF_SINGLE_DEPTH)

    def differentiate(self, whole: np.ndarray, data: np.ndarray, result: Derivatives) -> None:
        """Add the energy of P in a potential on the level, and its derivatives."""
        for products, moments, transforms in self._moments(whole, 0.0, SINGLE_DEPTH, 2):
            products.differentiate(data, moments, transforms, result)

    def _moments(
        self, whole: np.ndarray, cut: float, single_depth: float, extra_degree: int
    ) -> Iterator[tuple[Products, np.ndarray, Transforms]]:
        """The sums of a potential times the narrowed Gaussians and monomials, over the points;
        and the transforms from those to the products' own integrals."""
        tiers = self._tiers(cut, single_depth)
        values = [np.empty(self._shape, tier.precision) for tier in tiers]
        for own in values:
            _exchange(own, self._corner, whole, 0, len(whole), False)
        for placed in self._placed:
            products, degree = placed.products, placed.products.degree + extra_degree
            narrowed = np.empty((len(products), polynomials.count(degree)))
            for tier, own in zip(tiers, values, strict=True):
                self._run(integrator, degree, narrowed, placed, cut, tier, own)
            transforms = self.level.transforms(products.kinds, degree)
            factors = self.level.mesh.voxel * transforms.factors
            yield products, narrowed, transforms._replace(factors=factors)

    def _run(
        self,
        family: Any,
        degree: int,
        narrowed: np.ndarray,
        placed: PlacedProducts,
        cut: float,
        tier: Tier,
        values: np.ndarray,
    ) -> None:
        """Run the kernel of `family`, `collocator` or `integrator`, on one tier's products."""
        if placed.products.deepest <= tier.shallowest:
            return
        windows, lanes = self.level.windows[tier.precision], row_lanes(tier.precision)
        length = lanes * (2 * windows.reach // lanes + 1)
        tables = aligned(3, degree + 1, length, dtype=tier.precision)
        work = aligned((degree + 1) ** 2 * length, dtype=tier.precision)
        kernel = family(degree, self.level.skewed, tier.precision)
        kernel(narrowed, placed.gaussians, cut, *tier[1:], windows, tables, work, values)

    def fold(self, values: np.ndarray, whole: np.ndarray, planes: slice) -> None:
        """Add the subgrid's values to some planes of the periodic mesh."""
        _exchange(values, self._corner, whole, planes.start, planes.stop, True)


def _occupied_arc(coordinates: list[np.ndarray], period: int) -> tuple[int, int]:
    """The start and length of a stretch of a ring that holds all these, with a step to spare."""
    marked = np.zeros(period, bool)
    for own in coordinates:
        marked[np.floor(own).astype(np.int32) % period] = True
    start, length = shortest_arc(marked)
    return start - 1, length + 1


@bare_kernel
def _find_centres(
    runs: Runs,
    fractions: np.ndarray,
    positions: np.ndarray,
    to_steps: np.ndarray,
    centres: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Each product's centre in mesh steps. It widens bounds[(lowest, highest), axis] to them."""
    for run, kind in enumerate(runs.kinds):
        for product in range(runs.starts[run], runs.starts[run + 1]):
            pair = runs.pairs[product]
            x = positions[runs.first[pair], 0] + fractions[kind] * runs.vectors[pair, 0]
            y = positions[runs.first[pair], 1] + fractions[kind] * runs.vectors[pair, 1]
            z = positions[runs.first[pair], 2] + fractions[kind] * runs.vectors[pair, 2]
            for axis in range(3):
                along = x * to_steps[0, axis] + y * to_steps[1, axis] + z * to_steps[2, axis]
                centres[product, axis] = along
                bounds[0, axis] = min(bounds[0, axis], along)
                bounds[1, axis] = max(bounds[1, axis], along)


@bare_kernel
def _sort_into_tiles(
    runs: Runs,
    windows: np.ndarray,
    centres: np.ndarray,
    lowest: np.ndarray,
    period: np.ndarray,
    reach: np.ndarray,
    tiles: np.ndarray,
    filled: np.ndarray,
    gaussians: GaussianList,
) -> None:
    """Wrap the centres into a subgrid, and list their boxes tile by tile, by counting."""
    places, first = address(filled), 0
    for product in range(len(centres)):
        tile = 0
        for axis in range(3):
            along = centres[product, axis] - lowest[axis]
            along = max(0.0, along - period[axis] * int(along / period[axis]))
            centres[product, axis] = along + reach[axis]
            tile = tile * filled.shape[axis] + int(along) // _TILE
        tiles[product] = tile
        places[tile] += 1
    for tile in range(filled.size):
        places[tile], first = first, first + places[tile]
    for run, kind in enumerate(runs.kinds):
        for product in range(runs.starts[run], runs.starts[run + 1]):
            at = places[tiles[product]]
            places[tiles[product]] += 1
            gaussians.depths[at], gaussians.windows[at] = runs.depths[product], windows[kind]
            gaussians.rows[at] = product
            for axis in range(3):
                gaussians.centres[at, axis] = centres[product, axis]


@bare_kernel
def _exchange(
    subgrid: np.ndarray, corner: np.ndarray, whole: np.ndarray, first: int, last: int, fold: bool
) -> None:
    """Add a subgrid to planes of a periodic mesh if `fold`, and otherwise fill it from them."""
    nx, ny, _ = whole.shape
    for i in range(subgrid.shape[0]):
        x = (corner[0] + i) % nx
        if not first <= x < last:
            continue
        for j in range(subgrid.shape[1]):
            line = whole[x, (corner[1] + j) % ny]
            exchange_row(subgrid[i, j], line, corner[2], subgrid.shape[2], fold)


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
