"""Relaxation of the atoms and the cell under an external pressure."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from ase import Atoms, units

from kspy.grid.mesh import Shape
from kspy.input.settings import Relaxation as RelaxationSettings
from kspy.output.frame import Frame
from kspy.output.summary import written_mesh
from kspy.tasks.ionic_stepper import Evaluate, Rows
from kspy.tasks.relaxation import Relaxation
from kspy.tasks.remeshing import Remeshing

log = logging.getLogger(__name__)


class EnthalpyRelaxation(Relaxation):
    """Minimises F + PV, and ends on the mesh that a new run would take for the final cell."""

    reported = (*Relaxation.reported, "enthalpy", "volume", "pressure", "max_stress")

    def __init__(
        self, atoms: Atoms, settings: RelaxationSettings, pressure: float, remeshing: Remeshing
    ) -> None:
        """`pressure` is in eV/Angstrom^3."""
        super().__init__(atoms, settings, pressure)
        self._pressure, self._remeshing = pressure, remeshing
        #: The mesh of each frame that the optimiser has seen.
        self._meshes: list[Shape | None] = []

    def start(self, evaluate: Evaluate) -> Frame:
        return self._with_criteria(evaluate(self.atoms, self._remeshing.fresh(self._first_cell)), 0)

    def replay(self, frame: Frame) -> None:
        if self._meshes and frame.mesh != self._meshes[-1]:
            self._optimiser = self._new_optimiser()  # the jump in the forces is no curvature
        self._meshes.append(frame.mesh)
        super().replay(frame)

    def advance(self, frame: Frame, evaluate: Evaluate) -> Frame:
        assert frame.mesh is not None
        self.replay(frame)
        if self._unmet_criterion(frame.observables) is None:  # relaxed, but on another cell's mesh
            mesh = self._remeshing.fresh(frame.impose(self.atoms).cell.array)
        else:
            mesh = self._remeshing.following(frame.mesh, self.atoms.cell.array)
        if mesh != frame.mesh:
            log.info("From step %d on, the mesh is %s.", frame.step + 1, written_mesh(mesh))
        return self._with_criteria(evaluate(self.atoms, mesh), frame.step + 1)

    def _with_criteria(self, frame: Frame, step: int) -> Frame:
        frame, strain = super()._with_criteria(frame, step), self._strain
        volume = self.atoms.get_volume()
        unbalanced = strain.stress(self.atoms) + self._pressure * strain.projector
        observables = {
            "enthalpy": frame.observables["potential_energy"] + self._pressure * volume,
            "volume": volume,
            "pressure": strain.pressure(self.atoms) / units.GPa,
            "max_stress": float(np.abs(unbalanced).max()) / units.GPa,
        }
        return replace(frame, observables=frame.observables | observables)

    def _unmet_criterion(self, observables: Mapping[str, float]) -> str | None:
        largest, allowed = observables["max_stress"], self._settings.max_stress
        if (of_forces := super()._unmet_criterion(observables)) or largest < allowed:
            return of_forces
        return f"the stress is off by {largest:.2g} GPa and relax.max_stress is {allowed:.2g}"

    def finished(self, frame: Frame) -> bool:
        """Two meshes may each lead to a cell that calls for the other, so none is tried twice."""
        assert frame.cell is not None
        settled = self._remeshing.fresh(frame.cell) in (*self._meshes, frame.mesh)
        return frame.step >= self.last_step or (settled and super().finished(frame))

    def _warn_of_mesh(self, frame: Frame) -> None:
        assert frame.cell is not None and frame.mesh is not None
        fresh = self._remeshing.fresh(frame.cell)
        if self._remeshing.is_fixed:
            super()._warn_of_mesh(frame)
        elif fresh != frame.mesh and self._unmet_criterion(frame.observables) is None:
            log.warning(
                "The relaxation ended on a mesh of %s, and a new run from final.xyz would take %s. "
                "Its pressure will differ by the meshes' error.",
                written_mesh(frame.mesh),
                written_mesh(fresh),
            )

    def progress(self, rows: Rows) -> tuple[str, str]:
        return (
            f"enthalpy {rows[-1]['enthalpy'] / units.Hartree:.8f} hartree",
            f"{rows[-1]['pressure']:.3f} GPa  {super().progress(rows)[1]}",
        )
