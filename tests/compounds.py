"""Rattled compounds in small cells, with their energies and forces on a converged plain mesh.

`python tests/compounds.py` writes compounds.json again. A plain mesh shares none of the atomic
grids' code, and gives CP2K's numbers (tests/scf/test_references.py).
"""

import json
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ground_states import ground_state

STORED = Path(__file__).with_name("augmentation") / "compounds.json"
HOT = {"electronic_temperature": 5000}


def boxed(name, side, bond=None):
    atoms = Atoms(name, [(0, 0, 0), (0, 0, bond)]) if bond else molecule(name)
    atoms.set_cell([side] * 3)
    atoms.pbc = True
    atoms.rotate(37, (1, 2, 3))
    atoms.rattle(0.04, seed=1)
    return atoms


def crystal(formula, lattice, a, copies=1):
    atoms = bulk(formula, lattice, a=a).repeat((copies, 1, 1))
    atoms.rattle(0.08, seed=2)
    return atoms


#: The atoms, their keys, and the converged cutoff in Ry.
COMPOUNDS = {
    "H2": (boxed("H2", 4.0), {}, 1600),
    "H2O": (boxed("H2O", 4.2), {}, 3000),
    "H2O with LDA": (boxed("H2O", 4.2), {"xc": "LDA"}, 2400),
    "H2O with TZV2P": (boxed("H2O", 4.2), {"basis": "TZV2P-MOLOPT-GTH"}, 3000),
    "H2O with DZP": (boxed("H2O", 4.2), {"basis": "DZP"}, 1600),
    "MgO with DZP": (crystal("MgO", "rocksalt", 4.21), {"basis": "DZP"}, 1600),
    "BeO with DZP": (crystal("BeO", "zincblende", 3.8), {"basis": "DZP"}, 1600),
    "HF": (boxed("HF", 4.0), {}, 3600),
    "N2": (boxed("N2", 4.2), {}, 2000),
    "CO": (boxed("CO", 4.2), {}, 3000),
    "O2": (boxed("O2", 4.2), {"multiplicity": 3}, 3000),
    "SO2": (boxed("SO2", 4.6), {}, 2400),
    "FeO": (boxed("FeO", 4.4, 1.62), {"multiplicity": 5, **HOT}, 3000),
    "TiO": (boxed("TiO", 4.4, 1.62), HOT, 2400),
    "CuF": (boxed("CuF", 4.2, 1.75), HOT, 3600),
    "AgH": (boxed("AgH", 4.4, 1.62), {}, 2000),
    "LiH": (crystal("LiH", "rocksalt", 4.08), {}, 2000),
    "LiF": (crystal("LiF", "rocksalt", 4.03), {}, 4000),
    "BeO": (crystal("BeO", "zincblende", 3.8), {}, 4000),
    "NaF": (crystal("NaF", "rocksalt", 4.63), {}, 6000),
    "MgO": (crystal("MgO", "rocksalt", 4.21), {}, 7000),
    "CaO": (crystal("CaO", "rocksalt", 4.8), {}, 3000),
    "ZnO": (crystal("ZnO", "zincblende", 4.6), HOT, 3600),
    "GaAs": (crystal("GaAs", "zincblende", 5.65), HOT, 3000),
    "Fe": (crystal("Fe", "bcc", 2.87, 2), {"multiplicity": 5, **HOT}, 3000),
    "Cu": (crystal("Cu", "fcc", 3.6, 2), HOT, 3600),
}


def converged(name):
    """The free energy, the forces and the stress."""
    stored = json.loads(STORED.read_text())[name]
    return stored["free_energy"], np.array(stored["forces"]), np.array(stored["stress"])


if __name__ == "__main__":
    lines = []
    for name, (atoms, keys, cutoff) in COMPOUNDS.items():
        state = ground_state(atoms, cutoff=cutoff, atomic_grids=False, solver="diag", **keys)
        parts = {
            key: np.round(getattr(state, key), 9).tolist()
            for key in ("free_energy", "forces", "stress")
        }
        lines.append(f" {json.dumps(name)}: {json.dumps(parts)}")
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
