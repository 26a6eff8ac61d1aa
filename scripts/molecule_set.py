"""The molecules and the hydrogen-bonded dimers on which the default basis is measured.

The geometries are those of ASE's G2 and S22 collections, and of two dimers that are built here.
"""

from __future__ import annotations

from collections.abc import Iterator

from ase import Atoms
from ase.build import molecule
from ase.data import s22

MOLECULES = (
    "H2 LiH CH4 NH3 H2O HF SiH4 PH3 SH2 HCl LiF C2H2 C2H4 C2H6 HCN CO H2CO CH3OH N2 NO O2 F2 CO2 "
    "P2 S2 Cl2 NaCl SiO SO2 CH3Cl BF3 AlF3"
)
#: The unpaired electrons of each free atom.
UNPAIRED = {"H": 1, "Li": 1, "B": 1, "C": 2, "N": 3, "O": 2, "F": 1}
UNPAIRED |= {"Na": 1, "Al": 1, "Si": 2, "P": 3, "S": 2, "Cl": 1}


def molecules() -> Iterator[tuple[str, Atoms]]:
    yield from ((name, molecule(name)) for name in MOLECULES.split())


def free_atom(symbol: str) -> Atoms:
    return Atoms(symbol, magmoms=[UNPAIRED[symbol]])


def dimers() -> Iterator[tuple[str, Atoms, int, int]]:
    """Each dimer's name and atoms, the size of its first molecule, and its hydrogen bonds."""
    for name, bonds in ("Water", 1), ("Ammonia", 1), ("Formic_acid", 2), ("Formamide", 2):
        atoms = s22.create_s22_system(f"{name}_dimer")
        yield name.lower().replace("_", " "), atoms, len(atoms) // 2, bonds
    sites = [0, 0, 0], [0.914, 0.129, 0], [2.74, 0, 0], [3.085, -0.854, 0]
    yield "hydrogen fluoride", Atoms("FHFH", sites), 2, 1
    ammonia = molecule("NH3")
    ammonia.rotate("z", "-x")
    ammonia.translate([2.94, 0, 0] - ammonia.positions[0])
    water = Atoms("OHH", [[0, 0, 0], [0.97, 0.06, 0], [-0.30, 0.91, 0]])
    yield "water and ammonia", water + ammonia, 3, 1
