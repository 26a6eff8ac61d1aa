"""Run whole jobs with several solvers or numbers of ranks, and compare each with the first.

python scripts/compare_solvers.py inputs/graphene.yaml --solvers diag cs2cf ucg
python scripts/compare_solvers.py inputs/graphene.yaml --solvers auto --ranks 1 2 4
"""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path
from typing import Any

from measuring import add_arguments, differences, run_kspy, save


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="+")
    parser.add_argument("--solvers", nargs="+", default=["diag", "cs2cf", "omm", "ucg"])
    parser.add_argument("--ranks", type=int, nargs="+", default=[0], help="of one thread each")
    add_arguments(parser)
    options = parser.parse_args()
    print(f"{'':24}ranks  SCF steps  solver, s  total, s  peak, GB  energy/atom     force")
    for path in options.inputs:
        rows: list[dict[str, Any]] = []
        first: dict[str, Any] = {}
        for solver, ranks in itertools.product(options.solvers, options.ranks):
            found = run_kspy(path, [*options.set, f"solver={solver}"], ranks)
            first = first or found
            row = {
                "solver": found["solver"],
                "ranks": max(ranks, 1),
                "steps": found["scf_iterations"],
                "solver_seconds": found["timings"]["solver"],
                "seconds": found["timings"]["total"],
                "peak_gb": found["peak_gb"],
            }
            text = "{:8}{:5}{:11}{:11.2f}{:10.2f}{:10.2f}{:13.1e}{:10.1e}"
            text = text.format(*row.values(), *differences(found, first))
            print(
                f"{path.stem:16}{text}{'' if found['converged'] else '  not converged'}", flush=True
            )
            kept = "timings", "converged", "n_atoms", "n_basis", "mesh"
            rows.append(row | {key: found[key] for key in kept})
        save(options, options.name or path.stem, rows)


if __name__ == "__main__":
    main()
