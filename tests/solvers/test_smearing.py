"""The smearings against their definitions, and the solvers against scipy's eigh with each."""

import numpy as np
import pytest
import scipy.linalg
from eigenproblems import blocks, insulator_levels, metal_levels, with_levels
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erfc

from kspy.solvers.occupations import fill, fill_together
from kspy.solvers.registry import create_solver
from kspy.solvers.smearing import SMEARINGS

DELTAS = {
    "fermi-dirac": lambda x: 0.25 / np.cosh(x / 2) ** 2,
    "gaussian": lambda x: np.exp(-x * x) / np.sqrt(np.pi),
    "methfessel-paxton": lambda x: (1 - (4 * x * x - 2) / 4) * np.exp(-x * x) / np.sqrt(np.pi),
}


@pytest.mark.parametrize("name", SMEARINGS)
@pytest.mark.parametrize("x", [-6.0, -1.3, 0.0, 0.4, 2.0])
def test_occupation_and_entropy_are_the_deltas_integrals(name, x):
    smearing, delta, at = SMEARINGS[name], DELTAS[name], np.array(x)
    assert smearing.delta(at) == pytest.approx(delta(x), abs=1e-14)
    assert smearing.occupation(at) == pytest.approx(quad(delta, x, 50)[0], abs=1e-10)
    assert smearing.entropy(at) == pytest.approx(quad(lambda t: t * delta(t), x, 50)[0], abs=1e-10)


@pytest.mark.parametrize("name", SMEARINGS)
@pytest.mark.parametrize("occupation", [1e-2, 1e-7, 1e-15])
def test_nothing_lies_beyond_the_reach(name, occupation):
    beyond = SMEARINGS[name].reach(occupation) + np.linspace(0, 5, 50)
    assert np.abs(SMEARINGS[name].occupation(beyond)).max() < 1.001 * occupation


@pytest.mark.parametrize("name", SMEARINGS)
def test_extrapolation_gives_the_energy_of_free_electrons_at_zero_kelvin(name):
    count, states, kT = 200_000, 50_000, 0.02
    levels = ((np.arange(count) + 0.5) / count) ** (2 / 3)
    filling = fill(levels, states, kT, SMEARINGS[name])
    energy, cold = filling.occupations @ levels, levels[:states].sum()
    found = SMEARINGS[name].zero_kelvin_energy(energy, energy - kT * filling.entropy)
    assert abs(found - cold) < 0.02 * abs(energy - cold)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    name=st.sampled_from(list(SMEARINGS)),
    seed=st.integers(0, 1000),
    states=st.integers(1, 19),
    kT=st.sampled_from([0, 1e-5, 3e-3, 0.03, 0.3]),
)
def test_two_spins_hold_all_electrons_below_one_potential(name, seed, states, kT):
    spins = np.sort(np.random.default_rng(seed).standard_normal((2, 10)))
    fillings = fill_together(spins, states, kT, SMEARINGS[name])
    occupations = np.array([filling.occupations for filling in fillings])
    assert occupations.sum() == pytest.approx(states, abs=1e-10)
    assert np.all((occupations > 0.5) == (spins < fillings[0].chemical_potential))


def occupations(name, x):
    return erfc(x) / 2 - (name == "methfessel-paxton") * x * np.exp(-x * x) / (2 * np.sqrt(np.pi))


@pytest.mark.parametrize("solver", ["diag", "cs2cf", "omm", "ucg"])
@pytest.mark.parametrize("name", ["gaussian", "methfessel-paxton"])
@pytest.mark.parametrize(
    ("levels", "states"), [(metal_levels(), 15.5), (insulator_levels(gap=0.6), 12)]
)
def test_a_solver_fills_the_states_of_eigh(solver, name, levels, states):
    kT, own = 0.03, create_solver(solver)
    hamiltonian, overlap = with_levels(levels)
    own.use_smearing(name)
    own.set_overlap(blocks(overlap))
    for change in np.linspace(0.02, 0, 6):  # cs2cf leaves its plain steps after three
        changed = hamiltonian + change * np.diag(np.cos(np.arange(len(levels)))) / 30
        solution = own.solve(blocks(changed), states, kT, 1e-9)
    values, vectors = scipy.linalg.eigh(hamiltonian, overlap)
    mu = brentq(lambda mu: occupations(name, (values - mu) / kT).sum() - states, -0.4, 0.05)
    f = occupations(name, (values - mu) / kT) if states % 1 else np.arange(len(values)) < states
    np.testing.assert_allclose(solution.density.to_dense(), vectors * f @ vectors.T, atol=1e-7)
    weighted = vectors * (f * values) @ vectors.T
    np.testing.assert_allclose(own.energy_density().to_dense(), weighted, atol=1e-7)


@pytest.mark.parametrize("solver", ["pexsi", "foe"])
def test_a_solver_refuses_by_name_what_it_cannot_do(solver):
    with pytest.raises(ValueError, match=f"{solver} cannot do gaussian smearing"):
        create_solver(solver).use_smearing("gaussian")
