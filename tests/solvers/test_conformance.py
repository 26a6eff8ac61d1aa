"""What every registered solver must do, plug-ins included. Answers come from scipy's eigh."""

import numpy as np
import pytest
import scipy.sparse
from eigenproblems import blocks, exact, insulator_levels, metal_levels, ring, with_levels

from kspy.solvers import Session, SolverError, density_matrix
from kspy.solvers.registry import create_solver, solver_names

pytestmark = pytest.mark.parametrize("solver", solver_names())

# These find orbitals, and so have no excuse for refusing a hard spectrum.
MUST_ANSWER = {"diag", "cs2cf", "omm", "ucg"}


def check(result, hamiltonian, overlap, electrons, kT=0.0, accuracy=1e-8):
    answer = exact(hamiltonian, overlap, electrons, kT)
    scale = max(1, abs(answer.band_energy))
    assert answer.error(result.density) < accuracy
    assert np.vdot(result.density, overlap) == pytest.approx(electrons, rel=accuracy)
    assert result.band_energy == pytest.approx(answer.band_energy, abs=accuracy * scale)
    for trace in np.vdot(result.density, hamiltonian), np.vdot(result.energy_density, overlap):
        assert trace == pytest.approx(result.band_energy, abs=accuracy * scale)
    wrong = answer.factor.T @ (result.energy_density - answer.energy_density) @ answer.factor
    assert np.abs(wrong).max() < 10 * accuracy * scale
    assert kT * result.entropy == pytest.approx(kT * answer.entropy, abs=accuracy * scale)
    if result.chemical_potential is not None:
        low, high = answer.potentials
        assert low - 1e-6 <= result.chemical_potential <= high + 1e-6


@pytest.mark.parametrize(
    ("levels", "electrons", "kT"),
    [
        pytest.param(insulator_levels(), 24, 0.0, id="insulator"),
        pytest.param(insulator_levels(), 24, 0.00095, id="insulator at 300 K"),
        pytest.param(insulator_levels(gap=0.03), 24, 0.003, id="warm semiconductor"),
        pytest.param(metal_levels(), 31, 0.003, id="metal"),
        pytest.param(metal_levels(), 30.5, 0.02, id="hot metal"),
        pytest.param(insulator_levels() + 5, 24, 0.0, id="spectrum above zero"),
        pytest.param(insulator_levels(filled=1), 2, 0.0, id="two electrons"),
    ],
)
def test_ordinary_problems(solver, levels, electrons, kT):
    matrices = with_levels(levels)
    check(density_matrix(*matrices, electrons, solver, kT), *matrices, electrons, kT)


def _degenerate(count, split=0.0):
    levels = insulator_levels()
    levels[10 : 10 + count] = -0.3 + split * np.arange(count)
    return np.sort(levels)


@pytest.mark.parametrize(
    ("levels", "condition", "electrons", "kT"),
    [
        pytest.param(_degenerate(3), 30, 22, 0.0, id="degenerate at the Fermi level"),
        pytest.param(_degenerate(25), 30, 24, 0.0, id="a large degenerate level"),
        pytest.param(_degenerate(3), 30, 22, 0.001, id="degenerate and warm"),
        pytest.param(_degenerate(3, 1e-5), 30, 22, 0.0, id="nearly degenerate"),
        pytest.param(metal_levels(), 30, 30, 0.0, id="cold metal"),
        pytest.param(np.full(20, -0.5), 30, 6, 0.0, id="H proportional to S"),
        pytest.param(insulator_levels(16), 30, 32, 0.0, id="no empty state"),
        pytest.param(insulator_levels(16), 30, 32, 0.01, id="no empty state and warm"),
        pytest.param(insulator_levels(13), 30, 24, 0.0, id="one empty state"),
        pytest.param(np.array([-0.5]), 1, 1, 0.0, id="one function"),
        pytest.param(insulator_levels(filled=1), 30, 1, 0.0, id="one electron"),
        pytest.param(insulator_levels(filled=1), 30, 1, 0.001, id="one warm electron"),
        pytest.param(np.append([-70, -6], insulator_levels()), 30, 28, 0.0, id="core states"),
        pytest.param(insulator_levels(), 1e7, 24, 0.0, id="ill-conditioned S"),
    ],
)
def test_hard_problems_are_answered_or_refused(solver, levels, condition, electrons, kT):
    matrices = with_levels(levels, condition)
    try:
        result = density_matrix(*matrices, electrons, solver, kT)
    except SolverError as error:
        assert solver not in MUST_ANSWER
        assert len(str(error).split()) > 5
    else:
        check(result, *matrices, electrons, kT, accuracy=1e-7)


