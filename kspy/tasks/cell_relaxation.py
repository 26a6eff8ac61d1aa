"""Relaxation of the atoms and the cell under an external pressure."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from ase import Atoms, units
from ase.filters import Filter, FrechetCellFilter

from kspy.input.job import to_structure
from kspy.input.settings import Relaxation as RelaxationSettings
from kspy.output.frame import Frame
from kspy.output.summary import written_mesh
from kspy.parallel.world import world
from kspy.scf.model import Model
from kspy.system.kpoints import GAMMA_POINT
from kspy.tasks.cell_strain import cell_strain
from kspy.tasks.ionic_stepper import Evaluate, Rows
from kspy.tasks.relaxation import Relaxation
from kspy.tasks.remeshing import Grids, Remeshing, grids_of, warn_of_stretched_mesh
from kspy.tasks.slab_filter import SlabFilter

log = logging.getLogger(__name__)


def _written(grids: Grids) -> str:
    text = written_mesh(grids.mesh or ()) + (f" ({grids.cutoff:g} Ry)" if grids.cutoff else "")
    if grids.kpoint_supercell:
        kpoints = GAMMA_POINT.with_supercell(grids.kpoint_supercell)
        text += f" with {written_mesh(kpoints.shape)} k-points"
    return text


class CellRelaxation(Relaxation):
    """Minimises F + PV, and ends on the grids that a new run would take for the final cell.

    The energy is smooth only on one mesh, cutoff and k-mesh. So they are kept until the cell is
    relaxed on them, or has outgrown the mesh, and then chosen anew.
    """

    reported = (*Relaxation.reported, "enthalpy", "volume", "pressure", "max_stress")

    def __init__(
        self,
        atoms: Atoms,
        settings: RelaxationSettings,
        pressure: float,
        remeshing: Remeshing,
        model: Callable[[], Model],
    ) -> None:
        """`pressure` is in eV/Angstrom^3. `model` gives the job's, as the SCF has revised it."""
        self._pressure, self._remeshing, self._model = pressure, remeshing, model
        self._strain, self._first_cell = (
            cell_strain(atoms, "relax.cell", pressure),
            atoms.cell.copy(),
        )
        super().__init__(atoms, settings)
        #: The grids of the optimiser's last frame, and all those on which the cell was relaxed.
        self._grids: Grids | None = None
        self._relaxed_on: set[Grids] = set()

    def _degrees_of_freedom(self) -> Filter:
        if self._strain.periodic.all():
            return FrechetCellFilter(self.atoms, scalar_pressure=self._pressure)
        return SlabFilter(self.atoms, self._strain.periodic, self._pressure)

    def _renewed(self, atoms: Atoms) -> Grids:
        return world().broadcast(self._remeshing.renewed(self._model(), to_structure(atoms)))

    def _wanted_by(self, frame: Frame) -> Grids:
        return self._renewed(frame.impose(self.atoms.copy()))

    def start(self, evaluate: Evaluate) -> Frame:
        frame = evaluate(self.atoms, *self._renewed(self.atoms))
        # The first SCF may have revised the k-points.
        return self._with_criteria(replace(frame, **self._renewed(self.atoms)._asdict()), 0)

    def restored(self, frame: Frame) -> Frame:
        if frame.mesh is not None:
            return frame
        return self._with_criteria(replace(frame, mesh=self._wanted_by(frame).mesh), frame.step)

    def replay(self, frame: Frame) -> None:
        if self._grids not in (None, grids_of(frame)):
            self._optimiser = self._new_optimiser()  # the jump in the forces is no curvature
        self._grids = grids_of(frame)
        if self._unmet_criterion(frame.observables) is None:
            self._relaxed_on.add(self._grids)
        super().replay(frame)

    def advance(self, frame: Frame, evaluate: Evaluate) -> Frame:
        assert frame.mesh is not None
        self.replay(frame)
        grids = grids_of(frame)
        if self._unmet_criterion(frame.observables) is None:  # relaxed, but on another cell's grids
            grids = self._renewed(frame.impose(self.atoms))
        elif (
            self._remeshing.at(frame.cutoff).following(frame.mesh, self.atoms.cell.array)
            != frame.mesh
        ):
            grids = self._renewed(self.atoms)
        if grids != grids_of(frame):
            log.info("From step %d on, the mesh is %s.", frame.step + 1, _written(grids))
        return self._with_criteria(evaluate(self.atoms, *grids), frame.step + 1)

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
        """Two sets of grids may each lead to a cell that wants the other; none is tried twice."""
        if frame.step >= self.last_step or self._unmet_criterion(frame.observables):
            return frame.step >= self.last_step
        return self._wanted_by(frame) in {*self._relaxed_on, grids_of(frame)}

    def conclude(self, frame: Frame, rows: Rows) -> None:
        assert frame.cell is not None
        if self._remeshing.is_fixed:
            remedy = "Relax again from final.xyz, with no `mesh`."
            warn_of_stretched_mesh(self._first_cell.array, frame.cell, remedy)
        super().conclude(frame, rows)
        if (wanted := self._wanted_by(frame)) != grids_of(frame):
            log.warning(
                "The relaxation ended on a mesh of %s, and a new run from final.xyz would take %s. "
                "Its pressure will differ by the meshes' error.",
                _written(grids_of(frame)),
                _written(wanted),
            )

    def progress(self, rows: Rows) -> tuple[str, str]:
        return (
            f"enthalpy {rows[-1]['enthalpy'] / units.Hartree:.8f} hartree",
            f"{rows[-1]['pressure']:.3f} GPa  {super().progress(rows)[1]}",
        )
