"""pexsi's cheap sweeps in an SCF's early steps. Answers come from scipy's eigh."""

import numpy as np
import pytest
from eigenproblems import blocks, exact

from kspy.solvers import SolverError
from kspy.solvers.pexsi import Pexsi, rough

SITES, KT = 150, 0.003


def chain():
    """A metallic ring whose couplings have Gaussian tails."""
    offsets = np.abs(np.subtract.outer(*[np.arange(SITES)] * 2))
    overlap = np.exp(-((np.minimum(offsets, SITES - offsets) / 1.2) ** 2))
    noise = np.random.default_rng(0).uniform(-0.05, 0.05, SITES)
    return (np.eye(SITES) - overlap) / 2 + np.diag(noise), overlap


def solved(tolerance):
    (hamiltonian, overlap), solver = chain(), Pexsi()
    solver.set_overlap(blocks(overlap))
    return solver, solver.solve_provisionally(blocks(hamiltonian), 60, KT, tolerance)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4, 2e-5])
def test_a_rough_step_is_right_where_it_matters_and_is_never_the_last(tolerance):
    (hamiltonian, overlap), (solver, solution) = chain(), solved(tolerance)
    answer = exact(hamiltonian, overlap, 120, KT)
    assert solution.error <= tolerance
    assert abs(2 * solution.band_energy - answer.band_energy) < 120 * tolerance
    weighted = (2 * solution.density.to_dense() - answer.density) * overlap
    assert np.linalg.norm(weighted) < 2 * tolerance * np.sqrt(60)
    assert solver.energy_density().dot(blocks(overlap)) == pytest.approx(solution.band_energy, 1e-3)
    assert not solver.confirm(tolerance)
    solution = solver.solve_provisionally(blocks(hamiltonian), 60, KT, tolerance)
    assert solver.confirm(tolerance) and answer.error(2 * solution.density.to_dense()) < tolerance


def test_a_rough_pencil_that_fails_gives_way_to_the_exact_one(monkeypatch):
    def fail(*_, **__):
        raise SolverError("singular")

    monkeypatch.setattr(rough, "SparsePencil", fail)
    solver, solution = solved(1e-3)
    assert solver.confirm(1e-3)
    assert exact(*chain(), 120, KT).error(2 * solution.density.to_dense()) < 1e-3
