"""Rattled molecules, with their energies, forces and dipoles from PySCF on a fine grid.

`python tests/pyscf_molecules.py` adds those that pyscf_molecules.json lacks.
"""

import json
from pathlib import Path

import numpy as np
from ase.build import molecule
from pyscf import gto

STORED = Path(__file__).with_name("augmentation") / "pyscf_molecules.json"
DEFAULTS = {"basis": "DZVP-MOLOPT-SR-GTH", "xc": "PBE", "charge": 0, "multiplicity": 1}
MOLECULES = {
    "water": ("H2O", {}),
    "water with BLYP": ("H2O", {"xc": "BLYP"}),
    "hydroxide": ("OH", {"charge": -1}),
    "the water cation": ("H2O", {"charge": 1, "multiplicity": 2}),
    "hydrogen": ("H", {"multiplicity": 2}),
    "lithium": ("Li", {"multiplicity": 2}),
    "nitrogen": ("N", {"multiplicity": 4, "xc": "BLYP"}),
    "sodium chloride": ("NaCl", {"xc": "BLYP"}),
    "lithium fluoride": ("LiF", {"xc": "BLYP"}),
    "carbon dioxide": ("CO2", {}),
    "hydrogen peroxide": ("H2O2", {}),
    "formaldehyde": ("H2CO", {}),
    "nitromethane": ("CH3NO2", {"basis": "TZV2P-GTH"}),
    "acetic acid": ("CH3COOH", {"xc": "BLYP", "basis": "TZV2P-MOLOPT-GTH"}),
}


def case(name):
    """The atoms and their keys."""
    formula, keys = MOLECULES[name]
    atoms = molecule(formula)
    atoms.rattle(0.02, seed=3)
    return atoms, DEFAULTS | keys


def with_pyscf(atoms, keys):
    """The dipole is about the centre of the ions' charge."""
    mole = gto.M(
        atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
        basis=keys["basis"],
        pseudo=f"GTH-{keys['xc']}",
        charge=keys["charge"],
        spin=keys["multiplicity"] - 1,
        verbose=0,
    )
    scf = mole.KS(xc=keys["xc"])
    scf.grids.atom_grid = 150, 590
    energy, charges = scf.kernel(), mole.atom_charges()
    assert scf.converged
    centre = charges @ mole.atom_coords() / charges.sum()
    return {
        "free_energy": energy,
        "forces": -scf.Gradients().kernel() if len(atoms) > 1 else [[0.0] * 3],
        "dipole": scf.dip_moment(unit="AU", verbose=0) - keys["charge"] * centre,
    }


if __name__ == "__main__":
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    for name in MOLECULES:
        if name not in stored:
            stored[name] = {k: np.round(v, 9).tolist() for k, v in with_pyscf(*case(name)).items()}
            lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in stored.items())
            STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
