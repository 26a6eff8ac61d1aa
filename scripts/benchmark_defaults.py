"""Time kspy with its default cutoff and atomic grids beside its peers, as whole processes.

    python scripts/benchmark_defaults.py inputs/liquid-water.yaml H2O CH3COOH C6H6

A periodic input runs beside CP2K, at the input's cutoff or else 400 Ry. A name from ASE's G2 set,
or an input without a cell, runs beside PySCF with density fitting. --release names a folder with
an earlier kspy, which is timed with its own defaults. --converged gives a cutoff in Ry for a plain
mesh, against which the errors are taken. The runs alternate, and each time is a median.
"""

from __future__ import annotations

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from measuring import (
    DEFAULT_GRIDS,
    Results,
    add_arguments,
    differences,
    run_kspy,
    run_release,
    save,
    take_turns,
)

from ase.build import molecule
from benchmark import fastest_cp2k, seconds
from fits import ratio

from kspy.hamiltonian.functional_names import NAMED
from kspy.input.job import Job, load_job


def run_pyscf(job: Job) -> Results:
    species = job.model.species
    given = {
        "atom": list(zip(job.atoms.symbols, job.atoms.positions.tolist(), strict=True)),
        "basis": {symbol: own.basis_name for symbol, own in species.items()},
        "pseudo": {symbol: own.pseudo.name for symbol, own in species.items()},
        "charge": job.model.charge,
        "spin": (job.model.multiplicity or 1) - 1,
        "xc": NAMED.get(job.model.xc, job.model.xc),
    }
    command = sys.executable, str(Path(__file__).with_name("run_pyscf_molecule.py"))
    start = time.perf_counter()
    printed = subprocess.check_output(command, input=json.dumps(given), text=True)
    return json.loads(printed) | {"timings": {"total": time.perf_counter() - start}}


def compare(path: Path, options: argparse.Namespace) -> dict[str, Results]:
    job, defaults = load_job(path, options.set), [*options.set, *DEFAULT_GRIDS]
    programs: dict[str, Callable[[], Results]] = {"kspy": lambda: run_kspy(path, defaults)}
    if options.release:
        programs["release"] = lambda: run_release(options.release, path, defaults)
    if not job.atoms.pbc.any():
        programs["PySCF"] = lambda: run_pyscf(job)
    runs = take_turns(programs, options.repeats)
    if job.atoms.pbc.any():
        cutoff = [] if job.settings.cutoff else ["cutoff=400"]
        runs["CP2K"] = [fastest_cp2k(path, [*options.set, *cutoff])]
    converged = options.converged and run_kspy(
        path, [*options.set, f"cutoff={options.converged}", "atomic_grids=false"]
    )
    return {
        name: {
            "seconds": list(map(seconds, own)),
            "errors": differences(own[0], converged) if converged else None,
            "from_kspy": differences(own[0], runs["kspy"][0]),
            **{key: own[0].get(key) for key in ("n_atoms", "cutoff_ry", "peak_gb")},
        }
        for name, own in runs.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--release", type=Path, metavar="FOLDER")
    parser.add_argument("--converged", type=float, metavar="CUTOFF")
    parser.add_argument("--repeats", type=int, default=3)
    add_arguments(parser)
    options = parser.parse_args()
    for case in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            path = case if case.is_file() else Path(folder, "job.yaml")
            if not case.is_file():
                molecule(case.name).write(Path(folder, "molecule.xyz"))
                path.write_text("structure: molecule.xyz\n")
            rows = compare(path, options)
        for name, row in rows.items():
            gain = ratio(row["seconds"], rows["kspy"]["seconds"])
            print(f"{case.stem:14}{name:8}{statistics.median(row['seconds']):8.2f} s {gain}")
        save(options, options.name or case.stem, rows)


if __name__ == "__main__":
    main()
