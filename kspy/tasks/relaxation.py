"""Relaxation of the atoms by ASE's quasi-Newton optimisers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from ase import Atoms, units
from ase.filters import Filter
from ase.optimize import BFGS, LBFGS
from ase.parallel import DummyMPI

from kspy.errors import ConvergenceError
from kspy.input.settings import Relaxation as RelaxationSettings
from kspy.output.frame import Frame
from kspy.output.results import series_results
from kspy.tasks.ionic_stepper import Evaluate, IonicStepper, Rows

#: Above this many atoms, diagonalising BFGS's Hessian in each step starts to cost.
_MOST_FOR_BFGS = 200


class Relaxation(IonicStepper):
    """Minimises the free energy, on the mesh of the first geometry."""

    guess = "previous"
    replays_frames = True
    reported: ClassVar[tuple[str, ...]] = (
        "potential_energy",
        "max_force",
        "step_seconds",
        "scf_iterations",
    )

    def __init__(self, atoms: Atoms, settings: RelaxationSettings) -> None:
        super().__init__(atoms, settings.max_steps)
        self._settings = settings
        #: What the optimiser moves: the atoms, or a filter that adds the cell's strain to them.
        self._coordinates: Any = self._degrees_of_freedom()
        name = settings.optimizer
        if name == "auto":
            name = "bfgs" if len(atoms) <= _MOST_FOR_BFGS else "lbfgs"
        self.choices["relax.optimizer"] = name
        self._optimiser = self._new_optimiser()

    def _degrees_of_freedom(self) -> Atoms | Filter:
        return self.atoms

    def _new_optimiser(self) -> Any:
        optimiser: Any = {"bfgs": BFGS, "lbfgs": LBFGS}[self.choices["relax.optimizer"]]
        return optimiser(self._coordinates, logfile=None, comm=DummyMPI())

    def start(self, evaluate: Evaluate) -> Frame:
        return self._with_criteria(evaluate(self.atoms), 0)

    def judged(self, frame: Frame) -> Frame:
        return self._with_criteria(frame, frame.step)

    def replay(self, frame: Frame) -> None:
        frame.impose(self.atoms)
        self._optimiser.step()

    def advance(self, frame: Frame, evaluate: Evaluate) -> Frame:
        self.replay(frame)
        return self._with_criteria(evaluate(self.atoms), frame.step + 1)

    def _with_criteria(self, frame: Frame, step: int) -> Frame:
        """The frame with its step, and the observables that decide whether it is relaxed."""
        frame.impose(self.atoms)
        largest = float(np.linalg.norm(self._coordinates.get_forces(), axis=1).max())
        observables = {**frame.observables, "max_force": largest}
        return replace(frame, step=step, time=float(step), observables=observables)

    def _unmet_criterion(self, observables: Mapping[str, float]) -> str | None:
        """The criterion that a step misses, in words; None if it is relaxed."""
        largest, fmax = observables["max_force"], self._settings.fmax
        if largest < fmax:
            return None
        return f"the largest force is {largest:.2g} eV/Ang and relax.fmax is {fmax:.2g}"

    def finished(self, frame: Frame) -> bool:
        return self._unmet_criterion(frame.observables) is None or super().finished(frame)

    def conclude(self, frame: Frame, rows: Rows) -> None:
        if unmet := self._unmet_criterion(frame.observables):
            raise ConvergenceError(
                f"The relaxation did not converge in {frame.step} steps: {unmet}. Raise "
                "relax.max_steps and run again with --restart. If the force has stopped falling, "
                "raise the cutoff."
            )

    def progress(self, rows: Rows) -> tuple[str, str]:
        return (
            f"free energy {rows[-1]['potential_energy'] / units.Hartree:.8f} hartree",
            f"largest force {rows[-1]['max_force']:.4f} eV/Ang",
        )

    def results(self, rows: Rows) -> dict[str, Any]:
        converged = bool(rows) and self._unmet_criterion(rows[-1]) is None
        relax = {"steps": max(0, len(rows) - 1), "converged": converged}
        overall = {} if converged else {"converged": False}
        return {**overall, "relax": relax | series_results(rows, self.reported)}
