"""Systems on which an SCF is known to struggle, each with the keys that say what it is."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, build
from ase.data import chemical_symbols, ground_state_magnetic_moments


class Case(NamedTuple):
    group: str
    name: str
    atoms: Atoms
    keys: dict[str, Any]


Cases = Iterator[tuple[str, Atoms, dict[str, Any]]]


def rattled(atoms: Atoms) -> Atoms:
    """Displaced by 0.02 Angstrom, so that symmetry does not help."""
    atoms.rattle(0.02, seed=1)
    return atoms


def chain(formula: str, *bonds: float) -> Atoms:
    """A linear molecule, along a direction that is none of the mesh's."""
    return Atoms(formula, np.outer(np.cumsum([0, *bonds]), np.array([2, 3, 6]) / 7))


def tetrahedron(radius: float) -> np.ndarray:
    return radius / np.sqrt(3) * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def rock_salt_antiferromagnet(metal: str, a: float) -> Atoms:
    """The smallest cell in which (111) planes of the metal can alternate: atoms 1 and 2."""
    cell = a / 2 * (np.eye(3) + 1)
    places = np.outer([0, 0.5, 0.25, 0.75], np.ones(3))
    return Atoms(f"{metal}2O2", scaled_positions=places, cell=cell, pbc=True)


def open_shell_atoms() -> Cases:
    for symbol, moment in zip(
        chemical_symbols[1:37], ground_state_magnetic_moments[1:], strict=False
    ):
        if moment:
            yield symbol, Atoms(symbol), {"multiplicity": 1 + int(moment)}


def radicals() -> Cases:
    for formula in ("OH", "CH", "NO", "CN", "ClO", "NO2", "CH3O"):
        atoms = rattled(build.molecule(formula))
        atoms.set_initial_magnetic_moments(None)
        yield formula, atoms, {"multiplicity": 2}
    yield "Si2", chain("Si2", 2.25), {"multiplicity": 3}


def stretched_bonds() -> Cases:
    yield "H2 at 3 Å", chain("H2", 3.0), {"multiplicity": 1, "moments": {1: 1, 2: -1}}
    yield "N2 at 2 Å", chain("N2", 2.0), {"multiplicity": 1, "moments": {1: 3, 2: -3}}
    yield "F2 at 2.5 Å", chain("F2", 2.5), {"multiplicity": 1, "moments": {1: 1, 2: -1}}
    yield "LiF at 5 Å", chain("LiF", 5.0), {}
    yield "Cr2 at 2.4 Å", chain("Cr2", 2.4), {"multiplicity": 1, "moments": {1: 5, 2: -5}}


def complexes_and_clusters() -> Cases:
    yield "TiO", chain("TiO", 1.62), {"multiplicity": 3}
    yield "FeO", chain("FeO", 1.62), {"multiplicity": 5}
    yield "NiH", chain("NiH", 1.47), {"multiplicity": 2}
    yield "FeCl2", chain("ClFeCl", 2.15, 2.15), {"multiplicity": 5}
    yield "CoCO", chain("CoCO", 1.69, 1.17), {"multiplicity": 2}
    anion = rattled(Atoms("FeCl4", [(0, 0, 0), *tetrahedron(2.19)]))
    yield "FeCl4-", anion, {"charge": -1, "multiplicity": 6}
    yield "Fe2", chain("Fe2", 2.02), {"multiplicity": 7}
    yield "Ni2", chain("Ni2", 2.15), {"multiplicity": 3}
    yield "Cu3", Atoms("Cu3", tetrahedron(1.43)[:3]), {"multiplicity": 2}
    yield "Ni4 cluster", rattled(Atoms("Ni4", tetrahedron(1.41))), {"multiplicity": 5}


def magnetic_solids() -> Cases:
    iron = build.bulk("Fe", cubic=True)
    yield "Fe8", rattled(iron.repeat((2, 2, 1))), {"multiplicity": 19}
    yield "Ni4", rattled(build.bulk("Ni", cubic=True)), {"multiplicity": 3}
    oxide = rattled(build.bulk("NiO", "rocksalt", a=4.17, cubic=True))
    yield "NiO", oxide, {"multiplicity": 9}
    yield "Fe4, free", rattled(iron.repeat((2, 1, 1))), {"moments": {"Fe": 3}}
    yield "Co2, free", rattled(build.bulk("Co")), {"moments": {"Co": 2}}
    yield "Cr2, opposed", rattled(build.bulk("Cr", cubic=True)), {"moments": {1: 2, 2: -2}}
    yield "NiO, opposed", rattled(rock_salt_antiferromagnet("Ni", 4.17)), {"moments": {1: 2, 2: -2}}
    yield "FeO, opposed", rattled(rock_salt_antiferromagnet("Fe", 4.33)), {"moments": {1: 4, 2: -4}}


def slabs_and_defects() -> Cases:
    slab = build.fcc100("Al", (2, 1, 16), vacuum=5, periodic=True)
    yield "Al(100), 30 Å thick", rattled(slab), {}
    yield "Li(110) slab", rattled(build.bcc110("Li", (2, 2, 3), vacuum=5, periodic=True)), {}
    diamond = build.bulk("C", cubic=True).repeat((2, 2, 1))[1:]
    diamond.symbols[0] = "N"
    yield "NV- in diamond", rattled(diamond), {"charge": -1, "multiplicity": 3}
    vacancy = rattled(build.bulk("Si").repeat(2)[1:])
    yield "V+ in silicon", vacancy, {"charge": 1, "multiplicity": 2}


def hard_cases() -> Iterator[Case]:
    groups = (
        *(open_shell_atoms, radicals, stretched_bonds, complexes_and_clusters),
        *(magnetic_solids, slabs_and_defects),
    )
    for group in groups:
        for name, atoms, keys in group():
            spin = {} if "moments" in keys else {"multiplicity": 1}
            as_peers = {"kpoints": [1, 1, 1], "dipole_correction": False, **spin, **keys}
            yield Case(group.__name__.replace("_", " "), name, atoms, as_peers)
