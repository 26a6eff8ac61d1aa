"""The errors of atomisation energies and hydrogen bonds against all-electron PBE, in kcal/mol.

    python scripts/measure_molecules.py [--basis NAME] [--only atomisation|binding] [--json FILE]

All else is at its default, and the dimers have no counterpoise correction.
"""

from __future__ import annotations

import argparse
import json
from functools import cache
from pathlib import Path

from measuring import save

import numpy as np
from ase import Atoms, units
from molecule_set import dimers, free_atom, molecules

from kspy import KSPy

REFERENCE = Path(__file__).parents[1] / "tests/references/molecules.json"


def energy(atoms: Atoms, basis: str) -> float:
    multiplicity = 1 + round(atoms.get_initial_magnetic_moments().sum())
    bare = Atoms(atoms.symbols, atoms.positions)
    bare.calc = KSPy(basis=basis, multiplicity=multiplicity)
    return bare.get_potential_energy() / (units.kcal / units.mol)


@cache
def atom_energy(symbol: str, basis: str) -> float:
    return energy(free_atom(symbol), basis)


def atomisation(basis: str) -> dict[str, float]:
    return {
        name: sum(atom_energy(symbol, basis) for symbol in atoms.symbols) - energy(atoms, basis)
        for name, atoms in molecules()
    }


def binding(basis: str) -> dict[str, float]:
    return {
        name: energy(atoms[:first], basis) + energy(atoms[first:], basis) - energy(atoms, basis)
        for name, atoms, first, _ in dimers()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basis", default="DZP")
    parser.add_argument("--only", choices=["atomisation", "binding"])
    parser.add_argument("--json", type=Path, help="a file to add the figures to")
    options, reference = parser.parse_args(), json.loads(REFERENCE.read_text())
    bonds = {name: count for name, _, _, count in dimers()}
    for measure in atomisation, binding:
        if options.only in (None, kind := measure.__name__):
            found = measure(options.basis).items()
            errors = {
                name: (own - reference[kind][name]) / bonds.get(name, 1) for name, own in found
            }
            print(*(f"{name} {error:+.2f}" for name, error in errors.items()), sep=", ")
            print(f"{kind}: mean size {np.mean(np.abs(list(errors.values()))):.2f}")
            save(options, f"{options.basis} {kind}", errors)
