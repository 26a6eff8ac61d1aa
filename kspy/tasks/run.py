"""The course of a run: one geometry, or one after another."""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ase import Atoms, units

from kspy.errors import InputError
from kspy.input.bands import strained
from kspy.input.job import Job, to_structure
from kspy.input.words import listed
from kspy.output.ase_results import ase_results, frame_of
from kspy.output.console import Console
from kspy.output.folder import StoredRun
from kspy.output.frame import Frame
from kspy.output.results import scf_results, state_results
from kspy.output.summary import describe_results
from kspy.parallel.spread import Saved
from kspy.parallel.world import world
from kspy.scf.engine import Engine, Guess
from kspy.scf.records import GroundState, Step
from kspy.tasks.converged_scf import converge, require_convergence
from kspy.tasks.ionic_stepper import IonicStepper
from kspy.tasks.remeshing import Grids, grids_of, use_grids
from kspy.tasks.run_files import RunFiles
from kspy.tasks.signals import Signals, Stopped

if TYPE_CHECKING:
    from kspy.output.properties.bands import BandProblem

log = logging.getLogger(__name__)

#: Seconds after which a single point is worth saving in the middle of its SCF.
_LONG_SCF = 30.0


class Run:
    """Drives the engine through a job's geometries, and hands each result to the run's files."""

    def __init__(
        self,
        job: Job,
        folder: Path,
        engine: Engine,
        run_files: RunFiles,
        console: Console,
        signals: Signals,
    ) -> None:
        self._job, self._folder, self._engine = job, folder, engine
        self._files, self._console, self._signals = run_files, console, signals
        #: The last ground state that this process found.
        self._state: GroundState | None = None
        #: The steps of the SCF that is under way.
        self._steps: list[Step] = []
        self._clock = time.perf_counter()

    def perform(self, stepper: IonicStepper | None, stored: StoredRun) -> None:
        """Finish the task, after what an earlier run left."""
        try:
            self._files.publish()
            if stepper is None:
                self._single_point(stored)
            else:
                self._move(stepper, stored)
            self._files.publish(status="finished", **self._properties())
        except Stopped:
            self._files.publish_after_failure(status="stopped")
            raise
        except Exception as error:
            failed = {"converged": False, **scf_results(self._steps)} if self._steps else {}
            self._files.publish_after_failure(status="failed", error=str(error), **failed)
            raise
        self._console.end_bar()
        self._console.say(f"\n{describe_results(self._files.results())}\nResults: {self._folder}")

    def _on_step(self, step: Step) -> None:
        """After each SCF step: report it, and stop if a signal has come."""
        if self._steps and step.iteration <= self._steps[-1].iteration:
            self._steps = []  # the SCF has started again, from a safe guess
        self._steps.append(step)
        if self._state is None:
            self._console.scf_step(step, first=len(self._steps) == 1)
        if not self._files.geometry_results.get("converged"):
            self._files.geometry_results.update(scf_results(self._steps))
            self._files.refresh()
        self._signals.check()

    def _record_state(self, state: GroundState, atoms: Atoms) -> Frame:
        """Note a ground state as the last geometry's, and return its frame, alike on all ranks."""
        for note in state.notes:
            log.log(logging.WARNING if note in state.warnings else logging.INFO, "%s", note)
        self._state, self._steps = state, []
        self._files.geometry_results = state_results(state)
        before, self._clock = self._clock, time.perf_counter()
        frame = frame_of(state, atoms)
        frame.observables["step_seconds"] = self._clock - before
        if self._engine.model.free_spin:
            frame.observables["magnetic_moment"] = ase_results(state)["magmom"]
        return world().broadcast(frame)

    def _evaluate(self, atoms: Atoms, guess: Guess, grids: Grids) -> Frame:
        # Ranks on different processors may round an optimiser's step differently.
        structure, grids = world().broadcast((to_structure(atoms), grids))
        use_grids(self._engine, structure, grids)
        state = converge(self._engine, structure, guess, self._on_step)
        return replace(self._record_state(state, atoms), **grids._asdict())

    def _single_point(self, stored: StoredRun) -> None:
        def on_step(step: Step) -> None:
            self._on_step(step)
            if world().broadcast(time.perf_counter() - self._clock > _LONG_SCF):
                self._files.checkpoint(0)

        atoms = self._job.atoms
        state = self._engine.compute(to_structure(atoms), on_step)
        self._files.frame = self._record_state(state, atoms)
        _warn_of_remade_bases(stored, state)
        self._files.publish()
        self._files.checkpoint(0, now=True)
        require_convergence(state, self._engine.plan.tolerance)

    def _move(self, stepper: IonicStepper, stored: StoredRun) -> None:
        def evaluate(atoms: Atoms, *grids: Any, **named: Any) -> Frame:
            return self._evaluate(atoms, stepper.guess, Grids(*grids, **named))

        def keep(frame: Frame) -> Frame:
            frame = world().broadcast(frame)
            self._files.append(frame)
            self._files.checkpoint(frame.step)
            self._files.refresh()
            return frame

        if stored.remade_bases:
            frame = self._in_remade_bases(stepper, stored)
        elif stored.frames:
            self._replay(stepper, stored.frames)
            frame = stored.frames[-1]
        else:
            frame = keep(stepper.start(evaluate))
        while not stepper.finished(frame):
            self._signals.check()
            try:
                frame = keep(stepper.advance(frame, evaluate))
            except InputError as error:
                raise InputError(
                    f"step {frame.step + 1} leads to a geometry that cannot be computed. Check "
                    f"the structure, and in dynamics md.timestep and the temperature. ({error})"
                ) from None
        if self._files.checkpoint_step != frame.step:
            self._files.checkpoint(frame.step, now=True)
        stepper.conclude(frame, self._files.rows)

    def _replay(self, stepper: IonicStepper, frames: list[Frame]) -> None:
        """Bring the stepper and the electrons up to the last stored frame. No frame is changed."""
        log.info("Continuing after step %d.", frames[-1].step)
        for frame in frames[:-1]:
            stepper.replay(frame)
        saved = (
            frames[-1].step - 1
            if self._files.checkpoint_step is None
            else self._files.checkpoint_step
        )
        for frame in frames:
            if frame.step > saved:
                self._evaluate(frame.impose(self._job.atoms.copy()), stepper.guess, grids_of(frame))
                self._files.checkpoint(frame.step)
        self._clock = time.perf_counter()

    def _in_remade_bases(self, stepper: IonicStepper, stored: StoredRun) -> Frame:
        """The last stored frame, with its energy and forces in the new bases."""
        old = stored.frames[-1]
        log.info("Continuing after step %d.", old.step)
        new = self._evaluate(old.impose(self._job.atoms.copy()), stepper.guess, grids_of(old))
        assert self._state is not None
        _warn_of_remade_bases(stored, self._state)
        observables = old.observables | new.observables
        return stepper.judged(
            replace(old, forces=new.forces, stress=new.stress, observables=observables)
        )

    def _properties(self) -> dict[str, Any]:
        """Write the last geometry's `properties`, and return their keys of results.json."""
        wanted = self._job.settings.properties
        if not wanted:
            return {}
        from kspy.output.properties import write_properties

        assert self._files.frame is not None
        atoms = self._files.frame.impose(self._job.atoms.copy())
        # The state is missing after a restart of a run that had taken all its steps.
        if self._state is None or self._job.model.shadow:
            self._evaluate(atoms, "previous", grids_of(self._files.frame))
        assert self._state is not None
        self._files.publish()
        found, electrons = (
            (self._engine.model, to_structure(atoms), self._state),
            self._engine.electrons(),
        )
        if set(wanted) != {"cube"}:
            electrons = electrons.with_whole_matrices()
        bands = self._band_problem(atoms) if "bands" in wanted else None

        def write(arrays: Saved) -> dict[str, Any]:
            readable = replace(electrons, density=arrays["density"])
            return write_properties(wanted, self._folder, *found, readable, bands)

        return self._files.write_arrays({"density": electrons.density}, write)

    def _band_problem(self, atoms: Atoms) -> BandProblem:
        """The path has the points that its names meant in the first cell."""
        from kspy.output.properties.bands import BandProblem

        path = strained(self._job.settings.bands.path_for(self._job.atoms), atoms.cell.array)
        return BandProblem(path, *self._engine.matrices_by_cell())


def _warn_of_remade_bases(stored: StoredRun, state: GroundState) -> None:
    """Say that a run goes on in other bases, and what that does to the energy of this geometry."""
    if not stored.remade_bases:
        return
    names = listed([f"{name} of {label}" for label, name in stored.remade_bases.items()], "and")
    jump = "by an amount that the run did not store"
    if stored.free_energy is not None:
        change = state.free_energy - stored.free_energy
        jump = f"by {change:+.6f} hartree ({change * units.Hartree:+.4f} eV)"
    log.warning(
        "This run began with an earlier release's basis %s, which kspy no longer makes. It goes on "
        "from its last geometry in the new basis, where the free energy jumps %s.",
        names,
        jump,
    )
