"""What the measuring scripts share: running kspy as a user would, and keeping the figures."""

# ruff: noqa: E402
from __future__ import annotations

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

from kspy.parallel.process import tune_process

tune_process()  # as the command does, and so before NumPy is loaded

import numpy as np
from ase import Atoms

from kspy.input.job import Job, to_structure
from kspy.output.ase_results import frame_of
from kspy.output.frame import Frame
from kspy.parallel.threads import share_cores
from kspy.scf.engine import Engine
from kspy.tasks.converged_scf import converge
from kspy.tasks.dynamics import Dynamics

share_cores()
if forced := os.environ.get("OPENBLAS_CORETYPE"):
    print(
        f"warning: OPENBLAS_CORETYPE holds BLAS to the kernels of {forced}. If this processor is "
        "newer, that slows diag and the peers most, and flatters the ratios.",
        file=sys.stderr,
    )

#: What results.json holds.
Results = dict[str, Any]

_LONG_RUN = 300.0  # seconds
_MPIEXEC = (
    "env OMP_NUM_THREADS=1 mpiexec --allow-run-as-root --oversubscribe "
    "--mca pml ob1 --mca btl self,vader --mca oob_tcp_if_include lo --mca mpi_yield_when_idle 1"
)
#: The overrides that put a case on kspy's default cutoff, with atomic grids.
DEFAULT_GRIDS = "cutoff=null", "atomic_grids=auto"


def add_arguments(parser: argparse.ArgumentParser, named: bool = True) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--json", type=Path, help="add the figures to this file")
    if named:
        parser.add_argument("--name", help="of the figures there, in place of the input's")


def on_ranks(ranks: int, *arguments: str) -> list[str]:
    """The command for Python with these arguments: under mpiexec with one thread, if ranks > 0."""
    launcher = [*_MPIEXEC.split(), "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *arguments]


def save(options: argparse.Namespace, name: str, figures: Any) -> None:
    if path := options.json:
        kept = json.loads(path.read_text()) if path.exists() else {"format_version": 1}
        lines = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in (kept | {name: figures}).items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def as_options(overrides: list[str]) -> list[str]:
    return [word for override in overrides for word in ("--set", override)]


def run_kspy(
    path: Path, overrides: list[str], ranks: int = 0, limit: float | None = None
) -> dict[str, Any]:
    """results.json, with the whole process's time and its peak memory, once kernels are cached.

    Raises TimeoutError if the job is not done within `limit` seconds.
    """
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        arguments = "-m", "kspy", "run", str(path), "-o", folder, *as_options(overrides)
        start = time.perf_counter()
        process = subprocess.Popen(on_ranks(ranks, *arguments), stdout=log, stderr=log)
        timer = threading.Timer(limit or threading.TIMEOUT_MAX, process.kill)
        timer.daemon = True
        timer.start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        timer.cancel()
        if limit and seconds >= limit:
            raise TimeoutError
        log.seek(0)
        printed = log.read()
        if process.returncode not in (0, 3):
            raise SystemExit(printed)
        results = json.loads(Path(folder, "results.json").read_text())
    if "Compiling kernels" in printed and seconds < 120:
        return run_kspy(path, overrides, ranks, limit)
    results["timings"]["total"] = seconds
    return results | {"peak_gb": usage.ru_maxrss * 1024 / 1e9}


def run_release(folder: Path, path: Path, overrides: list[str]) -> dict[str, Any]:
    """The same with an earlier kspy, whose source is in that folder."""
    with mock.patch.dict(os.environ, PYTHONPATH=str(folder.resolve()), PYTHONSAFEPATH="1"):
        return run_kspy(path, overrides)


def take_turns(
    programs: Mapping[str, Callable[[], Results]], repeats: int
) -> dict[str, list[Results]]:
    """Run each program in turn, so many times. One that takes over five minutes runs once."""
    runs: dict[str, list[Results]] = {name: [] for name in programs}
    for _, (name, own) in itertools.product(range(repeats), runs.items()):
        if not own or own[0]["timings"]["total"] < _LONG_RUN:
            own.append(programs[name]())
            print(f"  {name}: {own[-1]['timings']['total']:.1f} s", file=sys.stderr, flush=True)
            if not own[-1]["converged"]:
                raise SystemExit(f"{name} did not converge")
    return runs


def differences(found: dict[str, Any], other: dict[str, Any]) -> tuple[float, float]:
    """In the free energy per atom, and the largest in a force."""
    forces = np.subtract(found["forces_hartree_per_bohr"], other["forces_hartree_per_bohr"])
    energy = found["free_energy_hartree"] - other["free_energy_hartree"]
    return energy / len(forces), float(np.abs(forces).max())


def run_dynamics(job: Job, engine: Engine) -> list[Frame]:
    """The job's frames, with no files."""
    dynamics = Dynamics(job.atoms, job.settings.md)

    def evaluate(atoms: Atoms, *grids: object, **named: object) -> Frame:
        return frame_of(converge(engine, to_structure(atoms), "extrapolate"), atoms)

    frames = [dynamics.start(evaluate)]
    while not dynamics.finished(frames[-1]):
        frames.append(dynamics.advance(frames[-1], evaluate))
    return frames
