"""Relaxation of the atoms, and of the cell, by ASE's quasi-Newton optimisers."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.filters import Filter, FrechetCellFilter
from ase.optimize import BFGS, LBFGS
from ase.parallel import DummyMPI

from kspy.errors import ConvergenceError
from kspy.input.settings import Relaxation as RelaxationSettings
from kspy.input.stated_pbc import stated_pbc
from kspy.input.words import listed
from kspy.output.frame import Frame
from kspy.output.results import series_results
from kspy.tasks.mover import Evaluate, Mover, Rows
from kspy.tasks.slab_filter import SlabFilter, widest_gaps
from kspy.tasks.surface import largest_strain

log = logging.getLogger(__name__)

#: Above this many atoms, diagonalising BFGS's Hessian in each step starts to cost.
_MOST_FOR_BFGS = 200
#: The mesh stretches with the cell; above this the cutoff is no longer the one asked for.
_LARGE_STRAIN = 0.03
#: In Angstrom. No layered crystal has so wide a gap between its planes of atoms.
_VACUUM = 6.0
_REPORTED = ("potential_energy", "max_force", "step_seconds", "scf_iterations")


def _cell_filter(atoms: Atoms) -> Filter:
    periodic, names = stated_pbc(atoms), np.array(list("abc"))
    gaps = widest_gaps(atoms)[1] / atoms.cell.reciprocal().lengths()
    if (empty := periodic & (gaps > _VACUUM)).any():
        log.warning(
            "There is vacuum along %s, and relax.cell may close it. To hold a vector, set its pbc "
            'to false, as with pbc="T T F" in an extended XYZ file.',
            listed(names[empty], "and"),
        )
    if periodic.all():
        return FrechetCellFilter(atoms)
    log.info("relax.cell holds %s, where pbc is false.", listed(names[~periodic], "and"))
    return SlabFilter(atoms, periodic)


class Relaxation(Mover):
    guess = "previous"
    has_memory = True

    def __init__(self, atoms: Atoms, settings: RelaxationSettings) -> None:
        super().__init__(atoms, settings.max_steps)
        self._fmax = settings.fmax
        self._first_cell = atoms.cell.array.copy()
        self._target: Any = _cell_filter(self.atoms) if settings.cell else self.atoms
        name = settings.optimizer
        if name == "auto":
            name = "bfgs" if len(atoms) <= _MOST_FOR_BFGS else "lbfgs"
        self.choices["relax.optimizer"] = name
        optimiser: Any = {"bfgs": BFGS, "lbfgs": LBFGS}[name]
        self._optimiser = optimiser(self._target, logfile=None, comm=DummyMPI())

    def start(self, evaluate: Evaluate) -> Frame:
        return self._measured(evaluate(self.atoms), 0)

    def recall(self, frame: Frame) -> None:
        frame.impose(self.atoms)
        self._optimiser.step()

    def advance(self, frame: Frame, evaluate: Evaluate) -> Frame:
        self.recall(frame)
        return self._measured(evaluate(self.atoms), frame.step + 1)

    def _measured(self, frame: Frame, step: int) -> Frame:
        frame.impose(self.atoms)
        largest = float(np.linalg.norm(self._target.get_forces(), axis=1).max())
        observables = {**frame.observables, "max_force": largest}
        return replace(frame, step=step, time=float(step), observables=observables)

    def finished(self, frame: Frame) -> bool:
        return frame.observables["max_force"] < self._fmax or super().finished(frame)

    def conclude(self, frame: Frame) -> None:
        strain = 0 if frame.cell is None else largest_strain(self._first_cell, frame.cell)
        if strain > _LARGE_STRAIN:
            log.warning(
                "The cell changed by %.0f%%, and the mesh's spacing with it. "
                "Relax again from final.xyz to have the cutoff that you asked for.",
                100 * strain,
            )
        if not (largest := frame.observables["max_force"]) < self._fmax:
            raise ConvergenceError(
                f"The relaxation did not converge in {frame.step} steps: the largest force is "
                f"{largest:.2g} eV/Ang and relax.fmax is {self._fmax:.2g}. Raise relax.max_steps "
                "and run again with --restart. If the force has stopped falling, raise the cutoff, "
                "with `atomic_grids: true`."
            )

    def progress(self, rows: Rows) -> tuple[str, str]:
        return (
            f"free energy {rows[-1]['potential_energy'] / units.Hartree:.8f} hartree",
            f"largest force {rows[-1]['max_force']:.4f} eV/Ang",
        )

    def results(self, rows: Rows) -> dict[str, Any]:
        converged = bool(rows and rows[-1]["max_force"] < self._fmax)
        relax = {"steps": max(0, len(rows) - 1), "converged": converged}
        overall = {} if converged else {"converged": False}
        return {**overall, "relax": relax | series_results(rows, _REPORTED)}
