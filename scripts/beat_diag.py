"""Time solvers against diag, in whole runs that take turns.

python scripts/beat_diag.py tests/references/al-108.yaml --set repeat=[2,2,1] --solvers cs2cf
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from measuring import add_arguments, differences, run_kspy, save, take_turns

from fits import growth_between, ratio


def summary(runs: list[dict[str, Any]], diag: dict[str, Any]) -> dict[str, Any]:
    typical = sorted(runs, key=lambda run: run["timings"]["total"])[len(runs) // 2]
    kept = "solver", "n_atoms", "n_basis", "scf_iterations", "timings", "peak_gb"
    return {key: typical[key] for key in kept} | {
        "seconds": [run["timings"]["total"] for run in runs],
        "solver_seconds": [run["timings"]["solver"] for run in runs],
        "errors": differences(typical, diag) if typical["n_atoms"] == diag["n_atoms"] else None,
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("input", type=Path)
    parser.add_argument("--solvers", nargs="+", default=["cs2cf", "omm", "ucg"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--larger", metavar="KEY=VALUE", help="also run the first solver with this, for its growth"
    )
    add_arguments(parser)
    options = parser.parse_args()
    overrides = {name: [*options.set, f"solver={name}"] for name in [*options.solvers, "diag"]}
    if options.larger:
        overrides["larger"] = [*overrides[options.solvers[0]], options.larger]
    programs = {name: partial(run_kspy, options.input, own) for name, own in overrides.items()}
    runs = take_turns(programs, options.repeats)
    rows = {name: summary(own, runs["diag"][0]) for name, own in runs.items()}
    for name, row in rows.items():
        if name == "larger":
            print(f"the solver's time grows as {growth_between(rows[options.solvers[0]], row)}")
            continue
        solver, whole = (ratio(rows["diag"][k], row[k]) for k in ("solver_seconds", "seconds"))
        print(f"{name}: solver {row['timings']['solver']:.1f} s, {solver}; whole run {whole}")
    save(options, options.name or options.input.stem, rows)


if __name__ == "__main__":
    main()