def test_a_repeated_basis_function_is_reported_or_refused(solver, caplog):
    hamiltonian, overlap = with_levels(insulator_levels())
    repeated = np.ix_(*[np.append(np.arange(60), 7)] * 2)
    try:
        result = density_matrix(hamiltonian[repeated], overlap[repeated], 24, solver)
    except SolverError as error:
        assert solver not in MUST_ANSWER
        assert "overlap" in str(error).lower()
    else:
        assert result.band_energy == pytest.approx(2 * insulator_levels()[:12].sum(), abs=1e-7)
        assert any("dependent" in note for note in result.notes)
        assert any("dependent" in r.message and r.levelname == "WARNING" for r in caplog.records)


def test_an_overlap_that_is_not_positive_definite_is_refused(solver):
    hamiltonian, overlap = with_levels(insulator_levels())
    with pytest.raises(SolverError, match="positive definite"):
        density_matrix(hamiltonian, overlap - 0.05 * np.eye(60), 24, solver)


def test_a_hamiltonian_that_is_not_finite_is_refused(solver):
    hamiltonian, overlap = with_levels(insulator_levels())
    hamiltonian[3, 3] = np.nan
    instance = create_solver(solver)
    instance.set_overlap(blocks(overlap))
    with pytest.raises(SolverError, match="finite"):
        instance.solve(blocks(hamiltonian), 12, 0.0, 1e-6)


def test_sparse_matrices_come_back_sparse(solver):
    hamiltonian, overlap = ring(40)
    result = density_matrix(*map(scipy.sparse.csr_array, (hamiltonian, overlap)), 40, solver)
    answer, held = exact(hamiltonian, overlap, 40), (hamiltonian != 0) | (overlap != 0)
    assert result.density.nnz < 0.5 * hamiltonian.size
    assert np.abs(result.density.toarray() - answer.density)[held].max() < 1e-7
    assert np.abs(result.energy_density.toarray() - answer.energy_density)[held].max() < 1e-7


@pytest.mark.parametrize(("dimerisation", "kT"), [(0.3, 0.0), (0.0, 0.005)])
def test_the_tolerance_holds_over_scf_steps_and_geometries(solver, dimerisation, kT):
    potential, session = np.repeat(np.random.default_rng(0).standard_normal(24), 4), None
    for shift in (0.0, 0.01, 0.02, 0.03):
        hamiltonian, overlap = ring(24, dimerisation, shift)
        session = session or Session(overlap, solver)
        session.set_overlap(overlap)
        for tolerance in (1e-2, 1e-3, 1e-4, 1e-6, 1e-7):
            matrix = hamiltonian + tolerance * overlap * np.add.outer(potential, potential)
            result = session.solve(matrix, 24, kT, tolerance, energy_density=False)
            assert exact(matrix, overlap, 24, kT).error(result.density) < tolerance


@pytest.mark.parametrize("kT", [0.0, 0.002])
@pytest.mark.parametrize("change", ["swap", "drop", "invert"])
def test_a_warm_start_that_is_stationary_but_wrong_is_left(solver, change, kT):
    """The eigenvectors stay and the levels cross, so no residual shows the fault."""
    levels = insulator_levels()
    session = Session(with_levels(levels)[1], solver)
    session.solve(with_levels(levels)[0], 24, kT)
    if change == "swap":
        levels[[11, 40]] = levels[[40, 11]]
    elif change == "drop":
        levels[[11, 40]] = -0.05, -0.25
    else:
        levels = levels[::-1]
    matrices = with_levels(levels)
    check(session.solve(matrices[0], 24, kT), *matrices, 24, kT)


def test_the_electron_count_and_the_temperature_may_change(solver):
    matrices = with_levels(metal_levels())
    session = Session(matrices[1], solver)
    for electrons, kT in (20, 0.005), (50, 0.01), (9, 0.003):
        check(session.solve(matrices[0], electrons, kT), *matrices, electrons, kT)


@pytest.mark.parametrize("source", ["the same", "another", "a smaller"])
def test_a_saved_start_never_changes_the_answer(solver, source):
    hamiltonian, overlap = with_levels(insulator_levels())
    other = with_levels(insulator_levels(40 if source == "a smaller" else 60), seed=1)
    first, second = create_solver(solver), create_solver(solver)
    earlier = (hamiltonian, overlap) if source == "the same" else other
    first.set_overlap(blocks(earlier[1]))
    first.solve(blocks(earlier[0]), 12, 0.0, 1e-8)
    saved = first.save()
    assert all(isinstance(array, np.ndarray) for array in saved.values())
    second.load(saved)
    second.set_overlap(blocks(overlap))
    density = second.solve(blocks(hamiltonian), 12, 0.0, 1e-8).density.to_dense()
    assert exact(hamiltonian, overlap, 24).error(2 * density) < 1e-8
