"""Molecular dynamics: velocity Verlet, with or without Bussi's thermostat."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet
from ase.parallel import DummyMPI

from kspy.errors import InputError
from kspy.input.settings import Dynamics as DynamicsSettings
from kspy.output.frame import FORCE_UNIT, Frame
from kspy.output.results import series_results
from kspy.scf.engine import Guess
from kspy.tasks.ionic_stepper import Evaluate, IonicStepper, Rows

log = logging.getLogger(__name__)


class _Forces(BaseCalculator):
    """Lets ASE's integrator ask for the next frame. With no cache, atoms at rest take steps too."""

    implemented_properties = ["forces"]  # noqa: RUF012
    frame: Frame

    def __init__(self, evaluate: Evaluate) -> None:
        super().__init__(use_cache=False)
        self._evaluate = evaluate

    def calculate(self, atoms: Atoms, properties: Any, system_changes: Any) -> None:
        self.frame = self._evaluate(atoms)
        self.results = {"forces": self.frame.forces * FORCE_UNIT}


class Dynamics(IonicStepper):
    """NVE or NVT. The conserved energy is F + K, less the heat that the thermostat has put in."""

    guess: Guess = "extrapolate"
    reported: ClassVar[tuple[str, ...]] = (
        "time",
        "conserved_energy",
        "potential_energy",
        "kinetic_energy",
        "temperature",
        "step_seconds",
        "scf_iterations",
    )

    def __init__(self, atoms: Atoms, settings: DynamicsSettings) -> None:
        super().__init__(atoms, settings.steps)
        self._settings, self._timestep = settings, settings.timestep * units.fs
        #: Without constraints the centre of mass is at rest, which leaves 3N - 3.
        self._degrees_of_freedom = atoms.get_number_of_degrees_of_freedom() - (
            0 if atoms.constraints else 3
        )
        if self._degrees_of_freedom <= 0:
            raise InputError(
                "task: md has nothing to move: there is one atom, or all are fixed. "
                "Use `repeat`, free some atoms, or use `task: energy`."
            )
        self.atoms.set_momenta(atoms.get_momenta())  # which brings fixed atoms to rest
        self._given = bool(self.atoms.get_momenta().any())
        if not self._given:
            self._draw_momenta()
        if settings.ensemble != "nve" and (settings.temperature == 0 or self._temperature() < 1e-6):
            raise InputError(
                f"md.ensemble: {settings.ensemble} rescales velocities, so it needs atoms that "
                "move and a md.temperature above 0 K."
            )

    def _random(self, step: int) -> np.random.Generator:
        """Each step has a stream of its own, so a restart needs no generator's state."""
        return np.random.default_rng([self._settings.seed, step])

    def _temperature(self) -> float:
        """T = 2K / (k n), for n degrees of freedom."""
        return 2 * self.atoms.get_kinetic_energy() / (self._degrees_of_freedom * units.kB)

    def _draw_momenta(self) -> None:
        """Draw Maxwell-Boltzmann momenta with no net momentum, at exactly the temperature."""
        masses = self.atoms.get_masses()[:, None]
        momenta = np.sqrt(masses) * self._random(0).standard_normal((len(masses), 3))
        if not self.atoms.constraints:
            momenta -= masses * momenta.sum(axis=0) / masses.sum()
        self.atoms.set_momenta(momenta)
        scale = np.sqrt(self._settings.temperature / self._temperature())
        self.atoms.set_momenta(scale * self.atoms.get_momenta())

    def start(self, evaluate: Evaluate) -> Frame:
        origin = "come from the structure file" if self._given else "are drawn at random"
        log.info("The velocities %s: %.1f K.", origin, self._temperature())
        return self._with_motion(evaluate(self.atoms), 0, 0.0)

    def advance(self, frame: Frame, evaluate: Evaluate) -> Frame:
        step = frame.step + 1
        forces = frame.impose(self.atoms).get_forces(md=True)
        heat = frame.observables["thermostat_energy"]
        if self._settings.ensemble == "nvt":
            heat += self._thermostat(self._random(step))
        self.atoms.calc = calculator = _Forces(evaluate)
        VelocityVerlet(self.atoms, self._timestep, comm=DummyMPI()).step(forces)
        return self._with_motion(calculator.frame, step, heat)

    def _thermostat(self, random: np.random.Generator) -> float:
        """Rescale the momenta for one time step, and return the energy that this adds."""
        settings = self._settings
        thermostat = Bussi(
            self.atoms,
            self._timestep,
            settings.temperature,
            settings.thermostat_time * units.fs,
            rng=random,
            comm=DummyMPI(),
        )
        thermostat.ndof = self._degrees_of_freedom
        thermostat.target_kinetic_energy = (
            self._degrees_of_freedom * units.kB * settings.temperature / 2
        )
        thermostat.scale_velocities()
        return thermostat.transferred_energy

    def _with_motion(self, frame: Frame, step: int, heat: float) -> Frame:
        """The frame with the atoms' velocities and energies. `heat` is the thermostat's so far."""
        kinetic = self.atoms.get_kinetic_energy()
        return replace(
            frame,
            step=step,
            time=step * self._settings.timestep,
            velocities=self.atoms.get_velocities() * units.fs,
            observables={
                **frame.observables,
                "kinetic_energy": kinetic,
                "thermostat_energy": heat,
                "conserved_energy": frame.observables["potential_energy"] + kinetic - heat,
                "temperature": self._temperature(),
            },
        )

    def progress(self, rows: Rows) -> tuple[str, str]:
        first, last = (rows[at]["conserved_energy"] / units.Hartree for at in (0, -1))
        return (
            f"{rows[-1]['time']:8.2f} fs  conserved {last:.8f} hartree",
            f"{rows[-1]['temperature']:6.1f} K  drift {(last - first) / len(self.atoms):+.1e}/atom",
        )

    def results(self, rows: Rows) -> dict[str, Any]:
        return {"md": series_results(rows, self.reported)}
