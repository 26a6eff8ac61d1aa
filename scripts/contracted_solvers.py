"""Time the solvers on the contracted matrices of an adaptive basis.

    python scripts/contracted_solvers.py CASES water-2048

A whole run gives s, and h in the first two SCF steps that share it. Each solver has the first from
a cold start, with set-up and w, and then the second. All get one tolerance, and `foe` is timed once
more with the filter that it had in the run. A subspace solver is stopped if its two solves take
over `--limit` seconds. Errors are against `diag`, if it came earlier.
CASES is as in large_systems.py.
"""

from __future__ import annotations

import argparse
import multiprocessing
import pickle
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

from measuring import add_arguments, save

import numpy as np
from large_systems import write_input

from kspy.input.job import load_job, to_structure
from kspy.linalg.blocks import BlockMatrix
from kspy.scf.engine import Engine
from kspy.solvers.auto import SUBSPACE_SOLVERS
from kspy.solvers.base import Solution
from kspy.solvers.foe.solver import Foe
from kspy.solvers.registry import create_solver

TOLERANCE = 1e-5
AS_IN_THE_RUN = "foe, as in the run"
SOLVERS = ("diag", AS_IN_THE_RUN, "foe", *SUBSPACE_SOLVERS)


@dataclass
class Problems:
    overlap: BlockMatrix
    slack: float = 0.0
    states: float = 0.0
    hamiltonians: list[BlockMatrix] = field(default_factory=list)


def record(path: Path, overrides: list[str]) -> Problems:
    job = load_job(path, ["adaptive_basis=true", "solver=foe", *overrides])
    latest: list[Problems] = []
    set_overlap, solve = Foe.set_overlap, Foe.solve

    def note_overlap(solver: Foe, overlap: BlockMatrix) -> None:
        latest[:] = [Problems(overlap)]
        set_overlap(solver, overlap)

    def note_problem(solver: Foe, matrix: BlockMatrix, states: float, *rest: float) -> Solution:
        if len((own := latest[0]).hamiltonians) < 2:
            own.hamiltonians.append(matrix)
            own.states, own.slack = states, solver._slack
        return solve(solver, matrix, states, *rest)

    with mock.patch.multiple(Foe, set_overlap=note_overlap, solve=note_problem):
        Engine(job.model, structure := to_structure(job.atoms)).compute(structure)
    return latest[0]


def measure(name: str, problems: Problems) -> tuple[dict[str, Any], Solution]:
    solver, (first, second) = create_solver(name.split(",")[0]), problems.hamiltonians
    solver.allow_slack(problems.slack if name == AS_IN_THE_RUN else 0.0)
    start = time.perf_counter()
    solver.set_overlap(problems.overlap)
    solver.solve_provisionally(first, problems.states, 0.0, TOLERANCE)
    solver.energy_density()
    middle = time.perf_counter()
    solution = solver.solve_provisionally(second, problems.states, 0.0, TOLERANCE)
    return {"cold": middle - start, "warm": time.perf_counter() - middle}, solution


def _measure_recorded(name: str, recording: Path) -> tuple[dict[str, Any], Solution]:
    return measure(name, pickle.loads(recording.read_bytes()))


def measure_within(
    limit: float | None, name: str, recording: Path
) -> tuple[dict[str, Any], Solution | None]:
    """`measure` in a process of its own, which is ended after `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(time.perf_counter)  # so that starting it does not count
        try:
            return pool.apply_async(_measure_recorded, (name, recording)).get(limit)
        except multiprocessing.TimeoutError:
            return {"stopped_after": limit}, None


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", type=Path)
    parser.add_argument("system")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS)
    parser.add_argument("--limit", type=float, default=150.0, metavar="SECONDS")
    parser.add_argument("--recording", type=Path, help="a file for the matrices, used if it exists")
    add_arguments(parser, named=False)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        recording = options.recording or Path(folder, "recording")
        if not recording.exists():
            path = write_input(options.system, options.cases, Path(folder))
            recording.write_bytes(pickle.dumps(record(path, options.set)))
        states, exact = pickle.loads(recording.read_bytes()).states, None
        for name in options.solvers:
            limit = options.limit if name in SUBSPACE_SOLVERS else None
            row, solution = measure_within(limit, name, recording)
            exact = solution if name == "diag" else exact
            if solution and exact:
                largest = np.abs(solution.density.data - exact.density.data).max()
                row["errors"] = [
                    (solution.band_energy - exact.band_energy) / states,
                    float(largest),
                ]
            print(name, row, flush=True)
            save(options, name, row)


if __name__ == "__main__":
    main()
