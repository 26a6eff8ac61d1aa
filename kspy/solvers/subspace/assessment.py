"""How far a subspace is from giving the right density matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kspy.solvers.occupations import DEGENERATE, fill
from kspy.solvers.smearing import Smearing
from kspy.solvers.subspace.lanczos import Outside
from kspy.solvers.subspace.operators import Operator
from kspy.solvers.subspace.space import Subspace

#: States this close (in hartree) to the last filled one are kept in the subspace, since a
#: smaller gap at its edge would make any iteration crawl.
LEAST_GAP = 0.01
#: The subspace is sized for this tolerance from the start: adding states later costs more.
TIGHT = 1e-7
# The largest residual of an empty state, as a fraction of its height above the Fermi level. Up to
# this, it spoils neither the filled states nor their rate of convergence.
_SETTLED = 0.3


@dataclass(frozen=True)
class Problem:
    """A standard eigenproblem, the states to fill in it, and the tolerance for its P."""

    operator: Operator
    states: float
    kT: float
    tolerance: float
    smearing: Smearing

    @property
    def filled(self) -> int:
        """The number of states that hold electrons at zero temperature."""
        return int(np.ceil(self.states))

    def last_filled(self, levels: np.ndarray) -> float:
        """The highest of the levels that holds electrons at zero temperature."""
        return float(np.sort(levels)[self.filled - 1])

    def chemical_potential(self, levels: np.ndarray) -> float | None:
        levels = np.sort(levels[np.isfinite(levels)])
        return fill(levels, self.states, self.kT, self.smearing).chemical_potential

    def reach(self, levels: np.ndarray, potential: float | None) -> float:
        """The level below which every state must be in the subspace."""
        return self.window_top(self.last_filled(levels), potential, min(self.tolerance, TIGHT))

    def window_top(self, last_filled: float, potential: float | None, tolerance: float) -> float:
        """The top of the thermal window: above it, an occupation is under tolerance / 10."""
        edge = last_filled + LEAST_GAP
        if potential is None:
            return edge
        return max(edge, potential + self.kT * self.smearing.reach(tolerance / 10))


class Assessment:
    """Occupations, and a bound on the error that each state brings to P.

    A state with level e and residual r leans out of the true subspace by at most r / (floor - e),
    and its level is too high by at most r times that.
    """

    def __init__(self, problem: Problem, space: Subspace, outside: Outside) -> None:
        self.problem, self.outside = problem, outside
        levels, first = space.levels, space.unresolved
        self.occupations, self.entropy = np.arange(space.size) < first, 0.0
        if problem.states > first:
            filling = fill(levels[first:], problem.states - first, problem.kT, problem.smearing)
            self.occupations = np.append(np.ones(first), filling.occupations)
            self.entropy = filling.entropy
        self.occupations = self.occupations.astype(float)
        potential = problem.chemical_potential(np.append(levels, outside.floor))
        self.chemical_potential = potential
        self.last_filled = problem.last_filled(levels)
        self.reach = problem.reach(levels, potential)
        #: Whether a state that matters lies outside the subspace. An iteration that suspects so
        #: sets it too: the next round then has Ritz vectors and a new Lanczos run.
        self.crowded = outside.floor < self.reach
        #: The gap that a typical filled state sees.
        self.typical_gap = max(
            LEAST_GAP, float(np.median(max(outside.floor, self.reach) - levels[: problem.filled]))
        )

        self.residuals = space.residuals.column_norms()
        excess = np.maximum(self.residuals - problem.operator.noise, 0)
        leaning = excess / np.maximum(outside.floor - levels, excess + 1e-300)
        lowered = levels - excess * leaning
        if problem.kT > DEGENERATE and potential is not None:
            height = np.maximum(levels - potential, problem.kT)
            both = (np.stack([lowered, levels]) - potential) / problem.kT
            gain = np.ptp(problem.smearing.occupation(both), axis=0)
        else:
            height = levels - self.last_filled
            gain = 1.0 * ((lowered < self.last_filled + DEGENERATE) & (self.occupations == 0))
        #: Each state's error; the sum of their squares is |dP|_F^2.
        self.errors = np.sqrt(2) * (np.abs(self.occupations) + gain) * leaning + gain
        #: The residual that each state must come below, whatever its part of the error.
        self.limits = np.full(space.size, np.inf)
        if self.crowded:
            self.limits = self.residuals / 4
        empty = (self.occupations < 0.5) & (height > DEGENERATE)
        self.limits[empty] = np.minimum(self.limits, _SETTLED * height)[empty]
        self.limits += problem.operator.noise
        self.unsettled = self.residuals > self.limits
        self.error = self.error_with(self.residuals)

    def error_with(self, residuals: np.ndarray) -> float:
        """The error of P, in the tolerance's measure, once the residuals have fallen to these."""
        errors = self.errors * residuals / np.maximum(self.residuals, 1e-300)
        return float(np.sqrt(np.sum(errors**2) / self.problem.states))

    @property
    def sound(self) -> bool:
        """Whether the subspace holds the right states, so that `error` can be believed."""
        return not self.crowded and not self.unsettled.any()
