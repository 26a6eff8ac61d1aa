"""The bases that come with kspy's own potentials, against all-electron and plane-wave results."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.data import s22
from pyscf_species import molecule as pyscf_molecule
from tabulating import gth

from kspy import KSPy
from kspy.bases.layout import QUALITIES
from kspy.bases.making import made_species, shipped_shells
from kspy.hamiltonian.functional_names import canonical_name
from kspy.input.job import job_from_keywords, to_structure
from kspy.oncv.choices import table
from kspy.oncv.making import oncv_pseudopotential
from kspy.scf.conditioning import lowest_overlap_eigenvalue
from kspy.system import gaussians
from kspy.system.basis_fit import misfit

REFERENCES = Path(__file__).parents[1] / "references"
MOLECULES = json.loads((REFERENCES / "molecules.json").read_text())
KCAL = units.kcal / units.mol


def energy(atoms, **keys):
    atoms.calc = KSPy(**keys)
    return atoms.get_potential_energy(force_consistent=True)


@pytest.mark.parametrize("name", QUALITIES)
def test_every_element_has_orthonormal_shells_of_a_few_gaussians(name):
    for key in table():
        shells = shipped_shells(key, name)
        assert len(gaussians.used_exponents(shells)) <= 8, key
        for l in {shell.l for shell in shells}:
            own = [shell for shell in shells if shell.l == l]
            radii = np.linspace(0, 40, 4000)
            values = gaussians.radial_values(own, radii) * radii
            np.testing.assert_allclose(values @ values.T * radii[1], np.eye(len(own)), atol=1e-4)


@pytest.mark.parametrize(("symbol", "sizes"), [("H", [1, 2, 5, 9]), ("C", [4, 8, 13, 22])])
def test_the_sizes_and_pyscfs_overlaps(symbol, sizes):
    for name, size in zip(QUALITIES, sizes, strict=True):
        species = made_species(symbol, name, oncv_pseudopotential(symbol), None)
        basis_only = replace(species, pseudo=gth(symbol))
        found = pyscf_molecule([basis_only], [(0, 0, 0)], spin=None).intor("int1e_ovlp")
        np.testing.assert_allclose(found, np.eye(size), atol=1e-4)


@pytest.mark.parametrize("xc", ["LDA", "BLYP"])
@pytest.mark.parametrize("symbol", ["O", "Si", "Fe"])
def test_a_basis_holds_the_atom_of_another_functionals_potential(symbol, xc):
    pseudo = oncv_pseudopotential(symbol, xc=canonical_name(xc))
    assert misfit(shipped_shells(symbol, "DZP"), pseudo) < 1.5e-3 * pseudo.charge


@pytest.mark.parametrize(
    ("name", "atoms"), [("CH4", {"C": 3, "H": 2}), ("N2", {"N": 4}), ("H2O", {"O": 3, "H": 2})]
)
def test_an_atomisation_energy_is_the_all_electron_one(name, atoms):
    free = {symbol: energy(Atoms(symbol), multiplicity=spin) for symbol, spin in atoms.items()}
    found = sum(free[symbol] for symbol in molecule(name).symbols) - energy(molecule(name))
    assert found / KCAL == pytest.approx(MOLECULES["atomisation"][name], abs=4)


def test_the_water_dimer_needs_no_counterpoise_correction():
    dimer = s22.create_s22_system("Water_dimer")
    found = energy(dimer[:3]) + energy(dimer[3:]) - energy(dimer)
    assert found / KCAL == pytest.approx(MOLECULES["binding"]["water"], abs=0.5)


@pytest.mark.parametrize(
    ("atoms", "volume", "modulus", "points"),
    [
        (bulk("Si"), 20.4575, 88.5, 8),
        (bulk("MgO", "rocksalt", a=4.2), 9.6245, 149.0, 6),
        pytest.param(bulk("Na", "fcc", a=5), 37.0990, 7.7, 20, marks=pytest.mark.slow),
        pytest.param(bulk("Cu"), 11.9522, 141.0, 24, marks=pytest.mark.slow),
    ],
)
def test_a_crystal_has_the_all_electron_volume(atoms, volume, modulus, points):
    """In cubic Angstrom per atom and GPa, from Bosoni et al., Nat. Rev. Phys. 6, 45 (2024)."""
    atoms.set_cell(atoms.cell * np.cbrt(volume * len(atoms) / atoms.get_volume()), True)
    atoms.calc = KSPy(kpoints=[points] * 3, multiplicity=1, electronic_temperature="0.0045 Ry")
    assert abs(atoms.get_stress()[0]) / units.GPa / modulus < 0.008


@pytest.mark.slow
def test_iron_has_the_moment_of_plane_waves():
    iron = bulk("Fe", "bcc", a=2.83)
    energy(iron, kpoints=[14] * 3, electronic_temperature="0.0045 Ry")
    expected = json.loads((REFERENCES / "plane_waves.json").read_text())["moment of Fe"]
    assert iron.get_magnetic_moment() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("basis", ["DZP", "TZDP"])
@pytest.mark.parametrize("symbol", ["Li", "C", "Al", "Fe", "Os"])
def test_a_compressed_solid_is_not_nearly_dependent(symbol, basis):
    atoms = bulk(symbol)
    atoms.set_cell(0.95 * atoms.cell, True)
    model = job_from_keywords(atoms, {"basis": basis}).model
    assert lowest_overlap_eigenvalue(model, to_structure(atoms)) > 1e-6
