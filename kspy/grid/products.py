"""The density as a list of Gaussians: the products of two primitives that matter at a geometry."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kspy.grid import expansion
from kspy.grid.expansion import Runs, Transforms
from kspy.grid.polynomial_transform import VARIABLES
from kspy.grid.product_kinds import KindTable, ProductKind, kind_table, kinds_between
from kspy.jit import bare_kernel, inline
from kspy.jit.simd import BATCH, aligned, scratch
from kspy.parallel.threads import map_threads
from kspy.system import polynomials
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals, PairGroup

#: The depths up to which products are worked in single precision. At the first, one product's
#: rounding error is about a tenth of the threshold, which suits the energy. At the second it is
#: about the screening error of all an atom's products together. That suits the density and H within
#: an SCF, since their errors enter the energy only in second order.
SINGLE_DEPTH, SCF_SINGLE_DEPTH = 14.0, 19.0

_RUN = 2048  # products whose blocks fit in cache together
_BINS = 256  # of depth, in which a run is sorted
_NO_CENTRES = np.zeros((0, 3))


@dataclass(frozen=True, eq=False)
class Products:
    """Products of one degree. Their polynomials and moments are about their centres.

    An array of those has a row for each product. Only the rows of those deeper than `cut` count,
    and only those deeper than `border` are worked in double precision.
    """

    kinds: tuple[ProductKind, ...]
    table: KindTable
    runs: Runs
    deepest: float

    def __len__(self) -> int:
        return int(self.runs.starts[-1] - self.runs.starts[0])

    @property
    def degree(self) -> int:
        return self.kinds[0].degree

    def parts(self, size: int) -> Iterator[Products]:
        """These products split into parts of about `size`, each of whole runs."""
        starts, kinds = self.runs.starts, self.runs.kinds
        firsts = np.unique(starts[:-1] // size, return_index=True)[1].tolist()
        for first, stop in itertools.pairwise([*firsts, len(kinds)]):
            runs = self.runs._replace(starts=starts[first : stop + 1], kinds=kinds[first:stop])
            yield replace(self, runs=runs)

    def _registers(self, precision: type) -> np.ndarray:
        """Four banks of registers, large enough for any kernel of `expansion`."""
        count = max(self.table.registers.max(), VARIABLES + polynomials.count(self.degree + 2))
        return aligned(4, count * BATCH, dtype=precision)

    def _in_each_precision(self, cut: float, border: float) -> list[np.ndarray]:
        """Registers for each precision that some product needs."""
        depths = {np.float64: border, np.float32: cut}
        return [self._registers(own) for own, depth in depths.items() if self.deepest > depth]

    def expand(
        self, data: np.ndarray, transforms: Transforms, cut: float, border: float
    ) -> np.ndarray:
        """Each product's polynomial times its transform, for the matrix with the blocks `data`."""
        result = np.empty((len(self), self.table.monomials))
        for work in self._in_each_precision(cut, border):
            expansion.expand(self.table, self.runs, transforms, cut, border, data, result, work)
        return result

    def contract(
        self,
        moments: np.ndarray,
        transforms: Transforms,
        data: np.ndarray,
        cut: float,
        border: float,
    ) -> None:
        """Add to `data` the derivative, by each element, of the energy in a potential."""
        for work in self._in_each_precision(cut, border):
            expansion.contract(self.table, self.runs, transforms, cut, border, data, moments, work)

    def differentiate(
        self,
        data: np.ndarray,
        moments: np.ndarray,
        transforms: Transforms,
        result: Derivatives,
        by_centre: np.ndarray = _NO_CENTRES,
    ) -> None:
        """Add the energy in a potential, and its derivatives as the products follow their atoms.

        Without the derivative by each centre, the moments must go two degrees above the products'.
        """
        given = (
            self.table,
            self.runs,
            transforms,
            data,
            moments,
            expansion.derivative_table(self.degree),
        )
        outputs = result.gradient, result.strain, self._registers(np.float64)
        result.energy += expansion.differentiate(*given, by_centre, *outputs)


def list_products(
    orbitals: Orbitals, threshold: float, levels: Sequence[Collection[ProductKind]]
) -> list[list[Products]]:
    """For each thread's pairs of atoms, every product whose charge may exceed the threshold.

    `levels` holds the kinds that go on each grid. One `Products` never mixes two grids' kinds.
    """
    level_of = {kind: index for index, kinds in enumerate(levels) for kind in kinds}
    families: dict[tuple[int, int], dict[ProductKind, None]] = defaultdict(dict)
    for first, second in itertools.product(orbitals.species, repeat=2):
        for kind in kinds_between(first, second):
            if kind.log_charges.max() > math.log(threshold):
                families[level_of.get(kind, -1), kind.degree][kind] = None
    tables = {kinds: kind_table(kinds) for kinds in map(tuple, families.values())}
    return map_threads(lambda groups: _products(groups, tables, threshold), orbitals.thread_pairs)


