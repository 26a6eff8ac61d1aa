"""What a structure's open boundaries mean for an ion's dipole and for a slab's dispersion."""

import numpy as np
import pytest
from ase import Atoms, units
from dftd3.ase import DFTD3
from running import Case

from kspy import KSPy

KEYS = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "PBE", "cutoff": 80, "atomic_grids": True}


def test_an_ions_dipole_is_about_the_origin_so_its_born_charges_add_up_to_its_charge(tmp_path):
    ion, shift = Atoms("OH", [(0, 0, 0), (0, 0, 0.98)]), np.array([7.0, -2.0, 0.3])
    keys = KEYS | {"charge": -1, "multiplicity": 1}
    ion.calc = KSPy(**keys)
    here = ion.get_dipole_moment()
    case = Case(tmp_path, Atoms("OH", ion.positions + shift), **keys)
    assert case.run() == 0
    there = np.array(case.results["dipole_debye"]) * units.Debye
    np.testing.assert_allclose(there - here, -shift, atol=1e-3)
    np.testing.assert_allclose(here[:2], 0, atol=1e-3)


@pytest.mark.parametrize("pbc", [(True, True, False), (False, True, False)], ids=["slab", "wire"])
def test_dispersion_follows_the_stated_pbc(tmp_path, pbc):
    atoms = Atoms("Si2", [(0, 0, -0.6), (1, 1.3, 0.9)], cell=np.where(pbc, 3.6, 7.5), pbc=pbc)
    keys = KEYS | {
        "cutoff": 40,
        "kpoints": [1, 1, 1],
        "multiplicity": 1,
        "dipole_correction": False,
    }
    case = Case(tmp_path, atoms, dispersion="d3bj", electronic_temperature="5000 K", **keys)
    assert case.run() == 0
    atoms.cell, atoms.pbc = np.where(pbc, 3.6, 100), True
    atoms.calc = DFTD3(method="PBE", damping="d3bj")
    expected = atoms.get_potential_energy() / units.Hartree
    assert case.results["energy_terms_hartree"]["dispersion"] == pytest.approx(expected, abs=2e-7)
