"""A run's files, and when each is written. Every rank calls alike, and rank 0 writes."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kspy.input.job import Job
from kspy.output import files
from kspy.output.checkpoint import Checkpoint, write_checkpoint
from kspy.output.console import Console
from kspy.output.folder import StoredRun
from kspy.output.frame import Frame
from kspy.output.identity import species_results
from kspy.output.legacy import upgraded_results
from kspy.output.results import cell_results, plan_results, write_results
from kspy.output.xyz import write_geometry
from kspy.parallel.spread import Saved, read_on_root
from kspy.parallel.world import world
from kspy.scf.engine import Engine
from kspy.scf.model import Model
from kspy.tasks.ionic_stepper import IonicStepper


class RunFiles:
    """Writes the trajectory, the checkpoint, results.json and final.xyz."""

    def __init__(
        self,
        folder: Path,
        job: Job,
        identity_of: Callable[[Model], dict[str, Any]],
        engine: Engine,
        stepper: IonicStepper | None,
        stored: StoredRun,
        console: Console,
        started: float,
    ) -> None:
        self._folder, self._job, self._identity_of = folder, job, identity_of
        self._identified: tuple[Model, dict[str, Any]] | None = None
        self._engine, self._stepper, self._console, self._started = (
            engine,
            stepper,
            console,
            started,
        )
        self._species, self._earlier_warnings = species_results(job.model.species), stored.warnings
        self._results_pace, self._checkpoint_pace = files.Pace(0.01), files.Pace(0.03)
        self._seconds, self._holds_old_bases = 0.0, bool(stored.remade_bases)
        #: The step at which the checkpoint was saved; None if there is none.
        self.checkpoint_step = stored.checkpoint.step if stored.checkpoint else None
        #: The last geometry's part of results.json.
        self.geometry_results = (
            upgraded_results(stored.checkpoint.results) if stored.checkpoint and stepper else {}
        )
        #: The last geometry's frame.
        self.frame = stored.frames[-1] if stored.frames else None
        #: Each step's observables, and its `time`.
        self.rows = list(stored.rows)
        if stepper and stepper.replays_frames:
            self.rows = [{"time": frame.time, **frame.observables} for frame in stored.frames]

    @property
    def _identity(self) -> dict[str, Any]:
        """The run's identity, with the choices that the engine has come to."""
        if self._identified is None or self._identified[0] is not self._engine.model:
            self._identified = self._engine.model, self._identity_of(self._engine.model)
        return self._identified[1]

    def write(self, action: Callable[[], Any]) -> Any:
        """Run an action on rank 0, and count its time as output."""
        return self.write_arrays({}, lambda _: action())

    def write_arrays(self, arrays: Saved, action: Callable[[Saved], Any]) -> Any:
        """`write`, for arrays that may lie on all ranks."""
        start = time.perf_counter()
        result = read_on_root(arrays, action)
        self._seconds += time.perf_counter() - start
        return result

    def append(self, frame: Frame) -> None:
        """Put a frame in the trajectory, and only then tell anyone of it."""
        from kspy.output.recorder import Recorder  # a single point need not load HDF5

        assert self._stepper is not None
        last, path = self._stepper.last_step, self._folder / files.TRAJECTORY
        recorder = Recorder(path, self._job.atoms, self._identity, last + 1)
        append = recorder.append_anew if self._holds_old_bases else recorder.append
        self.write(lambda: append(frame))
        self._holds_old_bases = False
        self.frame = frame
        self.rows.append({"time": frame.time, **frame.observables})
        seconds = [row["step_seconds"] for row in self.rows[-20:]]
        line, gauge = self._stepper.progress(self.rows)
        line += f"  {frame.observables['scf_iterations']:2d} SCF {seconds[-1]:6.2f} s"
        self._console.frame(frame.step, last, line, gauge, seconds)

    def checkpoint(self, step: int, *, now: bool = False) -> None:
        """Save the engine, which must be at this step, unless saving takes too much time."""
        if now or world().broadcast(self._checkpoint_pace.due):
            with self._checkpoint_pace.writing():
                results = {"solver": self._engine.plan.solver, **self.geometry_results}
                head, path = (self._identity, step, results), self._folder / files.CHECKPOINT
                self.write_arrays(
                    self._engine.save(),
                    lambda arrays: write_checkpoint(path, Checkpoint(*head, dict(arrays))),
                )
            self.checkpoint_step = step

    def results(self) -> dict[str, Any]:
        """The keys of results.json, as far as they are known."""
        timings = dict.fromkeys(("hamiltonian", "solver", "forces"), 0.0) | self._engine.timings
        total = time.perf_counter() - self._started
        energy, pressure = self.geometry_results.get("free_energy_hartree"), self._job.pressure
        return {
            **plan_results(self._job, self._engine.plan, self._engine.model),
            "species": self._species,
            **self.geometry_results,
            **(cell_results(self.frame, energy, pressure) if self.frame else {}),
            **(self._stepper.results(self.rows) if self._stepper else {}),
            "warnings": list(dict.fromkeys([*self._earlier_warnings, *self._console.warnings])),
            "timings": {"total": total, **timings, "output": self._seconds},
        }

    def _publish(self, extra: dict[str, Any]) -> None:
        with self._results_pace.writing():
            if self.frame is not None:
                write_geometry(self._folder / files.GEOMETRY, self._job.atoms, self.frame)
            write_results(self._folder / files.RESULTS, self.results() | extra)

    def publish(self, **extra: Any) -> None:
        """Write results.json and final.xyz."""
        self.write(lambda: self._publish(extra))

    def refresh(self) -> None:
        """Publish, unless publishing has taken too much of the time."""
        self.write(lambda: self._publish({}) if self._results_pace.due else None)

    def publish_after_failure(self, **extra: Any) -> None:
        """Publish if that can still be done. The other ranks may not be calling."""
        if world().rank == 0:
            with suppress(OSError):
                self._publish(extra)
