"""The interface of the tasks that move the atoms: dynamics and relaxation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

from ase import Atoms

from kspy.grid.mesh import Shape
from kspy.output.frame import Frame
from kspy.scf.engine import Guess
from kspy.system.kpoints import Combination

#: Each step's observables, and its `time`.
Rows = Sequence[dict[str, float]]


class Evaluate(Protocol):
    def __call__(
        self,
        atoms: Atoms,
        mesh: Shape | None = None,
        cutoff: float | None = None,
        kpoint_supercell: Combination | None = None,
    ) -> Frame:
        """Solve for the electrons, and give a frame of step 0 without velocities.

        The rest are the parts of `Grids`. One that is not given stays, and the frame records none.
        """


class IonicStepper(ABC):
    """Makes each frame from the ones before, and from nothing else.

    A restart, which has only the trajectory, therefore takes the same steps as an unbroken run.
    """

    #: How the engine should guess the electrons of the next geometry.
    guess: Guess
    #: The observables that results.json lists for each step.
    reported: ClassVar[tuple[str, ...]]
    #: Whether a restart must `replay` every earlier frame, as to rebuild an optimiser's Hessian.
    replays_frames: ClassVar[bool] = False

    def __init__(self, atoms: Atoms, last_step: int) -> None:
        self.atoms = atoms.copy()
        self.last_step = last_step
        #: The values that the stepper chose for keys that are `auto`, by dotted key.
        self.choices: dict[str, Any] = {}

    @abstractmethod
    def start(self, evaluate: Evaluate) -> Frame:
        """The frame of step 0, at the input's geometry."""

    @abstractmethod
    def advance(self, frame: Frame, evaluate: Evaluate) -> Frame:
        """The frame after this one."""

    def restored(self, frame: Frame) -> Frame:
        """A stored frame, with any observables that its file has no place for."""
        return frame

    def judged(self, frame: Frame) -> Frame:
        """A frame whose forces have changed, with the observables that decide if it is the last."""
        return frame

    def replay(self, frame: Frame) -> None:  # noqa: B027
        """Update the stepper's state from a stored frame, as `advance` did in the earlier run."""

    def finished(self, frame: Frame) -> bool:
        """Whether the run ends with this frame."""
        return frame.step >= self.last_step

    def conclude(self, frame: Frame, rows: Rows) -> None:  # noqa: B027
        """Judge the finished run: warn, or raise ConvergenceError if its aim was missed."""

    @abstractmethod
    def progress(self, rows: Rows) -> tuple[str, str]:
        """Two texts on the latest step: one for its line of the log, and one for the bar too."""

    @abstractmethod
    def results(self, rows: Rows) -> dict[str, Any]:
        """The task's keys of results.json."""
