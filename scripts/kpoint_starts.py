"""What `omm` and `ucg` gain at a k-point by starting from the states of the one before.

    python scripts/kpoint_starts.py inputs/silicon.yaml --set kpoints=[6,6,6]

It counts the line searches for each k-point, in the first SCF step and in the whole SCF, with that
start and without. After the first step, each k-point goes on from its own states either way.
"""

from __future__ import annotations

import argparse
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from measuring import add_arguments, save

from kspy.input.job import Job, load_job, to_structure
from kspy.linalg.blocks import BlockMatrix
from kspy.scf.engine import Engine
from kspy.solvers.omm.solver import Unconstrained


def work(job: Job, borrows: bool) -> dict[str, float]:
    counters: list[Counter[str]] = []
    set_overlap, so_far = Unconstrained.set_overlap, []

    def noted(solver: Unconstrained, *matrices: BlockMatrix) -> None:
        counters.append(solver.iteration.work)
        set_overlap(solver, *matrices)

    def count(_: object) -> None:
        so_far.append(sum(own["line searches"] for own in counters) / len(counters))

    structure = to_structure(job.atoms)
    without = nullcontext() if borrows else mock.patch.object(Unconstrained, "start_near")
    with mock.patch.object(Unconstrained, "set_overlap", noted), without:
        Engine(job.model, structure).compute(structure, count)
    return {"first": so_far[0], "whole": so_far[-1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("input", type=Path)
    parser.add_argument("--solvers", nargs="+", default=["omm", "ucg"])
    add_arguments(parser)
    options = parser.parse_args()
    figures = {}
    for solver in options.solvers:
        job = load_job(options.input, [*options.set, f"solver={solver}"])
        figures[solver] = {"cold": work(job, False), "borrowed": work(job, True)}
        print(solver, figures[solver], flush=True)
    save(options, options.name or options.input.stem, figures)


if __name__ == "__main__":
    main()
