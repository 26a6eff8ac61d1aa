"""Direct minimisation: its parts against differences, and its results against the mixer's and
PySCF's. The energies of PySCF are from scripts/hard_systems.py, which stores them."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ground_states import direction, engine_for, ground_state, moved, slope
from hypothesis import given, settings
from hypothesis import strategies as st
from running import Case

from kspy.input.job import to_structure
from kspy.scf import rescue
from kspy.scf.minimisation.ensemble import Ensemble, FillingRule
from kspy.solvers.occupations import fill_together
from kspy.solvers.registry import solver_names
from kspy.solvers.smearing import SMEARINGS

PEERS = json.loads((Path(__file__).parents[2] / "docs/figures/hard_peers.json").read_text())
CHEAP = {"basis": "SZV-MOLOPT-SR-GTH", "cutoff": 60, "xc": "LDA"}
slow = pytest.mark.slow


def symmetric(seed, size=7):
    matrices = direction((2, size, size), seed)
    return matrices + matrices.mT


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 1000),
    states=st.sampled_from([(5,), (3, 2), (1, 0), (7, 4)]),
    kT=st.sampled_from([1e-4, 3e-3, 0.05]),
    name=st.sampled_from(["fermi-dirac", "gaussian"]),
)
def test_an_ensemble_fills_its_own_hamiltonian_and_knows_its_response(seed, states, kT, name):
    population, shifted, change = (
        FillingRule(states, kT, SMEARINGS[name]),
        *map(symmetric, (seed, 1)),
    )
    ensemble = Ensemble(shifted, 0.2, population)
    levels, vectors = np.linalg.eigh(ensemble.hamiltonian)
    if len(states) == 1:
        f = np.array([own.occupations for own in fill_together(levels, 5, kT, SMEARINGS[name])])
        np.testing.assert_allclose(ensemble.density, vectors * f[:, None] @ vectors.mT, atol=1e-9)
    counts = np.trace(ensemble.density, axis1=1, axis2=2)
    np.testing.assert_allclose(counts.reshape(len(states), -1).sum(axis=1), states, atol=1e-11)
    (row,) = ensemble.response(change[None], 0.2)
    expected = slope(lambda x: Ensemble(shifted + x * change, 0.2, population).density, 1e-5)
    assert row @ row == pytest.approx(-np.vdot(expected, change), rel=1e-5)


@pytest.fixture
def impatient(monkeypatch):
    """The mixer counts as stalled after three steps."""
    monkeypatch.setattr(rescue.Rescue, "_stalled", lambda self, residuals: len(residuals) >= 3)


def metal():
    atoms = bulk("Al", cubic=True)
    atoms.rattle(0.1, seed=3)
    return atoms


def sulphur():
    return Atoms("S2", [[0, 0, 0], [0.8, 1.1, 1.35]], cell=[5, 5.5, 6], pbc=True)


HOT = {"electronic_temperature": 2500}
TASKS = {
    **{name: (sulphur(), {**HOT, "moments": {"S": 1}, "solver": name}) for name in solver_names()},
    "0 K": (sulphur(), {"multiplicity": 3, "electronic_temperature": 0}),
    "one electron": (
        Atoms("H2", [[0, 0, 0], [0, 0.5, 1]]),
        {"charge": 1, "multiplicity": 2, "basis": "DZP"},
    ),
    **{
        name: (metal(), {"smearing": name, "electronic_temperature": "0.3 eV"})
        for name in SMEARINGS
    },
}


@pytest.mark.parametrize("name", TASKS)
def test_the_minimiser_ends_where_the_mixer_does(request, caplog, name):
    atoms, keys = TASKS[name]
    keys = {**CHEAP, "precision": "tight", **keys}
    expected = ground_state(atoms, **keys | {"solver": "diag"})
    request.getfixturevalue("impatient")
    with caplog.at_level(logging.INFO, "kspy"):
        state = ground_state(atoms, **keys)
    assert "Switching to direct minimisation" in caplog.text and not expected.notes
    assert any(f"switched back to {state.solver}" in note for note in state.notes)
    assert np.diff([step.free_energy for step in state.steps[3:]]).max() < 1e-8
    assert state.free_energy == pytest.approx(expected.free_energy, abs=1e-8)
    np.testing.assert_allclose(state.forces, expected.forces, atol=3e-7)


@pytest.mark.parametrize(
    ("symbol", "multiplicity"),
    [("O", 3), *(pytest.param(*atom, marks=slow) for atom in [("C", 3), ("Cl", 2), ("Fe", 5)])],
)
def test_an_open_shell_atom_leaves_the_sphere_for_pyscfs_energy(symbol, multiplicity):
    state = ground_state(Atoms(symbol), multiplicity=multiplicity)
    assert -1.5e-4 < state.free_energy - PEERS[symbol]["energy"] < 2e-5
    assert state.moments.sum() == pytest.approx(multiplicity - 1, abs=1e-8)


@slow
def test_a_small_magnet_converges_cold_and_its_forces_match_differences():
    atoms = bulk("Ni", cubic=True)
    atoms.rattle(0.02, seed=1)
    engine, structure = engine_for(atoms, multiplicity=3, precision="tight"), to_structure(atoms)
    state, move = engine.compute(structure), direction((4, 3))
    assert state.converged and state.notes
    expected = slope(lambda x: engine.compute(moved(structure, x * move)).free_energy, 1e-3)
    assert -np.vdot(state.forces, move) == pytest.approx(expected, abs=1e-6)


def test_rescued_dynamics_restarts_on_its_path(tmp_path, impatient):
    keys = {"cutoff": 60, **HOT, "moments": {"S": 1}, "task": "md", "md": {"steps": 5}}
    whole, broken = (Case(tmp_path / name, sulphur(), **keys) for name in ("whole", "broken"))
    assert whole.run() == broken.run("md.steps=3") == broken.run("--restart") == 0
    broken.assert_follows(whole)
    assert broken.results["md"]["scf_iterations"] == whole.results["md"]["scf_iterations"]
    assert np.ptp(whole.results["md"]["conserved_energy_hartree"]) < 2e-6


def test_a_rescue_that_runs_out_of_steps_says_why_and_can_be_continued(tmp_path, impatient):
    case = Case(tmp_path, sulphur(), cutoff=60, multiplicity=3)
    assert case.run("scf.max_iterations=6") == 3
    assert case.results["status"] == "failed" and "likely cause" in case.results["error"]
    assert case.run("--restart") == 0
    assert case.results["magnetic_moment_bohr_magneton"] == pytest.approx(2)


def test_levels_that_must_share_electrons_at_0_k_are_named_as_the_cause():
    atoms = Atoms("S2", [[0, 0, 0], [0, 0, 1.9]], cell=[5, 5.5, 6], pbc=True)
    keys = {"electronic_temperature": 0, "scf": {"max_iterations": 45}}
    state = engine_for(atoms, **CHEAP, **keys).compute(to_structure(atoms))
    assert not state.converged and "0 K" in state.likely_cause
