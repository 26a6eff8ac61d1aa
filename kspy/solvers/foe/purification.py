"""P across a gap, as a polynomial of H whose degree doubles with each product.

The levels are mapped to x in [0, 1], the lowest to 1. Then x^2 and 2x - x^2 drive them to 0 and 1
(Niklasson, Phys. Rev. B 66, 155115). At first the trace says which to take. That run shows where
the gap is, and later ones also stretch the spectrum so that each step folds it over, which nearly
halves their number (Rubensson, J. Chem. Theory Comput. 7, 1233).
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval

from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.tiled import TileMatrix, product
from kspy.linalg.tiled.probes import norm, operator_ends, probes, spectrum_ends
from kspy.linalg.tiled.products import Term
from kspy.linalg.tiled.sieve import Sieve
from kspy.parallel.world import world
from kspy.solvers.base import Solution
from kspy.solvers.foe.chebyshev import Interval
from kspy.solvers.foe.expansion import widened
from kspy.solvers.foe.root import InverseRoot

log = logging.getLogger(__name__)

#: One step of purification, as the coefficients of 1, x and x^2.
_Quadratic = tuple[float, float, float]

_MOST_STEPS = 60  # enough for a gap of 1e-4 of the spectrum's width
#: The most that a step stretches the spectrum. With more, the polynomials on the way to P oscillate
#: like Chebyshev's, and reach much further than P does.
_STRETCH = 1.25
_ENERGIES = 100_001  # trial energies that are followed through the steps, to find the gap
_MEAN_IMPURITY = 0.01  # the mean x (1 - x), below which a gap is looked for
_LEEWAY = 0.1  # the fraction of the gap by which each edge may move before a plan fails
_SINGLE = 1e-6  # the least threshold for single precision
_QUIET = 2.5e-8  # a tolerance below this would feel the rounding of single precision
_SMALL_STEP = 3e-5  # a tolerance below this means that H hardly changes any more
#: The gaps, in hartree, that shape `Purification.aim`. The last is assumed until one is seen.
_NARROWEST_GAP, _NARROW_GAP, _USUAL_GAP = 0.015, 0.05, 0.1
_OVERSHOOT = 2.0  # the factor by which an error may exceed an aim that comes from slack
_MOST_TRIES = 5  # filter thresholds that are tried for one problem
_LEAST = 1e-16  # the lowest filter threshold


class Purification:
    """Finds P by purification in filtered tiles, and remembers the gap for the next H."""

    def __init__(self, root: InverseRoot, bounds: Interval | None) -> None:
        self._root, self._bounds = root, bounds
        #: An interval without levels above the filled states, as last seen.
        self.gap: Interval | None = None
        #: The error of P over the threshold, as last seen.
        self._gain = 50.0
        #: All that fixed the last run's products, if its filter can be repeated.
        self._last_run: object = None

    def solve(
        self, hamiltonian: BlockMatrix, states: int, kT: float, tolerance: float, slack: float
    ) -> Solution | None:
        """The solution; None if no gap hides the temperature, or rounding bars the tolerance.

        With some `slack`, the filter may leave more error than the tolerance; see `aim`. P still
        follows H within the tolerance, since the filter then repeats its choices.
        """
        for _ in range(_MOST_TRIES):
            aim = max(tolerance, self.aim(slack))
            threshold = max(aim / self._gain, _LEAST)
            single = threshold >= _SINGLE and tolerance >= _QUIET
            self._projector: TileMatrix | None = None
            self._root.prepare(threshold, np.float32 if single else np.float64)
            tiled = self._root.tiles(hamiltonian)
            self._projector = self._project(tiled, states, aim, threshold, tolerance < _SMALL_STEP)
            if self._projector is None or (thermal := self.thermal_error(kT)) > aim / 2:
                break
            error = self._error(tiled, self._projector) / math.sqrt(states)
            log.debug("foe: a filter of %.1e leaves an error of %.1e", threshold, error)
            if not aim / 4 < error < 0.85 * aim:
                self._gain = max(1.6 * error / threshold, self._gain / 3, 3.0)
            if error < max(0.85 * tolerance, _OVERSHOOT * self.aim(slack)):
                density = self._root.restore(self._projector, self._sieve)
                mu = sum(self.gap) / 2 if self.gap and states < tiled.shape[0] else None
                energy, error = density.dot(hamiltonian), math.hypot(error, thermal)
                return Solution(density, energy, 0.0, mu, error, limited_by_option=aim > tolerance)
        self._gain = min(self._gain, 1e4)
        del self._reduced, self._projector
        return None

    def aim(self, slack: float) -> float:
        """The error of P that goes with a slack in the energy's gradient.

        An error of slack / gap would have that gradient. Most of it is taken only at a narrow gap,
        where P reaches far and the cost is steep.
        """
        gap = max(self.gap[1] - self.gap[0] if self.gap else _USUAL_GAP, _NARROWEST_GAP)
        return slack * min(_NARROW_GAP / gap, 0.5) / gap

    def thermal_error(self, kT: float) -> float:
        """The occupation that whole numbers leave out at the edges of the gap."""
        return math.exp((self.gap[0] - self.gap[1]) / (2 * kT)) if self.gap and kT else 0.0

    def energy_density(self) -> BlockMatrix:
        """W = Z X (Z^T H Z) Z^T, for the last projector X."""
        assert self._projector is not None
        weighted = product(self._projector, self._reduced, self._sieve.threshold, symmetric=True)
        return self._root.restore(weighted, Sieve(self._sieve.threshold))

    def _error(self, hamiltonian: TileMatrix, projector: TileMatrix) -> float:
        """The error |dP|_F, from X^2 - X, the commutator with the unfiltered H, and Z's defect."""
        vectors = probes(projector.shape[0])
        filled = projector.apply(vectors)
        commutator = self._root.apply_reduced(hamiltonian, filled)
        commutator -= projector.apply(self._root.apply_reduced(hamiltonian, vectors))
        rotation = norm(commutator) / (self.gap[1] - self.gap[0]) if self.gap else 0.0
        impurity = norm(projector.apply(filled) - filled)
        return math.hypot(impurity, rotation, norm(self._root.defect(filled)))

    def _project(
        self, hamiltonian: TileMatrix, states: int, aim: float, threshold: float, repeat: bool
    ) -> TileMatrix | None:
        """The projector X on the filled states of Z^T H Z. `repeat` asks for the last filter."""
        size, run = hamiltonian.shape[0], (self._root.version, threshold, self.gap, self._bounds)
        if not (repeat and run == self._last_run):
            self._sieve = Sieve(threshold)
        self._sieve.rewind()
        self._reduced, self._last_run = self._root.reduce(hamiltonian, self._sieve), None
        self._one = TileMatrix.identity(size, hamiltonian.dtype)
        if states == size:
            self.gap, self._sieve = None, Sieve(threshold)
            return self._one
        ends, old = spectrum_ends(self._reduced), self._bounds
        least, most = widened(ends, 0.02), widened(ends, 0.08)
        if not (old and most[0] < old[0] < least[0] < least[1] < old[1] < most[1]):
            self._bounds, self._sieve = widened(ends, 0.04), Sieve(threshold)
        if self.gap and ends[0] < sum(self.gap) / 2 < ends[1]:
            high, low = self._to_unit(np.array(self.gap))
            plan = list(_plan(high, low, aim))
            projector = self._apply(plan, self._mapped())
            if abs(projector.trace() - states) < 0.5:
                impurity = norm(_impurity(projector, probes(size))) / math.sqrt(states)
                if impurity < min(max(aim / 20, 15 * threshold), aim):
                    self._last_run = run
                    return projector
                self._sieve = Sieve(threshold)  # an edge has moved into the gap, but not far
                energies = np.linspace(*self.gap, _ENERGIES)
                x = self._to_unit(energies)
                for step in plan:
                    x = polyval(x, step)
                if _is_split(projector) and (
                    pure := self._finish(projector, energies, x, states, aim)
                ):
                    return pure
            del projector
        self._sieve = Sieve(threshold)
        return self._follow_trace(states, aim)

    def _to_unit(self, energies: np.ndarray) -> np.ndarray:
        """x = (upper - e) / (upper - lower) for energies e, cut to [0, 1]."""
        assert self._bounds is not None
        return ((self._bounds[1] - energies) / (self._bounds[1] - self._bounds[0])).clip(0, 1)

    def _mapped(self) -> TileMatrix:
        """X = (upper - Z^T H Z) / (upper - lower), from which purification starts."""
        assert self._bounds is not None
        lower, upper = self._bounds
        terms = [(upper / (upper - lower), self._one), (-1 / (upper - lower), self._reduced)]
        return self._sieve.combine(terms, symmetric=True)

    def _step(self, matrix: TileMatrix, step: _Quadratic) -> TileMatrix:
        terms: list[Term] = [(step[0], self._one), (step[1], matrix), (step[2], matrix, matrix)]
        return self._sieve.combine([term for term in terms if term[0]], symmetric=True)

    def _apply(self, steps: Iterable[_Quadratic], matrix: TileMatrix) -> TileMatrix:
        for step in steps:
            matrix = self._step(matrix, step)
        return matrix

    def _follow_trace(self, states: int, aim: float) -> TileMatrix | None:
        """The projector, with each step chosen by the trace; it finds the gap. None if it fails."""
        assert self._bounds is not None
        energies = np.linspace(*self._bounds, _ENERGIES)
        projector, x, self.gap = self._mapped(), self._to_unit(energies), None
        size, tried = projector.shape[0], False
        for _ in range(_MOST_STEPS):
            trace, squares = world().broadcast((projector.trace(), projector.dot(projector)))
            if not abs(trace - squares) < size:
                break
            if trace - squares > _MEAN_IMPURITY * size or not _is_split(projector):
                tried = False
            elif not tried:
                if pure := self._finish(projector, energies, x, states, aim):
                    return pure
                tried = True
            lowering = abs(squares - states) < abs(2 * trace - squares - states)
            step: _Quadratic = (0, 0, 1) if lowering else (0, 2, -1)
            projector, x = self._step(projector, step), polyval(x, step)
        return None

    def _finish(
        self, matrix: TileMatrix, energies: np.ndarray, x: np.ndarray, states: int, aim: float
    ) -> TileMatrix | None:
        """Purify a split matrix. None if it has split at another gap than that above the states.

        The steps so far took `energies` to x. Those between its levels are the new `gap`.
        """
        filled, empty = _edges(matrix)
        matrix, gap = (
            self._apply(_plan(filled, empty, aim), matrix),
            energies[(empty < x) & (x < filled)],
        )
        if not (len(gap) and abs(matrix.trace() - states) < 0.5):
            return None
        self.gap = float(gap[0]), float(gap[-1])
        return matrix

    def save(self) -> dict[str, np.ndarray]:
        if not (self.gap and self._bounds):
            return {}
        return {"purification": np.array([*self.gap, *self._bounds, self._gain])}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        if "purification" in saved and np.isfinite(saved["purification"]).all():
            low, high, lower, upper, self._gain = map(float, saved["purification"])
            self.gap, self._bounds = (low, high), (lower, upper)


