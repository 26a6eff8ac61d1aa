"""With defaults, the energy is right to 5e-5 hartree per atom and forces to 3e-4 hartree/bohr."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.data import chemical_symbols
from compounds import COMPOUNDS, converged
from ground_states import engine_for
from pyscf.dft import libxc
from pyscf_molecules import MOLECULES, STORED, case
from scipy.integrate import cumulative_simpson, simpson
from scipy.special import erf

from kspy.errors import InputError
from kspy.hamiltonian.functional_names import NAMED
from kspy.input.job import to_structure
from kspy.input.species import GTH_BASIS
from kspy.scf.guess import atomic_matrices
from kspy.system.atom import atomic_density
from kspy.system.library import gth_family, load_species

ENERGY, FORCE = 5e-5, 3e-4
slow = pytest.mark.slow


def cases(all_cases, quick):
    return [pytest.param(one, marks=[slow] * (one not in quick), id=str(one)) for one in all_cases]


@pytest.mark.parametrize(
    "name", cases(COMPOUNDS, ["H2O", "H2O with DZP", "H2O with TZV2P", "O2", "MgO", "ZnO"])
)
def test_a_compound_is_as_on_a_converged_plain_mesh(name):
    atoms, keys, _ = COMPOUNDS[name]
    engine, (energy, forces, stress) = engine_for(atoms, **keys), converged(name)
    state = engine.compute(to_structure(atoms))
    assert state.converged and engine.plan.spheres and 2 * engine.plan.cutoff <= 350
    assert abs(state.free_energy - energy) < ENERGY * len(atoms)
    assert np.abs(state.forces - forces).max() < min(FORCE, 3 * engine.plan.force_error)
    assert np.abs(state.stress - stress).max() < 4e-6


def has_molopt_basis(symbol, xc):
    try:
        load_species(symbol, "DZVP-MOLOPT-SR-GTH", gth_family(xc))
    except InputError:
        return False
    return True


def radial_energy(species, xc):
    """The free atom's Hartree and exchange-correlation energies, with its ion's Gaussian field."""
    r = np.geomspace(1e-4, 30, 6001)
    density, shells = atomic_density(species, r), 4 * np.pi * r**2
    slope = (atomic_density(species, r * 1.0001) - atomic_density(species, r * 0.9999)) / (2e-4 * r)
    whole, slope = np.array([density, slope]) + species.pseudo.core_density(r)
    given = whole if xc == "LDA" else np.array([whole, slope, 0 * r, 0 * r])
    inside = cumulative_simpson(shells * density, x=r, initial=0)
    ion = species.pseudo.charge * erf(r / (2**0.5 * species.pseudo.local_radius))
    energies = whole * libxc.eval_xc(NAMED[xc], given)[0] + density * (inside - ion) / r
    return simpson(shells * energies, x=r)


LONE_ATOMS = [
    (s, xc, GTH_BASIS)
    for xc in ("LDA", "PBE", "BLYP")
    for s in chemical_symbols[1:104]
    if has_molopt_basis(s, xc)
] + [(s, xc, "DZP") for xc in ("LDA", "PBE", "BLYP") for s in chemical_symbols[1:87]]
QUICK_ATOMS = [
    (*names, basis)
    for names in [("O", "BLYP"), ("Na", "PBE"), ("Cu", "LDA"), ("Gd", "PBE")]
    for basis in (GTH_BASIS, "DZP")
]


@pytest.mark.parametrize("names", cases(LONE_ATOMS, QUICK_ATOMS))
def test_a_free_atom_slides_across_a_mesh_cell(names):
    symbol, xc, basis = names
    atoms = Atoms(symbol)
    engine = engine_for(atoms, xc=xc, basis=basis, multiplicity="free")
    species = engine.model.species[symbol]
    assert 2 * engine.plan.cutoff <= 350
    expected, step = radial_energy(species, xc), np.pi / np.sqrt(2 * engine.plan.cutoff)
    for offsets in [0, 0, 0], [0.12, 0.25, 0.38], [0.5, 0.5, 0.5]:
        structure = to_structure(atoms)
        structure.positions[0] = step * np.array(offsets)
        system = engine._system_in(engine._rule.box(structure))
        matrix = atomic_matrices(system.orbitals, np.zeros(1), 1)[0]
        terms, found = system.derivatives([matrix], system.density([matrix]), matrix.scaled(0))
        energy = terms["hartree"] + terms["ions"] + terms["exchange_correlation"]
        assert abs(energy - expected) < ENERGY
        assert np.abs(found.gradient).max() < FORCE


@pytest.mark.parametrize(("symbol", "cutoff"), [("Mg", 100), ("F", 80), ("Pt", 125)])
def test_the_error_that_is_expected_at_a_low_cutoff_is_a_free_atoms_force(symbol, cutoff):
    atoms = Atoms(symbol)
    engine = engine_for(atoms, cutoff=cutoff, atomic_grids="auto", multiplicity="free")
    structure = to_structure(atoms)
    structure.positions[0] = np.pi / np.sqrt(cutoff) * np.array([0.12, 0.25, 0.38])
    system = engine._system_in(engine._rule.box(structure))
    matrix = atomic_matrices(system.orbitals, np.zeros(1), 1)[0]
    found = system.derivatives([matrix], system.density([matrix]), matrix.scaled(0))[1]
    assert np.abs(found.gradient).max() == pytest.approx(engine.plan.force_error, rel=0.3)
    assert "cutoff is low" in engine.plan.warnings[0]


@pytest.mark.parametrize("cutoff", cases([150, 280, 400, 600, 1000, 1500], [400]))
@pytest.mark.parametrize("name", ["H2O", "MgO"])
def test_a_given_cutoff_keeps_the_atomic_grids_and_their_accuracy(name, cutoff):
    (atoms, keys, _), (energy, forces, _) = COMPOUNDS[name], converged(name)
    keys = {"kpoints": [1, 1, 1], "multiplicity": 1, "atomic_grids": "auto", **keys}
    state = engine_for(atoms, cutoff=cutoff, **keys).compute(to_structure(atoms))
    assert abs(state.free_energy - energy) < ENERGY * len(atoms)
    assert np.abs(state.forces - forces).max() < FORCE


@pytest.mark.parametrize("name", cases(MOLECULES, ["water with BLYP", "hydrogen", "hydroxide"]))
def test_a_molecule_is_pyscfs_on_a_fine_grid(name):
    (atoms, keys), expected = case(name), json.loads(STORED.read_text())[name]
    engine = engine_for(atoms, electronic_temperature=0, **keys)
    state = engine.compute(to_structure(atoms))
    assert state.converged and engine.plan.memory < 2e9
    assert abs(state.free_energy - expected["free_energy"]) < ENERGY * len(atoms)
    assert np.abs(state.forces - expected["forces"]).max() < min(FORCE, 3 * engine.plan.force_error)
    valences = [engine.model.species[symbol].pseudo.charge for symbol in atoms.symbols]
    centre = np.average(to_structure(atoms).positions, axis=0, weights=valences)
    about_origin = expected["dipole"] + keys["charge"] * centre
    np.testing.assert_allclose(state.dipole, about_origin, atol=2e-3)
