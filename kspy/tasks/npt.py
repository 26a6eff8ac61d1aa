"""Molecular dynamics at constant temperature and pressure."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms, units

from kspy.input.settings import Dynamics as DynamicsSettings
from kspy.input.units import written
from kspy.output.frame import Frame
from kspy.output.summary import written_mesh
from kspy.tasks.barostat import Barostat, fitted_stiffness
from kspy.tasks.dynamics import Dynamics
from kspy.tasks.ionic_stepper import Evaluate, Rows
from kspy.tasks.remeshing import Remeshing, warn_of_stretched_mesh

log = logging.getLogger(__name__)

#: Above this `Barostat.damping`, the variance of the volume is more than a tenth too large.
_MOST_DAMPING = 0.2
#: Vectors shorter than this fraction of the first ones need markedly more k-points than those.
_SHRUNK = 0.9
#: The loss of volume that measures the stiffness: far above the stress's noise, yet harmonic.
_SQUEEZE = 0.01
#: In GPa: the most that `md.bulk_modulus` takes, so that a restart can read the chosen one.
_STIFFEST = 1e5


class NptDynamics(Dynamics):
    """Velocity Verlet, with the cell rescaled in the middle of the drift, so that it is reversible.

    A step needs one SCF. The conserved energy is F + PV + K, less the thermostat's heat and the
    barostat's work.
    """

    reported = (*Dynamics.reported, "enthalpy", "volume", "pressure")

    def __init__(
        self, atoms: Atoms, settings: DynamicsSettings, pressure: float, remeshing: Remeshing
    ) -> None:
        """`pressure` is in eV/Angstrom^3."""
        super().__init__(atoms, settings)
        self._barostat, self._remeshing = Barostat(atoms, settings, pressure), remeshing
        self._first_cell = atoms.cell.array.copy()
        self._warned = False
        if settings.bulk_modulus is None:  # whatever it will be, it is about the stiffness
            self._warn_if_too_fast(self._barostat.modulus)

    def start(self, evaluate: Evaluate) -> Frame:
        """Step 0, after one SCF in a smaller cell that shows how stiff the system is."""
        mesh, squeezed = self._remeshing.fresh(self._first_cell), self.atoms.copy()
        self._barostat.rescale(squeezed, (1 - _SQUEEZE) * squeezed.get_volume())
        self.guess = "previous"  # the two cells are no time steps to extrapolate from
        evaluate(squeezed, mesh).impose(squeezed)
        frame = super().start(lambda atoms, *_, **__: evaluate(atoms, mesh))
        self.guess = Dynamics.guess
        atoms = frame.impose(self.atoms)
        stiffness = self._barostat.stiffness(atoms, squeezed)
        if self._settings.bulk_modulus is None:
            self._choose_modulus(self._barostat.fitting_modulus(atoms, stiffness))
        self._warn_if_too_fast(stiffness)
        return self._with_cell(frame, 0.0)

    def _choose_modulus(self, modulus: float) -> None:
        """Take a modulus, rounded so that a restart reads the same number from the run's record."""
        gpa = float(f"{min(modulus / units.GPa, _STIFFEST):.3g}")
        self._settings = self._settings.model_copy(update={"bulk_modulus": gpa})
        self._barostat.modulus = gpa * units.GPa
        self.choices["md.bulk_modulus"] = written(gpa, "GPa")
        log.info("The barostat takes a bulk modulus of %g GPa, from the first cell's stress.", gpa)

    def _warn_if_too_fast(self, stiffness: float) -> None:
        """Warn, once, if the barostat is too fast for a stiffness in eV/Angstrom^3."""
        if (damping := self._barostat.damping(stiffness)) > _MOST_DAMPING and not self._warned:
            self._warned = True
            log.warning(
                "The barostat is too fast for this system and time step, and exaggerates the "
                "volume's fluctuations. Raise md.barostat_time to %.0f fs or more.",
                self._settings.barostat_time * 2 * damping / _MOST_DAMPING,
            )

    def advance(self, frame: Frame, evaluate: Evaluate) -> Frame:
        assert frame.mesh is not None
        atoms, barostat, step = frame.impose(self.atoms), self._barostat, frame.step + 1
        random, half_step = self._random(step), self._timestep / 2
        heat = frame.observables["thermostat_energy"] + self._thermostat(random)
        volume, slope = barostat.draw_volume(atoms, random), barostat.enthalpy_slope(atoms)

        atoms.set_momenta(atoms.get_momenta() + half_step * atoms.get_forces())
        half_drift = half_step * atoms.get_velocities()
        atoms.positions += half_drift
        barostat.rescale(atoms, volume)
        atoms.positions += half_drift
        momenta = atoms.get_momenta()

        mesh = self._remeshing.following(frame.mesh, atoms.cell.array)
        if mesh != frame.mesh:
            log.warning(
                "The cell has changed so much that the mesh is %s from step %d on. The conserved "
                "energy jumps there by the meshes' error.",
                written_mesh(mesh),
                step,
            )
        new = evaluate(atoms, mesh)
        atoms.set_momenta(momenta + half_step * new.impose(atoms).get_forces())

        distance = math.sqrt(volume) - math.sqrt(frame.observables["volume"])
        work = distance * (slope + barostat.enthalpy_slope(atoms)) / 2  # the trapezoidal rule
        new = self._with_motion(new, step, heat)
        return self._with_cell(new, frame.observables["barostat_energy"] + work)

    def _with_cell(self, frame: Frame, work: float) -> Frame:
        """The frame with the cell's observables. `work` is the barostat's so far."""
        atoms, known = frame.impose(self.atoms), frame.observables
        volume = atoms.get_volume()
        pv = self._barostat.pressure * volume
        observables = {
            "enthalpy": known["potential_energy"] + pv,
            "barostat_energy": work,
            "conserved_energy": known["conserved_energy"] + pv - work,
            "volume": volume,
            "pressure": self._barostat.instantaneous_pressure(atoms) / units.GPa,
        }
        return replace(frame, observables=known | observables)

    def conclude(self, frame: Frame, rows: Rows) -> None:
        assert frame.cell is not None
        if self._remeshing.is_fixed:
            remedy = "Give a `cutoff` in place of `mesh`, and the mesh will follow the cell."
            warn_of_stretched_mesh(self._first_cell, frame.cell, remedy)
        least = np.linalg.svdvals(np.linalg.solve(self._first_cell, frame.cell)).min()
        if least < _SHRUNK:
            log.warning(
                "The cell has shrunk by %.0f%%, but has the k-points and the cutoff of the first. "
                "Take averages from a new run that starts from final.xyz.",
                100 * (1 - least),
            )
        volumes = [row["volume"] for row in rows]
        pressures = [row["pressure"] * units.GPa for row in rows]
        self._warn_if_too_fast(fitted_stiffness(volumes, pressures))

    def results(self, rows: Rows) -> dict[str, Any]:
        return super().results(rows) | {"barostat_modulus_gpa": self._settings.bulk_modulus}

    def progress(self, rows: Rows) -> tuple[str, str]:
        line, gauge = super().progress(rows)
        return f"{line}  {rows[-1]['volume']:.2f} Ang^3 {rows[-1]['pressure']:7.3f} GPa", gauge
