"""The error of `kpoints: auto`, on small crystals with GTH-PBE and nothing else.

    python scripts/default_kpoints.py [NAME ...]

The converged mesh stands for a supercell of 75 Angstrom in a metal, and is elsewhere 1.5 times as
fine as kspy's along each vector.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

from measuring import Results, save

from ase import Atoms, units
from ase.build import bulk
from ase.spacegroup import crystal

from kspy.input.job import job_from_keywords, to_structure
from kspy.scf.engine import Engine
from kspy.scf.sampling import MATERIALS, METAL

_GTH = {"pseudo": "GTH-PBE"}
_FINER, _METAL_LENGTH = 1.5, 75.0


def crystals() -> Iterator[tuple[str, Atoms]]:
    for symbol in "Li", "K", "Mg", "Al", "Sr", "Cu", "Mo", "Ir", "Pb", "Fe", "Co", "Ni", "Si", "Ge":
        yield symbol, bulk(symbol)
    yield "diamond", bulk("C")
    for formula, lattice, a in (
        ("AlP", "zincblende", 5.46),
        ("GaAs", "zincblende", 5.65),
        ("InSb", "zincblende", 6.48),
        ("CdTe", "zincblende", 6.48),
        ("MgO", "rocksalt", 4.21),
        ("BaO", "rocksalt", 5.52),
        ("CdO", "rocksalt", 4.70),
        ("OLi2", "fluorite", 4.62),
    ):
        yield formula.replace("OLi2", "Li2O"), bulk(formula, lattice, a=a)
    yield "ZnO", bulk("ZnO", "wurtzite", a=3.25, c=5.2)
    sites, cell = [(0, 0, 0), (0.305, 0.305, 0)], [4.59, 4.59, 2.96, 90, 90, 90]
    yield "TiO2", crystal(["Ti", "O"], sites, spacegroup=136, cellpar=cell)


def measure(atoms: Atoms) -> Results:
    atoms.set_initial_magnetic_moments(None)
    structure = to_structure(atoms)
    engine = Engine(job_from_keywords(atoms, _GTH).model, structure)
    state, model = engine.compute(structure), engine.model
    assert model.sampling
    is_metal = model.sampling.material == METAL
    factor = _METAL_LENGTH / MATERIALS[METAL].converged_length if is_metal else _FINER
    finer = [math.ceil(factor * n) for n in model.kpoints.shape]
    keys = {"kpoints": finer, "multiplicity": model.multiplicity or "free"}
    converged = Engine(job_from_keywords(atoms, _GTH | keys).model, structure).compute(structure)
    assert state.converged and converged.converged
    return {
        "material": model.sampling.material,
        "mesh": model.kpoints.shape,
        "error_mev": 1e3 * units.Hartree * (state.free_energy - converged.free_energy) / len(atoms),
        "moment": 0.0 if state.moments is None else state.moments.sum() / len(atoms),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the crystals to run; by default all")
    parser.add_argument("--json", type=Path, help="a file to add the figures to")
    options = parser.parse_args()
    for name, atoms in crystals():
        if name in options.names or not options.names:
            print(name, found := measure(atoms), flush=True)
            save(options, name, found)
