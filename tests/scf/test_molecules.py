"""Molecules without a cell, against PySCF's molecular code."""

import numpy as np
import pytest
from ase import Atoms, build
from ground_states import engine_for
from pyscf_species import molecule

from kspy.hamiltonian.functionals import NAMED
from kspy.input.job import to_structure

AMMONIUM = Atoms(
    "NH4", 0.59 * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("atoms", "charge", "multiplicity", "xc"),
    [
        pytest.param(build.molecule("H2O"), 0, 1, "PBE", id="water"),
        pytest.param(build.molecule("OH"), -1, 1, "LDA", id="hydroxide"),
        pytest.param(Atoms("H"), 0, 2, "PBE", id="one electron", marks=slow),
        pytest.param(AMMONIUM, 1, 1, "PBE", id="ammonium", marks=slow),
        pytest.param(build.molecule("O2"), 0, 3, "PBE", id="oxygen", marks=slow),
        pytest.param(build.molecule("C6H6"), 0, 1, "PBE", id="benzene", marks=slow),
        pytest.param(build.molecule("CH4"), 0, 1, "BLYP", id="methane with BLYP", marks=slow),
    ],
)
def test_energy_and_dipole_are_pyscfs(atoms, charge, multiplicity, xc):
    keywords = {"charge": charge, "multiplicity": multiplicity, "xc": xc}
    cutoff = 1100 if multiplicity == 3 else 800  # the mesh's ripple on oxygen is 2e-5 at 800 Ry
    engine = engine_for(atoms, cutoff=cutoff, electronic_temperature=0, **keywords)
    structure = to_structure(atoms)
    state, own = engine.compute(structure), [engine.model.species[s] for s in structure.symbols]
    mole = molecule(own, structure.positions, charge=charge, spin=multiplicity - 1)
    scf = mole.KS(xc=NAMED[xc])
    scf.grids.atom_grid, scf.init_guess = (99, 590), "1e"
    scf.conv_tol_grad = 2e-6  # its default leaves benzene a dipole of 3e-4
    matrices = [matrix.to_dense() for matrix in engine.electrons().density_matrices]
    expected = scf.kernel(np.squeeze(matrices) if len(matrices) == 1 else np.array(matrices))
    assert state.converged and scf.converged
    assert state.free_energy == pytest.approx(expected, abs=2e-5 * len(atoms))
    np.testing.assert_allclose(state.dipole, scf.dip_moment(unit="AU", verbose=0), atol=2e-4)
