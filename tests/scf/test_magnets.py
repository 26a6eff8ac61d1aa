"""Free spin, starting moments and DFT+U. Iron is compared with CP2K in test_references.py."""

from functools import cache

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ground_states import engine_for, ground_state, stated
from pyscf_species import molecule as as_pyscf

from kspy import KSPy
from kspy.errors import InputError
from kspy.input.job import job_from_keywords, to_structure
from kspy.output.properties.spectrum import spectrum_results
from kspy.solvers.registry import solver_names

CHEAP = {"basis": "SZV-MOLOPT-SR-GTH", "cutoff": 60, "xc": "LDA"}


def hydrogen(count):
    """Far enough apart to be magnetic."""
    atoms = Atoms("H", cell=[2.7, 4, 4], pbc=True).repeat((count, 1, 1))
    atoms.rattle(0.1, seed=1)
    return atoms


def sulphur():
    return Atoms("S2", [[0, 0, 0], [0.8, 1.1, 1.35]], cell=[6, 6.5, 7], pbc=True)


SYSTEMS = {
    "a fractional moment": (sulphur(), {"moments": {"S": 1}, "electronic_temperature": 2500}),
    "a gap": (sulphur(), {"multiplicity": "free"}),
    "one electron": (hydrogen(1), {"multiplicity": "free"}),
}


@cache
def with_solver(name, solver):
    atoms, keys = SYSTEMS[name]
    return ground_state(atoms, **CHEAP, **keys, solver=solver, precision="tight")


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("solver", solver_names()[1:])
def test_every_solver_finds_the_moment_that_diag_does(name, solver):
    found, expected = with_solver(name, solver), with_solver(name, "diag")
    assert not any("direct minimisation" in note for note in found.notes)
    assert found.free_energy == pytest.approx(expected.free_energy, abs=1e-8)
    np.testing.assert_allclose(found.moments, expected.moments, atol=1e-6)
    np.testing.assert_allclose(found.forces, expected.forces, atol=1e-6)
    np.testing.assert_allclose(found.stress, expected.stress, atol=1e-8)


def test_free_spin_finds_the_triplet_and_is_lower_when_hot():
    cold, hot = with_solver("a gap", "diag"), with_solver("a fractional moment", "diag")
    fixed = [
        ground_state(
            sulphur(), **CHEAP, multiplicity=3, precision="tight", electronic_temperature=t
        )
        for t in (300, 2500)
    ]
    assert cold.moments.sum() == pytest.approx(2, abs=1e-8)
    assert cold.free_energy == pytest.approx(fixed[0].free_energy, abs=1e-9)
    assert 0.5 < hot.moments.sum() < 1.95 and hot.free_energy < fixed[1].free_energy - 1e-4
    assert hot.chemical_potentials[0] == hot.chemical_potentials[1]


@pytest.mark.parametrize(
    "keys", [{}, {"multiplicity": 1}, {"multiplicity": 1, "adaptive_basis": True}]
)
def test_opposed_moments_break_a_stretched_bond_into_two_atoms(keys):
    pair = Atoms("H2", [[0, 0, 0], [0, 0, 6]])
    state = ground_state(pair, moments={1: 1, 2: -1}, **keys)
    atom = ground_state(pair[:1], multiplicity=2)
    np.testing.assert_allclose(state.moments, [1, -1], atol=1e-3)
    assert state.free_energy == pytest.approx(2 * atom.free_energy, abs=5e-5)


def test_the_atoms_moments_count_unless_a_singlet_is_asked_for():
    atoms = hydrogen(2)
    atoms.set_initial_magnetic_moments([1, -1])
    atoms.calc = KSPy(**stated(CHEAP), multiplicity=1)
    plain = atoms.get_potential_energy()
    assert not atoms.get_magnetic_moments().any()
    atoms.calc = KSPy(**stated(CHEAP))
    up, down = atoms.get_magnetic_moments()
    assert up > 0.5 > -0.5 > down and atoms.get_potential_energy() < plain - 0.1
    assert atoms.get_magnetic_moment() == pytest.approx(0, abs=1e-6)
    atoms.set_initial_magnetic_moments([-1, 1])
    np.testing.assert_allclose(atoms.get_magnetic_moments(), [-up, -down], atol=1e-4)


