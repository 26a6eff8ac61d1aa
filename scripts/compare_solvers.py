"""Run whole jobs with several solvers or numbers of ranks, and compare each with the first.

python scripts/compare_solvers.py inputs/graphene.yaml --solvers diag cs2cf ucg --trials pexsi
python scripts/compare_solvers.py inputs/graphene.yaml --solvers auto --ranks 1 2 4
"""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path
from typing import Any

from measuring import add_arguments, differences, run_kspy, save

from kspy.input.job import load_job, to_structure
from kspy.scf.planning import plan

Row = dict[str, Any]

#: A trial is stopped once it cannot be this many times as fast as `auto`'s choice.
_MARGIN = 1.3


def summary(found: dict[str, Any], first: dict[str, Any], ranks: int) -> Row:
    row = {
        "solver": found["solver"],
        "ranks": max(ranks, 1),
        "steps": found["scf_iterations"],
        "solver_seconds": found["timings"]["solver"],
        "seconds": found["timings"]["total"],
        "peak_gb": found["peak_gb"],
    }
    errors = differences(found, first)
    text = "  {:8}{:5}{:11}{:11.2f}{:10.2f}{:10.2f}{:13.1e}{:10.1e}".format(*row.values(), *errors)
    print(text + ("" if found["converged"] else "  not converged"), flush=True)
    kept = "timings", "converged", "n_atoms", "n_basis", "mesh"
    return row | {"errors": errors} | {key: found[key] for key in kept}


def compare(path: Path, options: argparse.Namespace) -> list[Row]:
    job = load_job(path, [*options.set, "solver=auto"])
    chosen = plan(job.model, to_structure(job.atoms)).solver
    rows: list[Row] = []
    first: dict[str, Any] = {}
    for solver, ranks in itertools.product(options.solvers, options.ranks):
        found = run_kspy(path, [*options.set, f"solver={solver}"], ranks)
        first = first or found
        rows.append(summary(found, first, ranks))
    limit = next((row for row in rows if row["solver"] == chosen), rows[0])["seconds"] / _MARGIN
    for solver in [name for name in options.trials if all(row["solver"] != name for row in rows)]:
        try:
            found = run_kspy(path, [*options.set, f"solver={solver}"], limit=limit)
            rows.append(summary(found, first, 0))
        except TimeoutError:
            print(f"  {solver:8} stopped after {limit:.1f} s", flush=True)
            rows.append({"solver": solver, "stopped_after": limit})
    return [row | {"auto": row["solver"] == chosen} for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="+")
    parser.add_argument("--solvers", nargs="+", default=["diag", "cs2cf", "omm", "ucg"])
    parser.add_argument("--trials", nargs="+", default=[], help="solvers to stop if they are slow")
    parser.add_argument("--ranks", type=int, nargs="+", default=[0], help="of one thread each")
    add_arguments(parser)
    options = parser.parse_args()
    print(f"{'':10}ranks  SCF steps  solver, s  total, s  peak, GB  energy/atom     force")
    for path in options.inputs:
        print(path.stem)
        save(options, options.name or path.stem, compare(path, options))


if __name__ == "__main__":
    main()
