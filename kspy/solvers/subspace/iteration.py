"""The loop that every subspace method runs: look, resize, improve."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable

import numpy as np

from kspy.linalg.dense import Matrix
from kspy.solvers.base import SolverError
from kspy.solvers.subspace.assessment import LEAST_GAP, Assessment, Problem
from kspy.solvers.subspace.lanczos import Outside, look_outside
from kspy.solvers.subspace.outcome import Outcome
from kspy.solvers.subspace.space import Subspace, orthonormalise, project_out, rayleigh_ritz

log = logging.getLogger(__name__)

_ROUNDS_BETWEEN_LOOKS = 15


class Iteration(ABC):
    """Refines a subspace in rounds. A method says how one round improves it."""

    def __init__(self, max_rounds: int) -> None:
        self.max_rounds = max_rounds
        #: What has been done so far, such as rounds and line searches.
        self.work: Counter[str] = Counter()
        self._outside: Outside | None = None

    def analyse(self, problem: Problem, vectors: Matrix, last: Assessment | None) -> Subspace:
        """The vectors with their levels and residuals.

        They must be rotated to Ritz vectors if the last round was not sound.
        """
        return rayleigh_ritz(problem.operator, vectors)

    @abstractmethod
    def improve(self, space: Subspace, assessment: Assessment) -> tuple[Matrix, float]:
        """Better orthonormal vectors; and their error, or infinity if it must be measured."""

    def converge(
        self,
        problem: Problem,
        vectors: Matrix | None,
        first_guess: Callable[[], Matrix],
        prove: bool = False,
    ) -> Outcome:
        """Refine orthonormal vectors, or `first_guess` if there are none or they mislead.

        With `prove`, go on until it is proved that no state of the thermal window is missing.
        """
        warm = vectors is not None and vectors.shape[1] >= problem.filled
        vectors = vectors if vectors and warm else first_guess()
        verdict, may_grow, singly_added = None, True, 0
        for attempt in range(self.max_rounds):
            if verdict and attempt % _ROUNDS_BETWEEN_LOOKS == 0:
                verdict.crowded = True  # so slow that Ritz vectors and a new floor are worthwhile
            space = self.analyse(problem, vectors, verdict)
            space, verdict = self._assess(problem, space, verdict)
            log.debug(
                "%s: %d states, error %.1e of %.1e, %d unsettled, floor %.4f for %.4f",
                type(self).__name__, space.size, verdict.error, problem.tolerance,
                verdict.unsettled.sum(), verdict.outside.floor, verdict.reach,
            )  # fmt: skip
            if verdict.sound and verdict.error <= problem.tolerance:
                outcome = Outcome(space, verdict, verdict.error)
            elif verdict.crowded and space.unresolved:
                continue  # only Ritz vectors show what is missing
            elif warm and _misses_a_filled_state(verdict):
                vectors, warm = first_guess(), False
                continue
            elif may_grow and (missing := _missing_states(space, verdict)):
                if missing == 1:  # Lanczos shows one state at a time, however many there are
                    missing = max(1, singly_added // 2)
                    singly_added += missing
                vectors, may_grow = _grown(space.vectors, verdict, missing), False
                continue
            else:
                self.work["rounds"] += 1
                (vectors, error), may_grow, warm = self.improve(space, verdict), True, False
                if not error <= problem.tolerance:
                    continue
                improved = Subspace(vectors, space.levels, space.residuals)
                outcome = Outcome(improved, verdict, error, ritz=False)
            if not (prove and (flaw := outcome.flaw(verdict.reach, problem.tolerance))):
                return outcome
            self.work["repairs"] += 1
            vectors, self._outside, warm = flaw.vectors, flaw.outside, False
            verdict.crowded = flaw.crowded
        assert verdict is not None
        cause = "a state that it should hold stays outside" if verdict.crowded else "it stalled"
        raise SolverError(
            f"The subspace did not converge in {self.max_rounds} rounds: {cause}, with an error of "
            f"{verdict.error:.1e} for a tolerance of {problem.tolerance:.1e}. Raise the option "
            "max_rounds, or use the solver diag."
        )

    def _assess(
        self, problem: Problem, space: Subspace, last: Assessment | None
    ) -> tuple[Subspace, Assessment]:
        """The subspace, cut to the states worth keeping, and its assessment."""
        # Small corrections to the right states hardly move the spectrum outside them.
        if self._outside is None or last is None or last.crowded or last.error > 0.1:
            level = problem.last_filled(space.levels)
            self.work["searches"] += 1
            seed = 100 + self.work["searches"]
            self._outside = look_outside(
                problem.operator, space.vectors, level, self._outside, seed
            )
        verdict = Assessment(problem, space, self._outside)
        keep = _states_worth_keeping(space, verdict)
        if keep < space.size:
            floor = min(self._outside.floor, space.levels[keep])
            ceiling = max(np.nan_to_num(self._outside.ceiling, posinf=-np.inf), space.levels[-1])
            vector = space.vectors[:, keep : keep + 1].copy(problem.operator.precision)
            self._outside, space = Outside(floor, ceiling, vector), space.lowest(keep)
            verdict = Assessment(problem, space, self._outside)
        return space, verdict


def spare_states(size: int) -> int:
    """How many states to hold beyond those that matter, so that these see a gap."""
    return max(4, size // 25)


def _grown(vectors: Matrix, verdict: Assessment, count: int) -> Matrix:
    """The vectors with `count` more: the state at the floor, and damped random ones."""
    (rows, size), operator, outside = vectors.shape, verdict.problem.operator, verdict.outside
    if size + count >= rows:
        return Matrix.identity(rows, operator.dtype)
    assert outside.vector
    inside = vectors.astype(operator.precision)
    extra = project_out(inside, Matrix.random((rows, count), size, operator.precision))
    for root in np.linspace(outside.ceiling, outside.floor, 16)[:-1] if count > 1 else ():
        extra = project_out(inside, operator.apply(extra).add(extra, -root))
        extra.scale(1 / np.maximum(extra.column_norms(), 1e-30))
    extra[:, :1] = outside.vector
    return orthonormalise(vectors.beside(extra))


def _misses_a_filled_state(verdict: Assessment) -> bool:
    """Whether a lower state lies outside, to which the residuals are too small to lead."""
    return verdict.outside.floor < verdict.last_filled - verdict.residuals.max() - LEAST_GAP


def _missing_states(space: Subspace, verdict: Assessment) -> int:
    """How many states to add to the subspace, so that it holds the thermal window."""
    if not verdict.crowded:
        return 0
    if space.levels[-1] < verdict.reach:  # Ritz values are upper bounds, so there are more
        return 2 * spare_states(space.size)
    return int(verdict.outside.floor < space.levels[-1] - verdict.residuals[-1])


def _states_worth_keeping(space: Subspace, verdict: Assessment) -> int:
    """How many of the lowest states to keep: the thermal window's, and spares unless gapped."""
    if space.unresolved or verdict.crowded or np.isinf(verdict.outside.floor):
        return space.size
    lowered = space.levels - verdict.residuals
    needed = int(np.flatnonzero(lowered < verdict.reach + LEAST_GAP / 2)[-1]) + 1
    if needed == verdict.problem.states:  # an insulator
        return needed
    spare = spare_states(needed)
    return needed + spare if space.size > needed + 3 * spare else space.size
