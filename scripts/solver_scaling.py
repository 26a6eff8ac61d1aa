"""Time solvers against size, on real matrices, without paying for the large Hamiltonians.

One SCF of a small periodic cell is run with diag, and S, every H and every tolerance are recorded.
These are repeated along the cell's vectors, and each solver goes through the same steps. The cell
must be at least twice as long as the matrices' range in each direction that is repeated.

    python scripts/solver_scaling.py tube.yaml --repeat 1,1,4 1,1,6 1,1,8 --solvers diag pexsi

The times are those of a whole SCF, with set-up and W. diag's steps all cost the same, so only one
is run, and beyond --dense-limit its time is extended as N^3. With --last, the other solvers too
run only the last steps, which are their dearest; the table's "last step" needs two, to be warm.
"""

from __future__ import annotations

import argparse
import pickle
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest import mock

from measuring import add_arguments, on_ranks, save

import fits
import numpy as np

from kspy.input.job import load_job, to_structure
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.supernodes import functions_of
from kspy.parallel.world import world
from kspy.scf.engine import Engine
from kspy.solvers.diag import Diag
from kspy.solvers.registry import create_solver
from kspy.system.structure import Structure


@dataclass(frozen=True)
class Recording:
    structure: Structure
    overlap: BlockMatrix
    kinetic: BlockMatrix
    #: The arguments of each call of `Solver.solve`.
    steps: list[tuple[BlockMatrix, float, float, float]]


def record(path: Path, overrides: list[str]) -> Recording:
    job = load_job(path, overrides)
    structure = to_structure(job.atoms)
    if structure.cell is None or job.model.multiplicity != 1:
        raise SystemExit("The input must have a cell, and no spin.")
    with (
        mock.patch.object(
            Diag, "set_overlap", autospec=True, side_effect=Diag.set_overlap
        ) as start,
        mock.patch.object(Diag, "solve", autospec=True, side_effect=Diag.solve) as solve,
    ):
        Engine(replace(job.model, solver="diag", solver_options={}), structure).compute(structure)
    steps = [call.args[1:] for call in solve.call_args_list]
    _, overlap, kinetic = start.call_args.args
    return Recording(structure, overlap, kinetic, steps)


def tiling(recording: Recording, repeat: tuple[int, ...]) -> tuple[BlockPattern, np.ndarray]:
    """The repeated cell's pattern, and the element of the small one that each of its own copies."""
    small, structure = recording.overlap.pattern, recording.structure
    assert structure.cell is not None
    fractions = structure.positions @ np.linalg.inv(structure.cell)
    apart = fractions[small.columns] - fractions[small.rows]
    trials = np.indices((3, 3, 3)).reshape(3, -1).T[:, None] - 1 - apart.round()
    nearest = np.linalg.norm((apart + trials) @ structure.cell, axis=2).argmin(axis=0)
    images = trials[nearest, np.arange(len(apart))].astype(int)

    cells = np.indices(repeat).reshape(3, -1, 1)
    partners = np.ravel_multi_index(tuple(cells + images.T[:, None]), repeat, mode="wrap")
    rows = (np.arange(len(partners))[:, None] * len(structure) + small.rows).ravel()
    columns = (partners * len(structure) + small.columns).ravel()
    large = BlockPattern(np.tile(small.sizes, len(partners)), rows, columns)

    numbers = BlockMatrix(small, np.arange(small.stored))
    transposed = np.concatenate([numbers.block(k).T.ravel() for k in range(len(small.rows))])
    flipped = np.repeat(rows > columns, np.tile(np.diff(small.offsets), len(partners)))
    source = np.empty(large.stored, np.int64)
    source[functions_of(large.offsets, large.find(rows, columns))] = np.where(
        flipped.reshape(len(partners), -1), transposed, numbers.data
    ).ravel()
    return large, source


