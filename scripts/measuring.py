"""What the measuring scripts share: running kspy as a user would, and keeping the figures."""

# ruff: noqa: E402
from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from kspy.parallel.process import tune_process

tune_process()  # as the command does, and so before NumPy is loaded

import numpy as np
from ase import Atoms

from kspy.input.job import Job, to_structure
from kspy.output.frame import FORCE_UNIT, Frame
from kspy.parallel.threads import share_cores
from kspy.scf.engine import Engine
from kspy.tasks.dynamics import Dynamics
from kspy.tasks.surface import ase_results, converge

share_cores()

_MPIEXEC = (
    "mpiexec --allow-run-as-root --oversubscribe --mca btl self,vader --mca oob_tcp_if_include lo"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--json", type=Path, help="add the figures to this file")
    parser.add_argument("--name", help="of the figures there, in place of the input's")


def save(options: argparse.Namespace, name: str, figures: Any) -> None:
    if path := options.json:
        kept = json.loads(path.read_text()) if path.exists() else {"format_version": 1}
        lines = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in (kept | {name: figures}).items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def as_options(overrides: list[str]) -> list[str]:
    return [word for override in overrides for word in ("--set", override)]


def run_kspy(path: Path, overrides: list[str], ranks: int = 0) -> dict[str, Any]:
    """results.json, with the whole process's time and its peak memory, once kernels are cached.

    With `ranks`, the job runs under mpiexec with one thread for each.
    """
    command, environment = [sys.executable, "-m", "kspy", "run", str(path)], dict(os.environ)
    if ranks:
        command = [*_MPIEXEC.split(), "-n", str(ranks), *command]
        environment["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command += ["-o", folder, *as_options(overrides)]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        log.seek(0)
        printed = log.read()
        if process.returncode not in (0, 3):
            raise SystemExit(printed)
        results = json.loads(Path(folder, "results.json").read_text())
    if "Compiling kernels" in printed and seconds < 120:
        return run_kspy(path, overrides, ranks)
    results["timings"]["total"] = seconds
    return results | {"peak_gb": usage.ru_maxrss * 1024 / 1e9}


def differences(found: dict[str, Any], other: dict[str, Any]) -> tuple[float, float]:
    """In the free energy per atom, and the largest in a force."""
    forces = np.subtract(found["forces_hartree_per_bohr"], other["forces_hartree_per_bohr"])
    energy = found["free_energy_hartree"] - other["free_energy_hartree"]
    return energy / len(forces), float(np.abs(forces).max())


def run_dynamics(job: Job, engine: Engine) -> list[Frame]:
    """The job's frames, with no files. Each has the solver's seconds so far."""
    dynamics = Dynamics(job.atoms, job.settings.md)

    def evaluate(atoms: Atoms) -> Frame:
        state = converge(engine, to_structure(atoms), "extrapolate")
        results = ase_results(state)
        observables = {
            "potential_energy": results["free_energy"],
            "energy": results["energy"],
            "steps": len(state.steps),
            "solver_seconds": engine.timings["solver"],
        }
        forces = results["forces"] / FORCE_UNIT
        return Frame(0, 0.0, atoms.get_positions(), None, forces, None, None, observables)

    frames = [dynamics.start(evaluate)]
    while not dynamics.finished(frames[-1]):
        frames.append(dynamics.advance(frames[-1], evaluate))
    return frames
