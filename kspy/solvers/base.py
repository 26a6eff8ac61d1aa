"""What every solver is given, and what it hands back."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.spread import Saved
from kspy.solvers.smearing import FERMI_DIRAC, SMEARINGS, Smearing

if TYPE_CHECKING:
    from kspy.solvers.occupations import Filling

log = logging.getLogger(__name__)


class SolverError(RuntimeError):
    """A solver cannot solve the problem to its tolerance. The message names the cause."""


#: The message of the solvers that cannot leave out dependent combinations of basis functions.
SINGULAR_OVERLAP = (
    "The overlap matrix is not positive definite. If the basis is nearly linearly dependent, use "
    "a smaller one, or the solver diag, which can drop functions."
)


def require_finite(matrix: BlockMatrix, name: str) -> None:
    """Raise SolverError if the matrix, which the message calls `name`, holds NaN or infinity."""
    if not np.isfinite(matrix.largest()):
        raise SolverError(f"The {name} is not finite: it holds NaN or infinity.")


@dataclass(frozen=True)
class Solution:
    """One spin channel's answer, with occupations f between 0 and 1."""

    #: P on the pattern of S, with Tr(PS) = states.
    density: BlockMatrix
    #: The band energy Tr(PH).
    band_energy: float
    #: The free energy is band_energy - kT entropy. With Fermi-Dirac occupations, the entropy is
    #: -sum of f ln f + (1 - f) ln(1 - f).
    entropy: float
    #: The chemical potential mu, in hartree; None if the solver cannot give it.
    chemical_potential: float | None
    #: The solver's estimate of its own error, in the measure of `Solver.solve`'s tolerance.
    error: float = 0.0
    #: Whether an option, such as a fixed number of poles, keeps the error above the tolerance.
    #: The user has then asked for that, and is told its size in the solver's notes.
    limited_by_option: bool = False

    def meets(self, tolerance: float) -> bool:
        """Whether the error is within a tolerance, or as small as the user's options allow."""
        return self.error <= tolerance or self.limited_by_option


class Solver(ABC):
    """Finds the density matrix of one spin channel, and remembers what makes the next one cheap.

    Options are keyword arguments of the constructor, each with a default.
    """

    name: ClassVar[str]
    #: An SCF asks for this multiple of its last residual as the tolerance, so that the solver's
    #: error never steers the mixer.
    residual_share: ClassVar[float] = 0.03
    #: The names of the smearings that it can fill the states with, and the one that it is to use.
    smearings: ClassVar[tuple[str, ...]] = (FERMI_DIRAC.name,)
    smearing: Smearing = FERMI_DIRAC
    #: Whether under MPI it takes matrices of which each rank holds only a share, not whole ones.
    takes_shares: ClassVar[bool] = False

    def __init__(self) -> None:
        #: What the user must know about how the answer was reached; it goes to log and results.
        self.notes: list[str] = []

    def use_smearing(self, name: str) -> None:
        """Choose the smearing, before the first `solve`. Raises ValueError if it cannot be done."""
        if name not in self.smearings:
            raise ValueError(
                f"The solver {self.name} cannot do {name} smearing. Use "
                f"{' or '.join(self.smearings)}, or one of the solvers diag, cs2cf, omm and ucg."
            )
        self.smearing = SMEARINGS[name]

    def note(self, message: str | None) -> None:
        """Add to `notes`, unless there is nothing new to say."""
        if message and message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str | None) -> None:
        """`note` something that limits the accuracy, and log it as a warning."""
        if message and message not in self.notes:
            log.warning("%s", message)
        self.note(message)

    def note_unused(self, reason: str, **given: object) -> None:
        """Say that those options which are not None have no effect. `reason` ends the sentence."""
        for option, value in given.items():
            if value is not None:
                self.note(f"The option {option} of {self.name} has no effect {reason}.")

    @abstractmethod
    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        """Start a geometry. The dimension stays the same; the pattern may change."""

    @abstractmethod
    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        """Fill `states` (> 0) states of H, which has the pattern of S, at temperature kT.

        `tolerance` bounds the error of P in an orthonormal basis, as a root mean square over
        the filled states: |S^1/2 dP S^1/2|_F / sqrt(states).
        """

    def solve_provisionally(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        """Solve for one step of an SCF, perhaps leaving the costly checks to `confirm`."""
        return self.solve(hamiltonian, states, kT, tolerance)

    def allow_slack(self, slack: float) -> None:  # noqa: B027
        """Say that the energy's gradient is anyway left at this size, in hartree for each state.

        A solver that truncates may then leave P a like error, if P still follows changes of H
        within the tolerance. It sets `limited_by_option`, and leaves a note.
        """

    def confirm(self, tolerance: float) -> bool:
        """Whether the last provisional solution stands, within a tolerance that it seems to meet.

        An SCF asks before it counts a step as converged. If not, it goes on to another step.
        """
        return True

    @abstractmethod
    def energy_density(self) -> BlockMatrix:
        """The energy-weighted density matrix W of the last `solve`, with Tr(WS) = Tr(PH).

        It is asked for once per geometry, and in an adaptive basis for each refinement.
        """

    def save(self) -> Saved:
        """The warm start, for a checkpoint. A large array may be a `Spread` over the ranks."""
        return {}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Take up what `save` gave, before the first `set_overlap`."""


@dataclass(frozen=True)
class Survey:
    """The levels that a solver has found, before their occupations are known."""

    levels: np.ndarray
    #: How many of the first levels are taken as full. They were not told apart, so are rough.
    full: int = 0
    #: The lowest level that is not among `levels`; infinite if there is none.
    floor: float = np.inf
    #: Whether these are all the levels and exact, whatever number of states was asked for.
    exact: bool = False

    def with_floor(self) -> np.ndarray:
        """The levels, followed by the floor if there is one."""
        return np.append(self.levels, self.floor) if np.isfinite(self.floor) else self.levels


class LevelSolver(Solver):
    """A solver that finds levels, so that several can be filled to one chemical potential.

    These take complex Hermitian matrices too. `survey` and `occupy` are the two halves of `solve`.
    """

    @abstractmethod
    def survey(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, *, prove: bool
    ) -> Survey:
        """Find the states that `solve`, or without `prove` `solve_provisionally`, would fill."""

    def serves(self, states: float) -> bool:
        """Whether the last survey would meet its tolerance for this number of states too."""
        return True

    @abstractmethod
    def occupy(self, filling: Filling) -> Solution:
        """P for these occupations of the surveyed levels that are not taken as full."""

    def confirm_above(self, level: float, tolerance: float) -> bool:
        """Whether `confirm` holds, and no state outside the survey lies below `level`."""
        return True

    def start_near(self, other: LevelSolver, phases: np.ndarray) -> None:
        """Start from the states of a like solver's last survey, with a phase for each function."""
