"""Chebyshev-filtered subspace iteration, which serves at both of CS2CF's levels."""

from __future__ import annotations

import numpy as np

from kspy.linalg.dense import Matrix
from kspy.solvers.subspace.assessment import Assessment
from kspy.solvers.subspace.iteration import Iteration
from kspy.solvers.subspace.space import Subspace, project_out

_LONGEST = 30.0  # a longer correction means that columns are falling onto the same low states
_LEAST_GAIN = 3.0  # up to which a filter is too short to count on more than its bound


class CheFsi(Iteration):
    """Chebyshev-filtered subspace iteration, with one filter in each round.

    Each state gets the degree that its own error calls for.
    """

    def __init__(self, max_degree: int, max_rounds: int) -> None:
        super().__init__(max_rounds)
        self._max_degree = max_degree

    def improve(self, space: Subspace, assessment: Assessment) -> tuple[Matrix, float]:
        outside, levels = assessment.outside, space.levels
        # A rough column may hold so much of the highest state that Lanczos has not seen it.
        top = (
            max(outside.ceiling, np.max(levels + assessment.residuals))
            + 0.01 * assessment.typical_gap
        )
        floor = outside.floor
        if assessment.crowded:  # it is then too low to say where the unwanted states begin
            floor = max(floor, min(levels.max(), (9 * assessment.reach + top) / 10))
        bottoms = np.maximum(floor, levels + 0.005 * (top - levels))
        rates = np.arccosh(1 + 2 * (bottoms - levels) / (top - bottoms))
        degrees = np.minimum(_degrees(assessment, rates), self._max_degree)
        self.work["filtered columns"] += int(np.sum(np.maximum(degrees - 1, 0)))
        return space.corrected(chebyshev_filter(space, assessment, bottoms, top, degrees)), np.inf


def _degrees(assessment: Assessment, rates: np.ndarray) -> np.ndarray:
    """Each state's degree m: a filter divides its residual by at least cosh(m rate).

    A residual is spread over the spectrum, where a long polynomial's mean square is 1/2. So it
    falls by sqrt(2) more, and if it does not, another round follows.
    """
    problem = assessment.problem
    # The sum of the degrees is least when each state is left a squared error of 1 / rate.
    weights = np.where(assessment.errors > 0.1 * problem.tolerance, 1 / rates, 0) + 1e-300
    allowed = 0.9 * problem.tolerance * np.sqrt(problem.states * weights / weights.sum())
    gains = assessment.errors / np.maximum(allowed, 0.1 * problem.tolerance)
    gains = np.maximum(gains / np.sqrt(2), np.minimum(gains, _LEAST_GAIN))
    near_limit = assessment.residuals > 0.7 * assessment.limits
    gains = np.maximum(gains, near_limit * 3 * assessment.residuals / (assessment.limits + 1e-300))
    most = 1e-3 / np.finfo(problem.operator.precision).eps if assessment.sound else 100
    return np.ceil(np.arccosh(np.clip(gains, 1, most)) / rates).astype(int)


def chebyshev_filter(
    space: Subspace, assessment: Assessment, bottoms: np.ndarray, top: float, degrees: np.ndarray
) -> Matrix:
    """p(H) y / p(e) - y for each state, where p is the Chebyshev polynomial on [bottom, top].

    The recurrence runs on this difference z, driven by the residual r, so that rounding errors are
    relative to the correction and not to the state. With A the operator mapped onto [-1, 1], t the
    mapped level and s_j = T_(j-1)(t) / T_j(t):

        z_(j+1) = 2 s_(j+1) (A z_j + r / half width) - s_j s_(j+1) z_(j-1)
    """
    operator, error = assessment.problem.operator, assessment.error
    centres, halves = (top + bottoms) / 2, (top - bottoms) / 2
    mapped = (space.levels - centres) / halves
    # Deep states grow fastest. Projecting them out leaves their errors behind, so it must be done
    # the more often, the larger those are.
    deepest = np.arccosh(np.max((centres - space.levels.min()) / halves))
    interval = max(1, int(np.log(min(1e4, 0.003 / max(error, 1e-4) ** 2)) / deepest))
    vectors = space.vectors.astype(operator.precision)
    # A column cannot stop while others on both sides of it go on.
    rising, falling = np.maximum.accumulate(degrees), np.maximum.accumulate(degrees[::-1])[::-1]
    degrees = np.minimum(rising, falling)
    ratios = 1 / mapped
    current = space.residuals.copy().scale((degrees > 0) * ratios / halves)
    previous = Matrix.zeros(current.shape, current.dtype)
    for degree in range(1, degrees.max()):
        running = np.flatnonzero(degrees > degree)
        span = slice(running[0], running[-1] + 1)
        now, before = current[:, span], previous[:, span]
        if degree % interval == 0:
            project_out(vectors, now)
            if interval > 1:
                project_out(vectors, before)
        if degree % 2 == 0 and now.column_norms().max() > _LONGEST:
            break
        following = 1 / (2 * mapped - ratios)
        after = operator.apply(now).add(space.residuals[:, span]).add(now, -centres[span])
        after.scale((2 * following / halves)[span]).add(before, -(ratios * following)[span])
        previous[:, span], current[:, span], ratios = now, after, following
    return current
