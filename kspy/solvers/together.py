"""Several problems H c = e S c, such as those of k-points, filled up to one chemical potential.

An iterative solver finds only the states that it is told to fill, and their number is known only
once all levels are. So each surveys a guessed count of states, the counts are made anew from the
levels found, and a solver whose count has moved beyond what it holds surveys again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.world import alone, world
from kspy.solvers.base import LevelSolver, Solution, SolverError, Survey
from kspy.solvers.occupations import Filling, fill_together, require_room
from kspy.solvers.smearing import SMEARINGS, Gaussian, Smearing

Item = TypeVar("Item")

_ROUNDS = 40
_FIRST_TOLERANCE = 1e-3  # of the survey that only finds the first counts
_FEWEST = 0.5  # states that a solver is asked for, even if all of its own are empty


def over_ranks(action: Callable[[], list[Item]]) -> list[Item]:
    """Let each rank act alone, and join their lists. All get a SolverError that one has met."""
    outcome: list[Item] | SolverError
    try:
        with alone():
            outcome = action()
    except SolverError as error:
        outcome = error
    joined: list[Item] = []
    for part in world().allgather(outcome):
        if isinstance(part, SolverError):
            raise part
        joined += part
    return joined


class Together:
    """Fills several problems, each with its own solver, up to one chemical potential.

    If the problems are `shared_out` among the ranks, the lists here hold only this rank's.
    """

    def __init__(
        self,
        solvers: Sequence[LevelSolver],
        weights: np.ndarray,
        smearing: Smearing,
        *,
        shared_out: bool,
    ) -> None:
        """`weights` say how much a state of each problem counts, as a k-point's weight does."""
        self.solvers, self._smearing, self._shared_out = solvers, smearing, shared_out
        parts = world().allgather(weights) if shared_out else [weights]
        first = sum(map(len, parts[: world().rank * shared_out]))
        self._weights, self._mine = np.concatenate(parts), slice(first, first + len(solvers))
        # The counts come from occupations that fall steadily and reach as far as the true ones.
        self._steady = SMEARINGS[Gaussian.name] if isinstance(smearing, Gaussian) else smearing
        for solver in solvers:
            solver.use_smearing(self._steady.name)
        #: How many states each problem held after the last `fill`; empty before the first.
        self.state_counts = np.zeros(0)
        #: Called with a solver's index before its first survey, so that it can be given a start.
        self.first_start: Callable[[int], None] = lambda index: None
        self.chemical_potential: float | None = None

    def _each(self, action: Callable[[int], Item]) -> list[Item]:
        """Act for each of this rank's solvers, and return the results of all ranks'."""

        def mine() -> list[Item]:
            return [action(index) for index in range(len(self.solvers))]

        return over_ranks(mine) if self._shared_out else mine()

    def fill(
        self,
        hamiltonian: Callable[[int], BlockMatrix],
        states: float,
        kT: float,
        tolerance: float,
        take: Callable[[int, Solution], None],
        *,
        prove: bool,
    ) -> None:
        """Fill `states`, as a weighted sum. Each solution is handed to `take`, with its index."""
        self._kT, known = kT, dict[int, Survey]()

        def survey(index: int) -> Survey:
            solver, count = self.solvers[index], max(_FEWEST, float(counts[self._mine][index]))
            if cold:
                self.first_start(index)
                return solver.survey(hamiltonian(index), count, kT, loose, prove=False)
            if index not in known or not solver.serves(count):
                known[index] = solver.survey(hamiltonian(index), count, kT, tolerance, prove=prove)
            return known[index]

        loose = max(tolerance, _FIRST_TOLERANCE)
        cold = not len(self.state_counts)
        counts = (
            np.full(len(self._weights), states / self._weights.sum()) if cold else self.state_counts
        )
        for _ in range(_ROUNDS):
            surveys, last = self._each(survey), counts
            counts = self._count_states(surveys, states, tolerance)
            exact = all(own.exact for own in surveys)
            if exact or (not cold and np.abs(counts - last).max() <= 0.1 * tolerance):
                break
            cold = False
        else:
            raise SolverError(
                "The electrons could not be shared out between the k-points. Use the solver diag, "
                "or a higher temperature."
            )
        self.state_counts, fillings = counts, self._fillings(surveys, states)[self._mine]
        self._each(lambda index: take(index, self.solvers[index].occupy(fillings[index])))

    def _count_states(self, surveys: list[Survey], states: float, tolerance: float) -> np.ndarray:
        """How many states each problem fills, with the lowest level that it lacks counted in."""
        levels = [own.with_floor() for own in surveys]
        room = float(self._weights @ [len(own) for own in levels])
        if all(np.isinf(own.floor) for own in surveys):
            require_room(states / self._weights.sum(), room / self._weights.sum())
        fillings = fill_together(levels, min(states, room), self._kT, self._steady, self._weights)
        self.chemical_potential = fillings[0].chemical_potential
        counts = np.array([filling.occupations.sum() for filling in fillings])
        return np.where(np.abs(counts - counts.round()) < 0.1 * tolerance, counts.round(), counts)

    def _fillings(self, surveys: list[Survey], states: float) -> list[Filling]:
        """The occupations of the levels that were told apart; the others are full."""
        levels = [own.levels[own.full :] for own in surveys]
        left = states - float(self._weights @ [own.full for own in surveys])
        left = min(left, float(self._weights @ [len(own) for own in levels]))
        if left <= 1e-14 * states:
            return [Filling(0 * own, self.chemical_potential, 0 * own) for own in levels]
        fillings = fill_together(levels, left, self._kT, self._smearing, self._weights)
        if self._smearing is not self._steady or all(own.exact for own in surveys):
            self.chemical_potential = fillings[0].chemical_potential or self.chemical_potential
        return [Filling(f.occupations, self.chemical_potential, f.entropies) for f in fillings]

    def confirm(self, tolerance: float) -> bool:
        """Whether each solver proves that it lacks no state that would hold electrons."""
        level = -np.inf
        if self.chemical_potential is not None:
            level = self.chemical_potential + self._kT * self._steady.reach(tolerance)
        return all(self._each(lambda index: self.solvers[index].confirm_above(level, tolerance)))
