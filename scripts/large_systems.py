"""The adaptive basis: its errors against the full basis, and whole runs of thousands of atoms.

    python scripts/large_systems.py CASES errors water-64 Si-216 MgO-216
    python scripts/large_systems.py CASES runs water-1024 Si-4096
    python scripts/large_systems.py CASES release water-256 --release FOLDER --name release
    python scripts/large_systems.py CASES ot water-512 --name "water-512, CP2K's OT"

CASES is a folder with water-64.xyz and water-256.xyz. A larger water is water-256 repeated and
rattled by 0.02 Angstrom, and a crystal is rattled by 0.05. All other keys keep their defaults.
`release` times an earlier kspy on an input of CASES as it stands. `ot` and `ls` time CP2K's
orbital transformation and linear-scaling methods on a water, at its usual 400 Ry.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from measuring import add_arguments, differences, run_kspy, run_release, save

import ase.io
from ase import Atoms
from ase.build import bulk
from benchmark import required, run_peer

from kspy.input.job import load_job, to_structure
from kspy.scf.planning import plan

#: The lattice and its constant in Angstrom.
CRYSTALS = {
    "C": ("diamond", 3.567),
    "Si": ("diamond", 5.431),
    "SiC": ("zincblende", 4.36),
    "GaAs": ("zincblende", 5.653),
    "ZnS": ("zincblende", 5.41),
    "LiF": ("rocksalt", 4.03),
    "MgO": ("rocksalt", 4.21),
    "NaCl": ("rocksalt", 5.64),
}
_REPEATS = {512: (2, 1, 1), 1024: (2, 2, 1), 2048: (2, 2, 2)}
_FOR_CP2K = [
    "basis=DZVP-MOLOPT-SR-GTH",
    "pseudo=GTH-PBE",
    "xc=PBE",
    "cutoff=400",
    "atomic_grids=false",
]
_KEPT = "n_atoms", "n_basis", "n_adaptive_basis", "solver", "converged", "scf_iterations", "peak_gb"


def atoms_of(name: str, cases: Path) -> Atoms:
    kind, count = name.split("-")[0], int(name.split("-")[1])
    if kind != "water":
        lattice, constant = CRYSTALS[kind]
        atoms = bulk(kind, lattice, constant, cubic=True).repeat(round((count / 8) ** (1 / 3)))
        atoms.rattle(0.05, seed=1)
    elif count in _REPEATS:
        atoms = Atoms(ase.io.read(cases / "water-256.xyz")).repeat(_REPEATS[count])
        atoms.rattle(0.02, seed=1)
    else:
        atoms = Atoms(ase.io.read(cases / f"{name}.xyz"))
    return atoms


def write_input(name: str, cases: Path, folder: Path) -> Path:
    ase.io.write(folder / f"{name}.xyz", atoms_of(name, cases))
    (path := folder / f"{name}.yaml").write_text(f"structure: {name}.xyz\nkpoints: [1, 1, 1]\n")
    return path


def errors(path: Path, overrides: list[str]) -> dict[str, Any]:
    """The full basis's results are kept beside the input, and used again."""
    if not (kept := path.with_suffix(".json")).exists():
        kept.write_text(json.dumps(run_kspy(path, [])))
    found = run_kspy(path, ["adaptive_basis=true", *overrides])
    energy, force = differences(found, json.loads(kept.read_text()))
    estimate = found["expected_contraction_error_hartree_per_atom"]
    return {key: found[key] for key in _KEPT} | {"errors": [energy, force], "estimate": estimate}


def runs(path: Path, overrides: list[str]) -> dict[str, Any]:
    found = run_kspy(path, overrides := ["adaptive_basis=true", *overrides])
    job = load_job(path, overrides)
    return {key: found[key] for key in _KEPT} | {
        "seconds": found["timings"]["total"],
        "solver_seconds": found["timings"]["solver"],
        "expected_gb": plan(job.model, to_structure(job.atoms)).memory / 1e9,
        "estimate": found["expected_contraction_error_hartree_per_atom"],
        "energy": found["free_energy_hartree"],
    }


def cp2k(method: str, path: Path, overrides: list[str]) -> dict[str, Any]:
    found = required(run_peer("run_cp2k.py", path, [*_FOR_CP2K, *overrides], "--method", method))
    return {key: found[key] for key in ("n_atoms", "converged", "scf_iterations", "peak_gb")} | {
        "seconds": found["timings"]["total"],
        "energy": found["free_energy_hartree"],
    }


def main() -> None:
    measures: dict[str, Callable[[Path, list[str]], dict[str, Any]]] = {
        "errors": errors,
        "runs": runs,
        "ot": partial(cp2k, "ot"),
        "ls": partial(cp2k, "ls"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("measure", choices=[*measures, "release"])
    parser.add_argument("systems", nargs="+")
    parser.add_argument("--keep", type=Path, help="a folder for the inputs and full-basis results")
    parser.add_argument("--release", type=Path, metavar="FOLDER")
    add_arguments(parser)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.systems:
            if options.measure == "release":
                found = run_release(options.release, options.cases / f"{name}.yaml", options.set)
                figures = {"seconds": found["timings"]["total"], "peak_gb": found["peak_gb"]}
            else:
                path = write_input(name, options.cases, options.keep or Path(scratch))
                figures = measures[options.measure](path, options.set)
            print(name, figures, flush=True)
            save(options, options.name or name, figures)


if __name__ == "__main__":
    main()