def test_collinear_vectors_serve_as_moments_and_others_are_refused():
    atoms = hydrogen(2)
    atoms.set_initial_magnetic_moments([[0, 0.6, 0.8], [0, -0.3, -0.4]])
    moments = job_from_keywords(atoms, {"multiplicity": "free"}).model.moments
    assert moments == pytest.approx((1, -0.5))
    atoms.arrays["initial_magmoms"][1] = 1, 0, 0
    with pytest.raises(InputError, match="not collinear"):
        job_from_keywords(atoms, {"multiplicity": "free"})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"moments": {"Ni": 19}}, "larger than its valence of 18"),
        ({"moments": {"Fe": 2}}, "no Fe among the atoms"),
        ({"moments": {"2-3": 2}}, "no atom 3"),
        ({"moments": {"Ni": "up"}}, "not a number"),
        ({"multiplicity": "fre"}, "or free"),
        ({"hubbard_u": {"O": 6}}, "O has no d or f shell"),
        ({"hubbard_u": {"Fe": 6}}, "no Fe among the atoms"),
        ({"hubbard_u": {"Ni": "6 Ang"}}, "unit of length"),
        ({"hubbard_u": {"Ni": -1}}, "outside the limits"),
        ({"smearing": "0.1 eV"}, "electronic_temperature"),
        ({"smearing": "gaussian", "solver": "pexsi"}, "pexsi cannot do gaussian"),
        ({"multiplicity": "free", "adaptive_basis": True}, "adaptive_basis does not work with"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        engine_for(bulk("NiO", "rocksalt", a=4.17), **keys)


@pytest.mark.parametrize("multiplicity", [1, 3])
def test_the_hubbard_energy_is_dudarevs_with_pyscfs_overlaps(multiplicity):
    """With one d shell in the basis, that shell is the projectors."""
    atoms, u = Atoms("TiO", [[0, 0, 0], [0.6, 0.9, 1.2]]), 4 / units.Hartree
    keys = {"multiplicity": multiplicity, "hubbard_u": {"Ti": 4}, "scf": {"max_iterations": 2}}
    engine, structure = engine_for(atoms, **CHEAP, **keys), to_structure(atoms)
    state = engine.compute(structure)
    mole = as_pyscf([engine.model.species[s] for s in atoms.symbols], structure.positions)
    rows = mole.intor("int1e_ovlp")[mole.search_ao_label("Ti.*d")]
    spins = [matrix.to_dense() for matrix in engine.electrons().density_matrices]
    spins = spins if len(spins) == 2 else [spins[0] / 2] * 2
    expected = sum(u / 2 * np.trace(n - n @ n) for n in (rows @ p @ rows.T for p in spins))
    assert len(rows) == 5 and state.terms["hubbard"] == pytest.approx(expected, abs=1e-8)


def test_a_u_of_zero_changes_nothing():
    atoms = molecule("H2") + Atoms("Zn", [[0, 2.5, 0]])
    with_u, plain = (ground_state(atoms, **CHEAP, hubbard_u=u) for u in ({"Zn": 0}, {}))
    assert with_u.free_energy == plain.free_energy


@pytest.mark.slow
def test_nickel_oxide_with_u_is_an_antiferromagnetic_insulator():
    """Experiment has moments of 1.6 to 1.9, and a gap of 4 eV."""
    places = np.outer([0, 0.5, 0.25, 0.75], np.ones(3))
    atoms = Atoms("Ni2O2", scaled_positions=places, cell=4.17 / 2 * (np.eye(3) + 1), pbc=True)
    atoms.set_initial_magnetic_moments([2, -2, 0, 0])
    atoms *= 2
    engine = engine_for(atoms, multiplicity="free", hubbard_u={"Ni": "6 eV"})
    state = engine.compute(to_structure(atoms))
    nickel = (state.moments * np.sign(atoms.get_initial_magnetic_moments()))[atoms.symbols == "Ni"]
    assert state.converged and np.all((nickel > 1.5) & (nickel < 1.9))
    assert spectrum_results(engine.electrons(), state.solver, free_spin=True)["gap_ev"] > 2.5
