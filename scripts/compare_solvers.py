"""Run whole jobs with several solvers, and compare each with the first.

python scripts/compare_solvers.py inputs/graphene.yaml --solvers diag cs2cf ucg
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from measuring import add_arguments, run_kspy, save


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="+")
    parser.add_argument("--solvers", nargs="+", default=["diag", "cs2cf", "omm", "ucg"])
    add_arguments(parser)
    options = parser.parse_args()
    print(f"{'':24}SCF steps  solver, s   total, s  energy/atom  largest force")
    for path in options.inputs:
        rows, first = {}, {}
        for solver in options.solvers:
            found = run_kspy(path, [*options.set, f"solver={solver}"])
            first = first or found
            forces = np.subtract(*(r["forces_hartree_per_bohr"] for r in (found, first)))
            energy = found["free_energy_hartree"] - first["free_energy_hartree"]
            rows[solver] = row = {
                "steps": found["scf_iterations"],
                "solver_seconds": found["timings"]["solver"],
                "seconds": found["timings"]["total"],
                "energy": energy / found["n_atoms"],
                "force": float(np.abs(forces).max()),
            }
            numbers = "{:9d}{:11.2f}{:11.2f}{:13.1e}{:15.1e}".format(*row.values())
            print(f"{path.stem:16}{found['solver']:8}{numbers}", flush=True)
        save(options, path.stem, rows)


if __name__ == "__main__":
    main()
