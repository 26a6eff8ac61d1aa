"""Time subspace solvers over a whole SCF, or in dynamics, against diag on a large system.

    python scripts/beat_diag.py tests/references/al-108.yaml --set repeat=[2,2,1] --solvers cs2cf

diag's steps all cost the same, so it solves only the final H. That time is counted once for each
SCF step of the run with the fewest, and its set-up and W once for each geometry. In dynamics the
first half of the time steps is left out, while the extrapolation builds up.
"""

from __future__ import annotations

import argparse
import resource
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from measuring import add_arguments, run_dynamics, save

import numpy as np

from kspy.input.job import Job, load_job, to_structure
from kspy.scf.engine import Engine
from kspy.scf.records import Electrons
from kspy.solvers import cs2cf
from kspy.solvers.diag import Diag

Calls = dict[str, list[float]]


def timed(calls: Calls, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        calls[name].append(time.perf_counter() - start)
        return result

    return call


def measure(job: Job) -> tuple[dict[str, Any], Electrons]:
    structure = to_structure(job.atoms)
    engine = Engine(job.model, structure)
    calls: Calls = defaultdict(list)
    with (
        mock.patch.object(cs2cf.TopStates, "split", timed(calls, "top", cs2cf.TopStates.split)),
        mock.patch.object(cs2cf, "diagonalise", timed(calls, "whole", cs2cf.diagonalise)),
    ):
        if job.settings.task == "md":
            first, *later = (
                f.observables for f in run_dynamics(job, engine)[job.settings.md.steps // 2 :]
            )
            seconds = later[-1]["solver_seconds"] - first["solver_seconds"]
            row = {
                "geometries": len(later),
                "steps": sum(o["steps"] for o in later),
                "seconds": seconds,
            }
        else:
            steps = len(engine.compute(structure).steps)
            row = {"geometries": 1, "steps": steps, "seconds": engine.timings["solver"]}
            row["hamiltonian_step"] = engine.timings["hamiltonian"] / steps
    row |= {f"{name}_states_seconds": float(np.median(times)) for name, times in calls.items()}
    row["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return row | {"atoms": len(structure), "timings": engine.timings}, engine.electrons()


def time_diag(job: Job, electrons: Electrons, fewest: dict[str, Any]) -> dict[str, Any]:
    calls: Calls = defaultdict(list)
    solver, states = Diag(), round(electrons.density_matrices[0].dot(electrons.overlap)) / 2
    timed(calls, "once", solver.set_overlap)(electrons.overlap)
    timed(calls, "step", solver.solve)(electrons.hamiltonians[0], states, job.model.kT, 0.0)
    timed(calls, "once", solver.energy_density)()
    seconds = fewest["geometries"] * sum(calls["once"]) + fewest["steps"] * calls["step"][0]
    return {"functions": electrons.overlap.pattern.dimension, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("input", type=Path)
    parser.add_argument("--solvers", nargs="+", default=["cs2cf", "omm", "ucg"])
    add_arguments(parser)
    options = parser.parse_args()
    rows = {}
    for name in options.solvers:
        job = load_job(options.input, [*options.set, f"solver={name}"])
        rows[name], electrons = measure(job)
        print(name, rows[name], flush=True)
    diag = time_diag(job, electrons, min(rows.values(), key=lambda row: row["steps"]))
    for name, row in rows.items():
        gain = diag["seconds"] / row["seconds"]
        print(
            f"{name}: {row['seconds']:.1f} s for diag's {diag['seconds']:.1f} s, {gain:.2f} times"
        )
    save(options, options.name or options.input.stem, rows | {"diag": diag})


if __name__ == "__main__":
    main()
