"""From a job to a run. All that can refuse the job comes before anything is overwritten."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from kspy.input.job import Job, to_structure
from kspy.output.console import Console
from kspy.output.files import locked
from kspy.output.folder import StoredRun, read_stored_run, refuse_overwrite, remove_run
from kspy.output.identity import identify
from kspy.output.summary import describe_plan
from kspy.parallel.threads import share_cores
from kspy.parallel.world import Imagined, among, on_root
from kspy.scf.engine import Engine
from kspy.scf.model import Model
from kspy.scf.planning import plan
from kspy.scf.records import Plan
from kspy.tasks.ionic_stepper import IonicStepper
from kspy.tasks.remeshing import Remeshing, grids_of, use_grids
from kspy.tasks.run import Run
from kspy.tasks.run_files import RunFiles
from kspy.tasks.signals import Signals

log = logging.getLogger(__name__)


def _stepper(job: Job, planned: Plan, model: Callable[[], Model]) -> IonicStepper | None:
    """The task's stepper; None for a single point. The imports wait, since ASE's are slow.

    `model` gives the job's model as the SCF has revised it.
    """
    atoms, settings = job.atoms, job.settings
    if settings.task == "energy":
        return None
    if job.pressure is not None:
        first = replace(job.model, mesh=planned.mesh) if job.keeps_mesh else job.model
        remeshing = Remeshing(first, to_structure(atoms), planned.cutoff)
        if settings.task == "md":
            from kspy.tasks.npt import NptDynamics

            return NptDynamics(atoms, settings.md, job.pressure, remeshing)
        from kspy.tasks.cell_relaxation import CellRelaxation

        return CellRelaxation(atoms, settings.relax, job.pressure, remeshing, model)
    if settings.task == "md":
        from kspy.tasks.dynamics import Dynamics

        return Dynamics(atoms, settings.md)
    from kspy.tasks.relaxation import Relaxation

    return Relaxation(atoms, settings.relax)


def _announce(job: Job, planned: Plan, console: Console) -> None:
    console.say(describe_plan(job, planned))
    console.release_log()
    for note in job.notes:
        log.info("%s", note)
    for warning in planned.warnings:
        log.warning("%s", warning)


def check_job(job: Job, console: Console, ranks: int | None = None) -> None:
    """Validate a job and print its plan: with `ranks`, for so many, whatever memory they need."""
    with among(Imagined(ranks)) if ranks else nullcontext():
        planned = plan(job.model, to_structure(job.atoms))
    _stepper(job, planned, lambda: job.model)
    _announce(job, planned, console)


def run_job(
    job: Job, folder: Path, console: Console, *, restart: bool, force: bool, started: float
) -> None:
    """Run or continue a job in a folder. Its total time counts from `started`, a `perf_counter`."""
    share_cores()
    structure, model = to_structure(job.atoms), job.model
    engine = Engine(model, structure)
    stepper = _stepper(job, engine.plan, lambda: engine.model)
    identity_of = partial(identify, job, engine.plan, choices=stepper.choices if stepper else {})
    identity = identity_of(model)

    with ExitStack() as stack:

        def open_folder() -> StoredRun:
            stack.enter_context(locked(folder))
            if restart:
                return read_stored_run(
                    folder, identity, all_frames=bool(stepper and stepper.replays_frames)
                )
            if not force:
                refuse_overwrite(folder)
            remove_run(folder)
            return StoredRun()

        stored = on_root(open_folder)
        if model.solver == "auto" and stored.solver and stored.solver != engine.plan.solver:
            engine = Engine(replace(model, solver=stored.solver), structure)
            engine.plan = replace(engine.plan, solver_reason="the run has used it so far")
        if stepper:
            stored = replace(stored, frames=list(map(stepper.restored, stored.frames)))
        if stored.checkpoint is not None:
            for frame in stored.frames:
                if frame.step == stored.checkpoint.step:
                    use_grids(engine, to_structure(frame.impose(job.atoms.copy())), grids_of(frame))
            engine.load(stored.checkpoint.engine)
            stored.checkpoint.engine.clear()  # or its memory would be held to the end
        _announce(job, engine.plan, console)
        signals = Signals()
        stack.enter_context(signals.watching())
        run_files = RunFiles(folder, job, identity_of, engine, stepper, stored, console, started)
        Run(job, folder, engine, run_files, console, signals).perform(stepper, stored)
