"""omm and ucg across a gap, where they minimise in the basis that H comes in.

Answers come from scipy's eigh.
"""

import numpy as np
import pytest
from eigenproblems import blocks, exact, ring

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.dense import Matrix
from kspy.linalg.dense.strips import Strips
from kspy.solvers.registry import create_solver

FLAVOURS = [
    ("ucg", {}),
    ("ucg", {"preconditioner": "InvOvl"}),
    ("ucg", {"single_precision": False}),
    ("omm", {}),
]
each_flavour = pytest.mark.parametrize(("name", "options"), FLAVOURS, ids=str)
ATOMS, STATES = 40, 20


def started(name, options, overlap):
    solver = create_solver(name, **options)
    solver.set_overlap(blocks(overlap), blocks(np.diag(np.tile([0.5, 1, 1, 1.5], ATOMS))))
    return solver


def error(solution, hamiltonian, overlap, kT=0.0):
    return exact(hamiltonian, overlap, 2 * STATES, kT).error(2 * solution.density.to_dense())


@each_flavour
def test_an_scf_needs_no_orthonormal_basis_and_few_rotations(name, options, monkeypatch):
    monkeypatch.delattr("kspy.solvers.subspace.solver.OrthonormalBasis")
    final, overlap = ring(ATOMS)
    solver, rng = started(name, options, overlap), np.random.default_rng(0)
    for size in np.geomspace(0.03, 1e-6, 12):
        hamiltonian = final + size * np.diag(rng.uniform(-1, 1, len(final)))
        solution = solver.solve_provisionally(blocks(hamiltonian), STATES, 0.0, size)
        assert error(solution, hamiltonian, overlap) < 3 * size
    assert solver.confirm(1e-6)
    work, answer = solver.iteration.work, exact(hamiltonian, overlap, 2 * STATES)
    assert work["rounds"] == 0 and work["restarts"] <= 4
    assert answer.potentials[0] < solution.chemical_potential < answer.potentials[1]
    weighted = 2 * solver.energy_density().to_dense()
    np.testing.assert_allclose(weighted, answer.energy_density, atol=3e-6)


@each_flavour
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_a_proved_solution_is_within_its_bound(name, options, tolerance):
    hamiltonian, overlap = ring(ATOMS)
    solver = started(name, options, overlap)
    solution = solver.solve(blocks(hamiltonian), STATES, 0.0, tolerance)
    assert solver.iteration.work["rounds"] == 0
    assert error(solution, hamiltonian, overlap) <= solution.error + 1e-13 <= tolerance


@each_flavour
def test_the_general_method_serves_while_there_is_no_gap(name, options):
    hamiltonian, overlap = ring(ATOMS)
    solver, rounds = started(name, options, overlap), [0]
    for size, kT in (0, 0.0), (0, 0.03), (0, 0.0), (0.01, 0.0), (0.02, 0.0):
        changed = hamiltonian + size * np.diag(np.cos(np.arange(len(overlap))))
        solution = solver.solve(blocks(changed), STATES, kT, 1e-8)
        assert error(solution, changed, overlap, kT) < 1e-8
        rounds.append(solver.iteration.work["rounds"])
    first, hot, *_, last = np.diff(rounds)
    assert first == last == 0 < hot


def test_a_state_that_comes_down_unseen_is_not_confirmed():
    hamiltonian, overlap = ring(ATOMS)
    hamiltonian, overlap = np.pad(hamiltonian, (0, 1)), np.pad(overlap, (0, 1))
    hamiltonian[-1, -1] = overlap[-1, -1] = 1
    solver = create_solver("ucg")
    solver.set_overlap(blocks(overlap))
    solver.solve(blocks(hamiltonian), STATES, 0.0, 1e-8)
    hamiltonian[-1, -1] = -0.5
    for right in False, True:
        solution = solver.solve_provisionally(blocks(hamiltonian), STATES, 0.0, 1e-7)
        assert (error(solution, hamiltonian, overlap) < 1e-6) == solver.confirm(1e-7) == right
        solver.energy_density()


def test_earlier_geometries_spare_line_searches_and_survive_a_checkpoint():
    solver, searches = create_solver("ucg"), []
    for step in range(10):
        if step == 8:
            saved, solver = solver.save(), create_solver("ucg")
            solver.load(saved)
        hamiltonian, overlap = ring(ATOMS, shift=0.05 * np.sin(0.2 * step))
        solver.set_overlap(blocks(overlap))
        before = solver.iteration.work["line searches"]
        solution = solver.solve_provisionally(blocks(hamiltonian), STATES, 0.0, 1e-6)
        assert solver.confirm(1e-6) and error(solution, hamiltonian, overlap) < 3e-6
        searches.append(solver.iteration.work["line searches"] - before)
    assert max(searches[6:]) <= searches[1] / 2


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-4), ("f8", 1e-12)])
@pytest.mark.parametrize("seed", range(3))
def test_strips_multiply_as_the_dense_matrix_does(seed, dtype, tolerance):
    rng = np.random.default_rng(seed)
    pattern = BlockPattern(rng.integers(1, 24, 30), *rng.integers(0, 30, (2, 90)))
    square = rng.standard_normal((pattern.dimension,) * 2)
    matrix = BlockMatrix.from_dense(pattern, square)
    for columns in 1, 64, 150:
        block = Matrix.random((pattern.dimension, columns), seed, dtype)
        expected = dense.symmetric_product(dense.from_blocks(matrix, dtype), block)
        found = Strips(matrix, dtype).multiply(block)
        np.testing.assert_allclose(found.local, expected.local, atol=tolerance)


@each_flavour
@pytest.mark.parametrize("provisional", [False, True])
def test_mu_follows_an_empty_state_that_comes_down_into_the_gap(name, options, provisional):
    levels = np.concatenate([np.full(STATES, -1.0), np.linspace(1, 4, 4 * ATOMS - STATES)])
    solver = started(name, options, np.eye(len(levels)))
    for _ in range(2):
        solver.solve(blocks(np.diag(levels)), STATES, 0.0, 1e-6)
    levels[-1] = -0.7
    solve = solver.solve_provisionally if provisional else solver.solve
    for _ in range(3):
        solution = solve(blocks(np.diag(levels)), STATES, 0.0, 1e-6)
        if not provisional or solver.confirm(1e-6):
            break
    assert -1 < solution.chemical_potential < -0.7
