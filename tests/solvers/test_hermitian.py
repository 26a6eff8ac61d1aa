"""Complex Hermitian problems, alone and sharing a chemical potential, against SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from eigenproblems import insulator_levels, metal_levels
from scipy.optimize import brentq
from scipy.special import entr, expit

from kspy.solvers import Session, SolverError, density_matrices, density_matrix
from kspy.solvers.occupations import fill
from kspy.solvers.smearing import SMEARINGS

SOLVERS = ["diag", "cs2cf", "omm", "ucg"]


def hermitian(levels, seed=0):
    rng, n = np.random.default_rng(seed), len(levels)
    left, right = (np.linalg.qr(rng.standard_normal((n, n, 2)) @ [1, 1j])[0] for _ in range(2))
    root = left * np.geomspace(1, 0.2, n) @ right
    return root * levels @ root.conj().T, root @ root.conj().T


def expected(problems, weights, electrons, kT):
    """Each problem's P, W and entropy."""
    found = [scipy.linalg.eigh(*problem) for problem in problems]
    width = kT or 1e-5

    def excess(mu):
        return 2 * weights @ [expit((mu - e) / width).sum() for e, _ in found] - electrons

    mu = brentq(excess, -5, 5, xtol=1e-15)
    for levels, vectors in found:
        f = expit((mu - levels) / width)
        matrices = (2 * vectors * (f * own) @ vectors.conj().T for own in (1, levels))
        yield (*matrices, 2 * np.sum(entr(f) + entr(1 - f)))


def assert_solves(result, density, energy_density, entropy):
    np.testing.assert_allclose(result.density, density, atol=2e-7)
    np.testing.assert_allclose(result.energy_density, energy_density, atol=2e-7)
    assert result.entropy == pytest.approx(entropy, abs=1e-6)
    assert not any("diagonalised" in note for note in result.notes)


@pytest.mark.parametrize("solver", [*SOLVERS, "auto"])
@pytest.mark.parametrize(
    ("levels", "electrons", "kT"), [(insulator_levels(), 24, 0.0), (metal_levels(), 31, 0.01)]
)
def test_one_problem(solver, levels, electrons, kT):
    problem = hermitian(levels)
    result = density_matrix(*problem, electrons, solver, kT)
    assert_solves(result, *next(expected([problem], np.ones(1), electrons, kT)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_session_walks_through_real_and_complex_points(solver):
    n, session = 48, None
    bonds, on_site = np.eye(n, k=1), np.diag(np.tile([-0.6, 0.3, 0.5, 0.9], n // 4))
    for k in (0, 0.1, 0.2, 0.5, 0.4):
        hops = bonds + np.round(np.exp(2j * np.pi * k), 15) * np.eye(n, k=1 - n)
        hops = np.real_if_close(hops + hops.conj().T)
        H, S = on_site - 0.1 * hops, np.eye(n) + 0.1 * hops
        session = session or Session(S, solver)
        session.set_overlap(scipy.sparse.csr_array(S))
        result = session.solve(scipy.sparse.csr_array(H), n // 2)
        density = next(expected([(H, S)], np.ones(1), n // 2, 0.0))[0]
        assert result.density.dtype == H.dtype
        np.testing.assert_allclose(result.density.toarray()[H != 0], density[H != 0], atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("levels", "shifts", "electrons", "kT"),
    [
        pytest.param(insulator_levels(), [0, 0.05, -0.05], 24, 0.0, id="insulator"),
        pytest.param(insulator_levels(), [0, 0.33, -0.05], 24, 0.004, id="bands that overlap"),
        pytest.param(metal_levels(), [0, 0.11, -0.07], 25, 0.01, id="metal"),
        pytest.param(metal_levels(), [0, 0.11, 2.0], 9.3, 0.003, id="an empty point"),
    ],
)
def test_several_problems_share_their_electrons(solver, levels, shifts, electrons, kT):
    problems = [hermitian(levels + shift, seed) for seed, shift in enumerate(shifts)]
    H, S = zip(*problems, strict=True)
    results = density_matrices(H, S, electrons, solver, kT, weights=[1, 2, 4])
    exact = expected(problems, np.array([1, 2, 4]) / 7, electrons, kT)
    for result, own in zip(results, exact, strict=True):
        assert_solves(result, *own)
    assert len({result.chemical_potential for result in results}) == 1


@pytest.mark.parametrize("solver", ["pexsi", "foe"])
def test_the_sparse_solvers_refuse_by_name(solver):
    H, S = hermitian(insulator_levels())
    with pytest.raises(SolverError, match=f"real for the solver {solver}"):
        density_matrix(H, S, 24, solver)
    with pytest.raises(SolverError, match=f"{solver} cannot share"):
        density_matrices([H.real], [S.real], 24, solver)


def test_a_complex_symmetric_matrix_is_refused():
    with pytest.raises(SolverError, match="not Hermitian"):
        density_matrix([[0, 1j], [1j, 1]], np.eye(2), 2)


@pytest.mark.parametrize("name", SMEARINGS)
@pytest.mark.parametrize("kT", [0.0, 1e-4, 0.05])
def test_a_weight_counts_as_so_many_copies_of_a_level(name, kT):
    rng = np.random.default_rng(5)
    for states in rng.integers(1, 50, 8) / 2:
        levels, copies = np.sort(rng.standard_normal(30)), rng.integers(1, 4, 30)
        many = fill(np.repeat(levels, copies), states, kT, SMEARINGS[name])
        few = fill(levels, states / 7, kT, SMEARINGS[name], copies / 7)
        np.testing.assert_allclose(np.repeat(few.occupations, copies), many.occupations, atol=1e-10)
        assert copies @ few.entropies == pytest.approx(many.entropy, abs=1e-9)
