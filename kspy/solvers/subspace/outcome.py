"""A subspace that seems to have converged, and the check that it holds the whole thermal window."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from kspy.linalg.dense import Matrix
from kspy.solvers.occupations import DEGENERATE
from kspy.solvers.subspace.assessment import LEAST_GAP, Assessment
from kspy.solvers.subspace.certificate import lies_above, lowest_outside
from kspy.solvers.subspace.lanczos import Outside
from kspy.solvers.subspace.space import Subspace, orthonormalise

log = logging.getLogger(__name__)

#: Errors are residuals over the gap to the floor, of which Lanczos gives an upper bound. So much
#: of that gap must be proved.
PROVED_GAP = 0.75


@dataclass(frozen=True)
class Flaw:
    """Where an iteration goes on from, when its outcome has failed the check."""

    #: Orthonormal vectors: the old ones, and the states that were missed.
    vectors: Matrix
    outside: Outside
    #: Whether the states that matter have changed. If not, only the gap was smaller than thought.
    crowded: bool


@dataclass(frozen=True)
class Outcome:
    """A subspace whose error is right if Lanczos has seen the true ends of the spectrum."""

    space: Subspace
    assessment: Assessment
    error: float
    #: False if the vectors have been improved, across a gap, since their levels were found.
    ritz: bool = True

    @property
    def full(self) -> int:
        """How many of the first states can only be full, since they are no Ritz vectors."""
        return self.space.unresolved if self.ritz else self.space.size

    def flaw(self, window_top: float, tolerance: float) -> Flaw | None:
        """The flaw in this outcome; None if it provably holds every state below `window_top`.

        Its error must then be within the tolerance too, for the gap that is proved.

        No residual shows a state that has come down from above without mixing with the subspace.
        """
        verdict, vectors = self.assessment, self.space.vectors
        operator, last_filled = verdict.problem.operator, verdict.last_filled
        if not self._unresolved_are_full():
            return Flaw(vectors, verdict.outside, crowded=True)
        gap = verdict.outside.floor - last_filled
        level = max(window_top, last_filled + PROVED_GAP * gap)
        # A spare state above the floor counts as outside: its residual pushes the floor down.
        held = self.space.weighted(1.0 * (self.space.levels < max(level, verdict.outside.floor)))
        if lies_above(operator, held, level):
            return None
        floor, states = lowest_outside(operator, held, level, last_filled)
        log.debug("The floor is at %.4f, where Lanczos saw %.4f", floor, verdict.outside.floor)
        lowest = states.vectors[:, :1].copy(operator.precision)
        outside = Outside(floor, verdict.outside.ceiling, lowest)
        if floor < window_top:
            missed = states.lowest(max(1, int(np.sum(states.levels < window_top + LEAST_GAP))))
            return Flaw(orthonormalise(vectors.beside(missed.vectors)), outside, crowded=True)
        if self.error * gap / (floor - last_filled) <= tolerance:
            return None
        return Flaw(vectors, outside, crowded=False)

    def susceptibility(self) -> float:
        """The error of P, in the tolerance's measure, for each hartree of error in H.

        It is the root mean square of 1 / (first level with room - filled level), which a
        smearing keeps below the steepest slope of its occupations.
        """
        problem = self.assessment.problem
        levels = np.sort(np.append(self.space.levels, self.assessment.outside.floor))
        gaps = levels[int(problem.states)] - levels[: problem.filled]
        width = problem.kT / problem.smearing.delta(np.zeros(1))[0]
        return float(np.sqrt(np.mean(np.maximum(gaps, max(width, DEGENERATE)) ** -2)))

    def _unresolved_are_full(self) -> bool:
        """Whether the states that were never told apart all lie below the thermal window."""
        problem, potential = self.assessment.problem, self.assessment.chemical_potential
        if not self.space.unresolved or potential is None:
            return True
        depth = problem.kT * problem.smearing.reach(problem.tolerance)
        bottom = potential - max(depth, 0.4 * LEAST_GAP)
        halfway = (self.space.levels[self.space.unresolved - 1] + potential) / 2
        return self.space.unresolved_lie_below(min(bottom, halfway))