def _products(
    groups: list[PairGroup], tables: dict[tuple[ProductKind, ...], KindTable], threshold: float
) -> list[Products]:
    """One thread's products, with a `Products` for each of the tables that has any."""
    if not groups:
        return []
    columns = [(g.pairs.first, g.pairs.second, g.pairs.vectors, g.offsets) for g in groups]
    pairs = [np.concatenate(column) for column in zip(*columns, strict=True)]
    distances = np.concatenate([group.pairs.distances for group in groups])
    spans: dict[ProductKind, list[tuple[int, int]]] = defaultdict(list)
    ends = itertools.accumulate((len(group.pairs) for group in groups), initial=0)
    for group, span in zip(groups, itertools.pairwise(ends), strict=True):
        for kind in kinds_between(group.first, group.second):
            spans[kind].append(span)
    result, level = [], math.log(threshold)
    for kinds, table in tables.items():
        rows = [(index, *span) for index, kind in enumerate(kinds) for span in spans[kind]]
        tasks = np.array(rows, np.int64).reshape(-1, 3)
        if most := _count_near(table, tasks, distances, level):
            starts, own = np.zeros((2, most // _RUN + len(tasks) + 1), np.int64)
            runs = Runs(starts, own, np.empty(most, np.uint32), *np.empty((2, most)), *pairs)
            if count := _fill_runs(table, tasks, distances, level, runs):
                runs = runs._replace(starts=starts[: count + 1], kinds=own[:count])
                deepest = float(runs.depths[starts[:count]].max())
                result.append(Products(kinds, table, runs, deepest))
    return result


@inline
def _range_of(table: KindTable, kind: int, level: float) -> float:
    """A distance beyond which the logarithm of a product's charge is below the level."""
    node = table.log_charges.shape[1] - 1
    while node and table.log_charges[kind, node - 1] <= level:
        node -= 1
    return node * table.spacings[kind]


@bare_kernel
def _count_near(table: KindTable, tasks: np.ndarray, distances: np.ndarray, level: float) -> int:
    """A bound on the number of products. A task is a kind, its first pair, and the end."""
    count = 0
    for task in range(len(tasks)):
        farthest = _range_of(table, tasks[task, 0], level)
        for distance in distances[tasks[task, 1] : tasks[task, 2]]:
            count += distance < farthest
    return count


@bare_kernel
def _fill_runs(
    table: KindTable, tasks: np.ndarray, distances: np.ndarray, level: float, runs: Runs
) -> int:
    """List the products whose charges are above the level, and return the number of runs."""
    pairs, depths, run = scratch(_RUN, len(tasks)), scratch(_RUN, 0.0), 0
    for task in range(len(tasks)):
        kind, pair, stop = tasks[task, 0], tasks[task, 1], tasks[task, 2]
        farthest, charges = _range_of(table, kind, level), table.log_charges[kind]
        while pair < stop:
            near = count = 0
            while pair < stop and near < _RUN:
                pairs[near] = pair
                near, pair = near + (distances[pair] < farthest), pair + 1
            for k in range(near):
                place = distances[pairs[k]] / table.spacings[kind]
                node = min(int(place), len(charges) - 2)
                depth = charges[node] + (place - node) * (charges[node + 1] - charges[node]) - level
                pairs[count], depths[count] = pairs[k], depth
                count += depth > 0
            if count:
                first = runs.starts[run]
                _sort_by_depth(pairs, depths, count, runs.pairs[first:], runs.depths[first:])
                for k in range(first, first + count):
                    distance = distances[runs.pairs[k]]
                    weight = math.exp(-table.reduced[kind] * distance * distance)
                    runs.weights[k] = 2 * weight if distance > 0 else weight
                runs.kinds[run], runs.starts[run + 1], run = kind, first + count, run + 1
    return run


@inline
def _sort_by_depth(
    pairs: np.ndarray, depths: np.ndarray, count: int, sorted_pairs: np.ndarray, result: np.ndarray
) -> None:
    """Sort pairs by falling depth: into bins by counting, and within a bin by insertion."""
    starts, filled, deepest = scratch(_BINS, count), scratch(_BINS, count), 0.0
    for k in range(count):
        deepest = max(deepest, depths[k])
    scale = (_BINS - 1) / deepest
    for own in range(_BINS):
        filled[own] = 0
    for k in range(count):
        filled[int((deepest - depths[k]) * scale)] += 1
    first = 0
    for own in range(_BINS):
        starts[own], filled[own], first = first, first, first + filled[own]
    for k in range(count):
        own = int((deepest - depths[k]) * scale)
        at, filled[own] = filled[own], filled[own] + 1
        while at > starts[own] and result[at - 1] < depths[k]:
            sorted_pairs[at], result[at], at = sorted_pairs[at - 1], result[at - 1], at - 1
        sorted_pairs[at], result[at] = pairs[k], depths[k]
