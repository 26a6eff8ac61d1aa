"""The Chebyshev polynomials of a whole matrix, with its patches shared among ranks and threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.parallel.memory import free_memory
from kspy.parallel.threads import map_threads, thread_count
from kspy.parallel.world import world
from kspy.solvers.base import SolverError
from kspy.solvers.foe import chebyshev
from kspy.solvers.foe.chebyshev import Function, Interval, Spectrum
from kspy.solvers.foe.columns import Columns
from kspy.solvers.foe.patches import Patch

Result = TypeVar("Result")

#: Polynomials are kept in at most this fraction of the free memory, and beyond it made again.
_KEPT_FRACTION = 0.3
#: The polynomials of the patches at work may take this fraction of the free memory besides.
_WORKING_FRACTION = 0.2


class _Sum:
    """A function's series on a pattern, filled in patch by patch."""

    def __init__(self, function: Function, table: np.ndarray, pattern: BlockPattern) -> None:
        self.function, self._table, self.pattern = function, table, pattern
        self.halves = np.zeros((2, pattern.stored))
        self.echoes: dict[int, float] = {}

    def add(self, index: int, columns: Columns) -> None:
        values = columns.evaluate(self._table)
        columns.scatter(values, self.pattern, self.halves)
        at_cut, largest = values[:, columns.rim :], max(np.abs(values).max(), 1e-300)
        self.echoes[index] = float(np.sum((at_cut @ at_cut.T) ** 2) / largest**2)


class Expansion:
    """Polynomials of H in the metric S, or of a matrix alone, on given patches."""

    def __init__(
        self, matrix: BlockMatrix, overlap: BlockMatrix | None, patches: list[Patch]
    ) -> None:
        self._matrices, self._patches = (matrix, overlap), patches
        self._sizes = np.array([matrix.pattern.sizes[patch.atoms].sum() for patch in patches])
        self._cores = np.array([matrix.pattern.sizes[p.atoms[: p.core]].sum() for p in patches])
        self.cut = any(patch.rim < len(patch.atoms) for patch in patches)
        #: The most functions in one patch.
        self.largest = int(self._sizes.max())
        self._kept: dict[int, Columns] = {}
        self._mine: list[int] = []
        loads = np.zeros(world().size)
        for index in np.argsort([-patch.cost for patch in patches], kind="stable"):
            rank = loads.argmin()
            loads[rank] += patches[index].cost
            if rank == world().rank:
                self._mine.append(int(index))
        self._memory = free_memory()
        if world().total(48.0 * self.largest**2 * thread_count() > self._memory):
            raise SolverError(
                f"foe needs patches of {self.largest} functions, which do not fit in memory: the "
                "density matrix decays too slowly, as it does in a metal. Use the solver pexsi."
            )

    def _each(self, work: Callable[[int], Result]) -> list[Result]:
        """Work on this rank's patches. A SolverError on one rank is raised on all."""
        results, failure = [], None
        try:
            results = map_threads(work, self._mine)
        except SolverError as error:
            failure = str(error)
        for message in filter(None, world().allgather(failure)):
            raise SolverError(message)
        return results

    def _columns(self, index: int) -> Columns:
        return Columns(self._patches[index], *self._matrices)

    def estimate_ends(self) -> Interval:
        """Estimates of the spectrum's ends, from inside, by Lanczos on the first patch."""
        return world().broadcast(self._columns(0).ends())

    def expand(
        self, bounds: Interval, terms: int, keep: bool = True, likely: Function | None = None
    ) -> Spectrum | None:
        """The spectrum of at least `terms` polynomials; None if it does not lie within the bounds.

        Either way `ends` is then a better estimate of the spectrum's ends, from inside. Those
        polynomials that cannot be kept are summed at once for the `likely` function.
        """
        squaring = 0.6 * np.sum(self._sizes**3.0) / np.sum(self._sizes**2.0 * self._cores)
        stride = 1 << min(range(11), key=lambda k: squaring * k + 1.2 * terms / 2**k + 2 * 2**k)
        self._bounds, self._shape, self._kept = bounds, (-(-terms // stride), stride), {}
        needs = 8.0 * self._sizes * (2 * self._sizes + self._shape[0] * self._cores)
        fits = np.zeros(len(needs), bool)
        fits[self._mine] = np.cumsum(needs[self._mine]) < keep * _KEPT_FRACTION * self._memory
        early = ~fits & (needs * thread_count() < _WORKING_FRACTION * self._memory)
        self._likely = self._new_sum(likely, self._matrices[0].pattern) if likely else None
        ends: list[float] = []
        broken: list[float] = []

        def moments(index: int) -> np.ndarray:
            if not broken:
                columns = self._columns(index)
                ends.extend(columns.ends())
                columns.scale(bounds)
                broken.extend(bounds[k] for k in (0, 1) if not columns.enclosed(2 * k - 1))
            if broken:
                return np.zeros(self._shape)
            total = self._likely if early[index] else None
            table = columns.moments(self._shape, keep=bool(fits[index] or total))
            if fits[index]:
                self._kept[index] = columns
            elif total:
                total.add(index, columns)
            return table

        table = world().sum(sum(self._each(moments), np.zeros(self._shape)))
        seen = np.concatenate(world().allgather(ends + broken))
        self.ends = float(seen.min()), float(seen.max())
        if world().total(len(broken)):
            return None
        return Spectrum(chebyshev.unfold_moments(table), bounds)

    def evaluate(self, function: Function, pattern: BlockPattern) -> tuple[BlockMatrix, float]:
        """The function of the matrix on a pattern, and the Frobenius norm of its truncation error.

        Two patches give each element, and their difference measures the error. Patches that
        mirror each other would agree, so the square of the columns at the cuts is added: it is
        what an echo from there amounts to.
        """
        total, self._likely = self._likely, None
        if not (total and total.function is function and total.pattern is pattern):
            total = self._new_sum(function, pattern)

        def add(index: int) -> None:
            if index not in total.echoes:
                columns = self._kept.get(index)
                if columns is None:
                    columns = self._columns(index)
                    columns.scale(self._bounds)
                total.add(index, columns)

        self._each(add)
        echoes = world().total(sum(total.echoes[index] for index in self._mine))
        first, second = world().sum(total.halves)
        error = np.sqrt(echoes + np.sum((first - second) ** 2)) if self.cut else 0.0
        return BlockMatrix(pattern, (first + second) / 2), float(error)

    def _new_sum(self, function: Function, pattern: BlockPattern) -> _Sum:
        coefficients = chebyshev.series(function, self._bounds, int(np.prod(self._shape)))
        return _Sum(function, chebyshev.fold_series(coefficients, self._shape[1]), pattern)

    def release(self) -> None:
        """Free the polynomials; `evaluate` then makes them again."""
        self._kept = {}


def widened(ends: Interval, margin: float = 0.02) -> Interval:
    """Bounds that leave some room around the ends of a spectrum."""
    room = margin * max(ends[1] - ends[0], 1e-3 * max(map(abs, ends)), 1e-12)
    return ends[0] - room, ends[1] + room
