"""All-electron PBE from PySCF for `molecule_set`, into tests/references/molecules.json.

Energies are in kcal/mol.
Atomisation energies are in def2-QZVP. Dimers are in def2-QZVPD, whose diffuse functions leave
under 0.05 kcal/mol of superposition error. Open shells are unrestricted and not spherical.
"""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path

import pyscf
from ase import Atoms, units
from molecule_set import dimers, free_atom, molecules
from pyscf import dft

TARGET = Path(__file__).parents[1] / "tests/references/molecules.json"
KCAL = units.Hartree / (units.kcal / units.mol)


def energy(atoms: Atoms, basis: str = "def2-qzvp") -> float:
    spin = round(atoms.get_initial_magnetic_moments().sum())
    sites = list(zip(atoms.symbols, atoms.positions, strict=True))
    mole = pyscf.M(atom=sites, basis=basis, spin=spin, verbose=0)
    scf = dft.KS(mole, xc="PBE").density_fit("def2-universal-jkfit").set(conv_tol=1e-7)
    scf.kernel()
    if not scf.converged:
        (scf := scf.newton()).kernel(scf.mo_coeff, scf.mo_occ)
    assert scf.converged
    return KCAL * scf.e_tot


@cache
def atom_energy(symbol: str) -> float:
    return energy(free_atom(symbol))


if __name__ == "__main__":
    found: dict = {"made by": f"scripts/all_electron_molecules.py, PySCF {pyscf.__version__}"}
    found["atomisation"] = {
        name: round(sum(map(atom_energy, atoms.symbols)) - energy(atoms), 2)
        for name, atoms in molecules()
    }
    found["binding"] = {}
    for name, atoms, first, _ in dimers():
        whole, a, b = (energy(own, "def2-qzvpd") for own in (atoms, atoms[:first], atoms[first:]))
        found["binding"][name] = round(a + b - whole, 3)
    TARGET.write_text(json.dumps(found, indent=1) + "\n")
