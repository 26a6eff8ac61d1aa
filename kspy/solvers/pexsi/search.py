"""The search for mu: inertia counts bracket it, and sweeps over the poles finish it."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from kspy.linalg.blocks import BlockMatrix
from kspy.solvers.base import SolverError
from kspy.solvers.occupations import DEGENERATE
from kspy.solvers.pexsi.inertia_counts import InertiaCounts, Interval
from kspy.solvers.pexsi.pencil import SparsePencil
from kspy.solvers.pexsi.pole_sum import Filled, PoleSum
from kspy.solvers.pexsi.poles import fewest_poles, fit_poles

log = logging.getLogger(__name__)

_MOST_SWEEPS = 20


@dataclass(frozen=True)
class Guess:
    """What is expected of the spectrum. All of it is checked before it is relied on."""

    bounds: Interval
    mu: float
    #: Half the width of an interval around mu that is expected to hold no level.
    gap: float
    #: How far the levels may have moved since the other fields were found.
    drift: float
    #: How far mu may be off, as a fraction of the drift.
    doubt: float = 1.0


class Search:
    """The search for one Hamiltonian's chemical potential, which ends with its P and W."""

    def __init__(
        self,
        pencil: SparsePencil,
        hamiltonian: BlockMatrix,
        guess: Guess,
        kT: float,
        tolerance: float,
        poles: int | None,
    ) -> None:
        self._pencil, self._hamiltonian, self._guess = pencil, hamiltonian, guess
        self._kT = kT if kT >= 1e-3 * DEGENERATE else 0.0
        self._tolerance, self._poles = tolerance, poles
        self._dimension = hamiltonian.pattern.dimension
        self.inertia = InertiaCounts(
            lambda energies: pencil.count_below(hamiltonian, energies),
            self._dimension,
            pencil.workers,
        )
        self._calm = guess.doubt * guess.drift < kT and guess.gap < self._hiding_gap
        reach = max(guess.gap, 2 * kT, DEGENERATE) if guess.gap > guess.drift else guess.drift + kT
        self._around = guess.mu - reach - DEGENERATE, guess.mu + reach + DEGENERATE
        useful = guess.gap > 4 * kT or not self._calm
        self.bounds = self.inertia.enclose(guess.bounds, self._around if useful else ())
        self.sweeps = 0
        self.last: PoleSum | None = None
        #: Half the width of the interval around the last mu that is proved empty.
        self.gap = 0.0

    @property
    def _hiding_gap(self) -> float:
        """The distance from mu beyond which a level's thermal occupation does not matter."""
        return self._kT * np.log(4 / self._tolerance)

    def fill(self, states: float) -> Filled:
        """P and W for so many states: across a gap, in a degenerate level, or at a temperature."""
        if states == self._dimension:
            return self._fill_cold(states)
        if self._calm and (filled := self._fill_warm(states, self._guess.mu, trusted=False)):
            return filled
        gap = self.inertia.gap(states)
        unchanged = gap and gap[1] - gap[0] > 1.9 * self._guess.gap > 8 * self._guess.drift
        if not unchanged:
            self.inertia.find_edges(states, max(self._kT, DEGENERATE / 2), self._around)
        low, high = self.inertia.gap(states) or (0, 0)
        if high - low > max(2 * self._hiding_gap, DEGENERATE / 2):
            return self._fill_cold(states)
        if self._kT == 0:
            return self._fill_degenerate(states)
        mu = self.inertia.chemical_potential(states, self._kT)
        filled = self._fill_warm(states, mu, trusted=True)
        if filled is None:
            raise SolverError(
                f"pexsi found no chemical potential in {_MOST_SWEEPS} sweeps. Use more poles if "
                "their number is set, a higher electronic temperature, or the solver diag."
            )
        return filled

    def _sweep(self, states: float, mu: float) -> PoleSum:
        """The sum over enough poles at mu. Raises SolverError if rounding spoils it."""
        low, high = self.inertia.gap(states) or (mu, mu)
        self.gap = max(0.0, min(mu - low, high - mu))
        spectrum = self._kT, self.gap, max(mu - self.bounds[0], self.bounds[1] - mu)
        # Errors in the occupations of distant levels weigh on the energy by their distance.
        accuracy = 0.5 * self._tolerance * np.sqrt(states / self._dimension) / max(spectrum[2], 1)
        poles = (
            fit_poles(self._poles, *spectrum)
            if self._poles
            else fewest_poles(max(accuracy, 2e-14), *spectrum, self._pencil.workers)
        )
        self.last = None  # frees its memory
        self.last = sweep = PoleSum(self._pencil, self._hamiltonian, mu, poles, self._tolerance)
        self.sweeps += 1
        log.debug(
            "pexsi: %d poles at mu = %.9f fill %.9f states, after %d inertia counts",
            *(len(poles.frequencies), mu, sweep.states(), len(self.inertia.energies)),
        )
        if not sweep.rounding < max(self._tolerance, 1e-7) * states:
            raise SolverError(
                "Rounding spoils the selected inversion: a pivot is tiny, or the overlap matrix "
                "is nearly singular. Use a higher electronic temperature, or the solver diag."
            )
        return sweep

    def _fill_cold(self, states: float) -> Filled:
        """P and W for whole occupations, with mu in the middle of a gap."""
        inverse = self._pencil.inverse.data
        if states in (0, self._dimension):
            fraction = states / self._dimension
            return Filled(fraction * inverse, np.zeros_like(inverse), fraction)
        gap = self.inertia.gap(states)
        sweep = self._sweep(states, sum(gap) / 2) if gap else None
        if sweep is None or abs(sweep.states() - states) > 0.3 + sweep.error(0) * np.sqrt(states):
            raise SolverError(
                "There is no gap at the Fermi level that pexsi can resolve. "
                "Use an electronic temperature above zero."
            )
        visible = self._kT > 0 and self.gap < 25 * self._kT
        return sweep.filled(0.0, sweep.error(0) / np.sqrt(states), thermal=visible)

    def _fill_degenerate(self, states: float) -> Filled:
        """P and W at 0 K with mu in a level: a mixture of those with the level empty and full."""
        inertia = self.inertia
        level = sum(inertia.level(int(np.ceil(states)))) / 2
        inertia.measure([level - DEGENERATE, level + DEGENERATE])
        fewer, more = np.interp(
            level + DEGENERATE * np.array([-1, 1]), inertia.energies, inertia.counts
        )
        fewer, more = np.floor(fewer), np.ceil(more)
        for count in sorted({fewer, more} - {0, self._dimension}):
            inertia.find_edges(count, 1e-3 * DEGENERATE, self._around)
        empty, full = self._fill_cold(fewer), self._fill_cold(more)
        self.gap, fraction = 0.0, (states - fewer) / (more - fewer)
        return Filled(
            density=(1 - fraction) * empty.density + fraction * full.density,
            energy_density=(1 - fraction) * empty.energy_density + fraction * full.energy_density,
            sandwich=(1 - fraction) * empty.sandwich + fraction * full.sandwich,
            entropy=float((more - fewer) * (entr(fraction) + entr(1 - fraction))),
            chemical_potential=level,
            error=max(empty.error, full.error),
        )

    def _fill_warm(self, states: float, mu: float, trusted: bool) -> Filled | None:
        """P and W at a temperature, by sweeps until a first-order step in mu is enough.

        None if no mu is found; or, unless the first mu is `trusted`, once a sweep cannot see it.
        """
        low, high, slack = -np.inf, np.inf, 0.4 * self._tolerance * np.sqrt(states)
        for _ in range(_MOST_SWEEPS):
            sweep = self._sweep(states, mu)
            excess, fit = sweep.states() - states, sweep.error(0)
            allowed = max(slack, fit, 10 * sweep.rounding, 1e-12 * self._dimension)
            shift = sweep.shift_for(states)
            error = np.inf if shift is None else sweep.error(shift)
            if abs(excess) <= fit and abs(shift or 0) > 0.1 * self._kT:
                error = np.inf  # in a gap, the noise of the count would move mu about
            if shift is not None and error <= min(2 * allowed, fit + abs(excess)):
                return sweep.filled(shift, error / np.sqrt(states), thermal=True)
            if abs(excess) <= allowed:
                return sweep.filled(0.0, (fit + abs(excess)) / np.sqrt(states), thermal=True)
            if shift is None and not trusted:
                return None
            low, high = (low, mu) if excess > 0 else (mu, high)
            mu += -np.sign(excess) * 4 * self._kT if shift is None else shift
            if not low < mu < high:
                mu = (low + high) / 2
            del sweep
        return None
