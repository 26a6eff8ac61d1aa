"""Count the line searches in each SCF step, by preconditioner and by basis set.

    python scripts/line_searches.py inputs/liquid-water.yaml --json searches.json

All preconditioners solve the same series of Hamiltonians, to diag's tolerances.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from measuring import add_arguments, save

from kspy.input.job import load_job, to_structure
from kspy.linalg.blocks import BlockMatrix
from kspy.scf.engine import Engine
from kspy.solvers.diag import Diag
from kspy.solvers.omm import Omm, Ucg

BASES = ("SZV-GTH", "DZVP-GTH", "TZV2P-GTH")
VARIANTS: dict[str, tuple[Any, dict[str, Any]]] = {
    "omm, overlap": (Omm, {"flavour": "overlap"}),
    "omm, Cholesky": (Omm, {"flavour": "cholesky"}),
    "omm, kinetic": (Omm, {"flavour": "kinetic"}),
    "ucg, AprxHess": (Ucg, {}),
    "ucg, FullHess-3 on InvOvl": (Ucg, {"preconditioner": "InvOvl", "hessian_steps": 3}),
    "ucg, FullHess-3 on AprxHess": (Ucg, {"hessian_steps": 3}),
}


class Recording(NamedTuple):
    overlap: BlockMatrix
    kinetic: BlockMatrix
    #: The arguments of each call of `Solver.solve`.
    steps: list[tuple[BlockMatrix, float, float, float]]


def record(path: Path, overrides: list[str]) -> Recording:
    job = load_job(path, overrides)
    structure = to_structure(job.atoms)
    if job.model.multiplicity != 1:
        raise SystemExit("The input must have no spin.")
    with (
        mock.patch.object(
            Diag, "set_overlap", autospec=True, side_effect=Diag.set_overlap
        ) as start,
        mock.patch.object(Diag, "solve", autospec=True, side_effect=Diag.solve) as solve,
    ):
        Engine(replace(job.model, solver="diag", solver_options={}), structure).compute(structure)
    _, overlap, kinetic = start.call_args.args
    return Recording(overlap, kinetic, [call.args[1:] for call in solve.call_args_list])


def searches(solver: Omm | Ucg, recording: Recording) -> list[int]:
    solver.set_overlap(recording.overlap, recording.kinetic)
    counts: list[int] = []
    for step in recording.steps:
        solver.solve(*step)
        counts.append(solver.iteration.work["line searches"] - sum(counts))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("--bases", nargs="+", default=BASES)
    add_arguments(parser, named=False)
    options = parser.parse_args()
    for basis in options.bases:
        recording = record(options.input, [*options.set, f"basis={basis}"])
        counts = {
            name: searches(kind(**keys), recording) for name, (kind, keys) in VARIANTS.items()
        }
        for name, own in counts.items():
            print(f"{basis:12}{name:30}", *own, flush=True)
        save(options, basis, {"functions": recording.overlap.pattern.dimension, "searches": counts})


if __name__ == "__main__":
    main()