def _impurity(matrix: TileMatrix, vectors: np.ndarray) -> np.ndarray:
    """X (1 - X) times vectors."""
    return matrix.apply(vectors - matrix.apply(vectors))


def _is_split(matrix: TileMatrix) -> bool:
    """Whether each level is within 0.11 of 0 or 1.

    Tr(X - X^2) could not tell in a large system, where it sums the filter's noise.
    """
    return operator_ends(partial(_impurity, matrix), matrix.shape[0], 8)[1] < 0.1


def _edges(matrix: TileMatrix) -> tuple[float, float]:
    """Bounds on a split matrix's lowest level near 1 and its highest near 0.

    They come from the extremes of x (1 - x) (1 - 2x), which is odd about a half.
    """
    ends = operator_ends(
        lambda vectors: _impurity(matrix, vectors - 2 * matrix.apply(vectors)), matrix.shape[0], 12
    )
    x = np.linspace(0, 0.2, 200)
    high, low = 1.1 * np.interp([-ends[0], ends[1]], x * (1 - x) * (1 - 2 * x), x) + 0.002
    return 1 - float(high), float(low)


def _plan(filled: float, empty: float, aim: float) -> Iterator[_Quadratic]:
    """The steps that take [filled, 1] to 1 and [0, empty] to 0, well within an error `aim`."""
    leeway = _LEEWAY * (filled - empty)
    high, low = 1 - filled + leeway, empty + leeway  # the distances from 1 and from 0
    for _ in range(_MOST_STEPS):
        if max(high, low) < min(aim / 100, 1e-5):
            return
        a = min(2 / (2 - max(low, high)), _STRETCH)
        if low > high:
            yield (1 - a) ** 2, 2 * a * (1 - a), a * a
            low, high = (1 - a + a * low) ** 2, a * high * (2 - a * high)
        else:
            yield 0, 2 * a, -a * a
            high, low = (1 - a + a * high) ** 2, a * low * (2 - a * low)
