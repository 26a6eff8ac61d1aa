"""The complementary subspace strategy with two levels of Chebyshev filtering."""

from __future__ import annotations

import numpy as np

from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.solvers import options
from kspy.solvers.cs2cf.complement import TopStates
from kspy.solvers.cs2cf.filtering import CheFsi
from kspy.solvers.cs2cf.lobpcg import Lobpcg
from kspy.solvers.subspace.assessment import LEAST_GAP, Assessment, Problem
from kspy.solvers.subspace.solver import SubspaceSolver
from kspy.solvers.subspace.space import Subspace, diagonalise


class TwoLevels(CheFsi):
    """Plain CheFSI for the first steps, and then no diagonalisation of the subspace.

    The filter takes each column for a state with a level. Plain steps therefore come back
    whenever the columns have mixed too much for that, and when the subspace must grow.
    """

    def __init__(self, top: TopStates, plain_steps: int, max_degree: int, max_rounds: int) -> None:
        super().__init__(max_degree, max_rounds)
        self._top, self._plain_steps = top, plain_steps

    def analyse(self, problem: Problem, vectors: Matrix, last: Assessment | None) -> Subspace:
        self.work["steps"] += last is None
        images, precision = problem.operator.apply(vectors), problem.operator.precision
        projected = dense.symmetric_inner(vectors, images).mirror()
        plain = self.work["steps"] <= self._plain_steps or (last is not None and last.crowded)
        if not plain and self._nearly_diagonal(problem, projected):
            residuals = dense.product(vectors, projected, factor=-1, into=images.copy())
            space = self._top.split(problem, projected, vectors, residuals.astype(precision))
            if space is not None:
                self.work["complementary"] += 1
                return space
        self.work["diagonalisations"] += 1
        self._top.forget()
        return diagonalise(projected, vectors, images, precision)

    def _nearly_diagonal(self, problem: Problem, projected: Matrix) -> bool:
        """Whether each filled column of Y^T H Y couples weakly against its gap to the floor."""
        if self._outside is None or np.isinf(self._outside.floor):
            return False
        levels = projected.diagonal()
        mixing = projected.copy().shift(-levels).column_norms()
        gaps = np.maximum(self._outside.floor - levels, LEAST_GAP)
        angles = (mixing / gaps)[: problem.filled]
        return bool(np.mean(angles**2) < 0.1**2 and angles.max() < 0.5)


class Cs2cf(SubspaceSolver):
    """CS2CF of Banerjee, Lin, Suryanarayana, Yang and Pask."""

    name = "cs2cf"

    def __init__(
        self,
        top_states: str = "chebyshev",
        plain_steps: int = 3,
        max_degree: int = 60,
        single_precision: bool = True,
        max_rounds: int = 200,
    ) -> None:
        limits = options.count("max_degree", max_degree), options.count("max_rounds", max_rounds)
        lobpcg = options.choice("top_states", top_states, ["chebyshev", "lobpcg"]) == "lobpcg"
        top = TopStates(Lobpcg(limits[1]) if lobpcg else CheFsi(*limits))
        iteration = TwoLevels(top, options.count("plain_steps", plain_steps), *limits)
        super().__init__(iteration, single_precision, reduce=True)