def replay(name: str, recording: Recording, repeat: tuple[int, ...], last: int) -> dict[str, Any]:
    """Seconds for the SCF, with the steps that are not run counted like the last one."""
    pattern, source = tiling(recording, repeat)
    solver, copies, seconds = create_solver(name), int(np.prod(repeat)), []
    scale = solver.residual_share / Diag.residual_share
    overlaps = [
        BlockMatrix(pattern, m.data[source]) for m in (recording.overlap, recording.kinetic)
    ]
    clock = time.perf_counter()
    solver.set_overlap(*overlaps)
    once = time.perf_counter() - clock
    for hamiltonian, states, kT, tolerance in recording.steps[-last:]:
        hamiltonian = BlockMatrix(pattern, hamiltonian.data[source])
        clock = time.perf_counter()
        solution = solver.solve(hamiltonian, copies * states, kT, tolerance * scale)
        seconds.append(time.perf_counter() - clock)
    clock = time.perf_counter()
    solver.energy_density()
    once += time.perf_counter() - clock
    return {
        "atoms": len(pattern.sizes),
        "functions": pattern.dimension,
        "steps": seconds,
        "total": once + sum(seconds) + (len(recording.steps) - len(seconds)) * seconds[-1],
        "energy_per_atom": 2 * (solution.band_energy - kT * solution.entropy) / len(pattern.sizes),
    }


def report(results: dict[str, list[dict[str, Any]]]) -> None:
    dense = results.get("diag", [])
    print("\nsolver    atoms    SCF, s  last step  diag/this  error/atom")
    for name, rows in results.items():
        for row in rows:
            line = f"{name:8}{row['atoms']:7}{row['total']:10.1f}{row['steps'][-1]:11.2f}"
            if dense and name != "diag":
                line += f"{fits.gain(row, dense):11.2f}{fits.error(row, dense):>12}"
            print(line)
        if len(rows) > 1:
            atoms, totals = ([row[key] for row in rows] for key in ("atoms", "total"))
            print(f"{name}: time grows as {fits.growth(atoms, totals)}")
            if dense and name != "diag":
                print(f"{name}: level with diag at {fits.crossover(rows, dense)}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("input", type=Path)
    add_arguments(parser)
    parser.add_argument("--repeat", nargs="+", required=True, metavar="I,J,K")
    parser.add_argument("--solvers", nargs="+", default=["diag", "pexsi", "foe"])
    parser.add_argument("--last", type=int, default=0, help="run only so many steps")
    parser.add_argument("--dense-limit", type=int, default=6200, help="the most functions for diag")
    parser.add_argument(
        "--recording", type=Path, help="a pickle of your own, made if it is missing"
    )
    parser.add_argument("--ranks", type=int, default=0, help="of one thread each")
    options = parser.parse_args()
    if options.ranks:
        raise SystemExit(subprocess.call(on_ranks(options.ranks, *sys.argv, "--ranks=0")))
    if options.recording and options.recording.exists():
        recording = Recording(**pickle.loads(options.recording.read_bytes()))
    else:
        recording = record(options.input, options.set)
        if options.recording and world().rank == 0:
            options.recording.write_bytes(pickle.dumps(vars(recording)))
    results: dict[str, list[dict[str, Any]]] = {}
    for name in options.solvers:
        replay(name, recording, (1, 1, 1), 1)  # loads the kernels
        for repeat in (tuple(map(int, text.split(","))) for text in options.repeat):
            functions = np.prod(repeat) * recording.overlap.pattern.dimension
            if name != "diag" or functions <= options.dense_limit:
                row = replay(name, recording, repeat, 1 if name == "diag" else options.last)
                results.setdefault(name, []).append(row)
                if world().rank == 0:
                    print(name, row["atoms"], *(f"{s:.2f}" for s in row["steps"]), flush=True)
    if world().rank == 0:
        report(results)
        for name, rows in results.items():
            save(options, f"{options.name or options.input.stem} {name}", rows)


if __name__ == "__main__":
    main()
