"""Oxides' formation energies and iron's moment against plane waves, and CO's superposition error.

    python scripts/measure_solids.py [--basis NAME] [--json FILE]
    python scripts/measure_solids.py --espresso PW.X PSEUDODOJO

The second form makes tests/references/plane_waves.json, with Quantum ESPRESSO at 100 Ry and a
folder of UPF files. Both programs take the same cells, k-points and smearing. Each metal is fcc.
"""

from __future__ import annotations

import argparse
import json
import math
import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from measuring import save

import ase.io
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc111, molecule

from kspy import KSPy

REFERENCE = Path(__file__).parents[1] / "tests/references/plane_waves.json"
#: Each oxide with its lattice and constant, and the constant of its metal, in Angstrom.
OXIDES = {
    "OLi2": ("fluorite", 4.63, 4.33),
    "MgO": ("rocksalt", 4.25, 4.52),
    "CaO": ("rocksalt", 4.83, 5.53),
    "TiO2": ("fluorite", 4.84, 4.11),
    "ZnO": ("zincblende", 4.62, 3.93),
}
_SMEARING = 0.0045  # Ry

#: Gives the free energy in eV and the moment of some atoms, on a cubic mesh of k-points.
Program = Callable[[Atoms, int], tuple[float, float]]


def with_kspy(basis: str, atoms: Atoms, points: int) -> tuple[float, float]:
    spin = "free" if atoms.get_initial_magnetic_moments().any() else 1
    smearing = _SMEARING * units.Ry / units.kB
    keys = {"kpoints": [points] * 3, "multiplicity": spin, "electronic_temperature": smearing}
    atoms.calc = KSPy(basis=basis, **keys)
    return atoms.get_potential_energy(force_consistent=True), atoms.get_magnetic_moment()


def with_espresso(program: str, pseudos: str, atoms: Atoms, points: int) -> tuple[float, float]:
    keys = {"pseudo_dir": str(Path(pseudos).resolve()), "disk_io": "none", "ecutwfc": 100}
    keys |= {"occupations": "smearing", "smearing": "fd", "degauss": _SMEARING, "conv_thr": 1e-7}
    files = {symbol: f"{symbol}.upf" for symbol in atoms.symbols}
    with tempfile.TemporaryDirectory() as folder:
        mesh = (points,) * 3 if points > 1 else None
        ase.io.write(f"{folder}/in.pwi", atoms, input_data=keys, pseudopotentials=files, kpts=mesh)
        log = subprocess.check_output([program, "-i", "in.pwi"], cwd=folder, text=True)
    moments = re.findall(r"total magnetization += +(\S+)", log)
    return units.Ry * float(re.findall(r"! +total energy += +(\S+)", log)[0]), float(
        [0, *moments][-1]
    )


def measure(program: Program) -> dict[str, float]:
    """Each oxide's formation energy in eV per atom, and iron's moment."""

    def crystal(atoms: Atoms, length: float) -> tuple[float, float]:
        return program(atoms, math.ceil(length / atoms.cell.lengths().min()))

    oxygen = molecule("O2", cell=[8, 8, 9], pbc=True)
    oxygen.center()
    energies, found = {"O": program(oxygen, 1)[0] / 2}, {}
    for name, (lattice, a, of_metal) in OXIDES.items():
        oxide = bulk(name, lattice, a=a)
        (metal,) = set(oxide.symbols) - {"O"}
        energies[metal] = crystal(bulk(metal, "fcc", a=of_metal), 30)[0]
        apart = sum(energies[symbol] for symbol in oxide.symbols)
        found[name.replace("OLi2", "Li2O")] = (crystal(oxide, 13)[0] - apart) / len(oxide)
    return found | {"moment of Fe": crystal(bulk("Fe", "bcc", a=2.83), 34)[1]}


def superposition_error(basis: str) -> float:
    """In eV, for CO on top of a 2 x 2 cell of three layers of Pt(111)."""
    whole = fcc111("Pt", (2, 2, 3), a=3.97)
    add_adsorbate(whole, Atoms("CO", [[0, 0, 0], [0, 0, 1.155]]), 1.85, "ontop")
    whole.center(vacuum=6, axis=2)
    whole.info.clear()

    def energy(atoms: Atoms, points: int, ghosts: list[str]) -> float:
        keys = {"kpoints": [points, points, 1], "electronic_temperature": "0.1 eV", "cutoff": 300}
        atoms.calc = KSPy(basis=basis, multiplicity=1, ghosts=ghosts, **keys)
        return atoms.get_potential_energy(force_consistent=True)

    of_slab = energy(whole[:12], 3, []) - energy(whole.copy(), 3, ["13-14"])
    return of_slab + energy(whole[12:], 2, []) - energy(whole.copy(), 2, ["1-12"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basis", default="DZP")
    parser.add_argument("--espresso", nargs=2, metavar=("PW.X", "PSEUDODOJO"))
    parser.add_argument("--json", type=Path, help="a file to add the figures to")
    options = parser.parse_args()
    if options.espresso:
        source = {"made by": "scripts/measure_solids.py, Quantum ESPRESSO 7.5, PseudoDojo 0.4"}
        figures = measure(partial(with_espresso, *options.espresso))
        REFERENCE.write_text(json.dumps(source | figures, indent=1) + "\n")
    else:
        reference, found = (
            json.loads(REFERENCE.read_text()),
            measure(partial(with_kspy, options.basis)),
        )
        print(errors := {name: own - reference[name] for name, own in found.items()}, flush=True)
        errors["CO on Pt(111)"] = superposition_error(options.basis)
        print(f"CO on Pt(111): {errors['CO on Pt(111)']:.3f} eV")
        save(options, options.basis, errors)
