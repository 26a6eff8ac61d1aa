"""States that come down from above, without mixing with the subspace that a solver holds.

The levels are chosen and the matrices built from them, so every answer is known in closed form.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from eigenproblems import exact, with_levels

from kspy.solvers import Session, SolverError
from kspy.solvers.auto import SUBSPACE_SOLVERS

pytestmark = pytest.mark.parametrize("solver", SUBSPACE_SOLVERS)


@dataclass
class Step:
    hamiltonian: np.ndarray
    overlap: np.ndarray
    electrons: float
    kT: float


def crossing(seed):
    """The problems before and after a seeded level crossing."""
    rng = np.random.default_rng(seed)
    size, kT = int(rng.integers(120, 260)), rng.choice([0, 0, 3e-4, 1e-3, 3e-3, 6e-3])
    filled = int(rng.integers(3, size // 5))
    gap, width = rng.choice([0.003, 0.02, 0.06, 0.3]), rng.choice([2, 4, 20, 100])
    before = np.sort(
        np.r_[rng.uniform(-1, 0, filled - 1), 0, rng.uniform(gap, width, size - filled)]
    )
    before[filled] = gap
    after, count = before.copy(), rng.choice([1, 1, 1, 2, 3, 12])
    movers = rng.choice(np.arange(filled + 20, size), count, replace=False)
    target = rng.choice(
        [0, -rng.uniform(0, 0.01), -rng.uniform(0, 1.5), rng.uniform(0, 0.01 + 15 * kT)],
        p=[0.1, 0.35, 0.15, 0.4],
    )
    after[movers] = target + rng.choice([0, 0.004]) * rng.uniform(-1, 1, count)
    if rng.random() < 0.2:  # a full state rises to meet them
        after[rng.integers(filled)] = rng.uniform(-0.01, 0.03)
    condition = rng.choice([1.0, 30.0, 1e4])
    first = Step(*with_levels(before, condition, seed), 2 * filled, kT)
    second = Step(*with_levels(after, condition, seed), 2 * filled, kT)
    match rng.integers(8):
        case 0:  # a new geometry, whose orthonormal coordinates are the old ones
            scales = np.outer(*[rng.uniform(0.8, 1.2, size)] * 2)
            second.hamiltonian, second.overlap = (
                scales * second.hamiltonian,
                scales * second.overlap,
            )
        case 1:
            second.electrons += rng.choice([-2, -1, 1, 2, 6])
        case 2:
            second.kT = rng.choice([0, 1e-3, 5e-3])
    return first, second


def energy_error(solver, seed):
    """The error of the band energy after a crossing, in hartree."""
    first, second = crossing(seed)
    options = {"plain_steps": 1} if solver == "cs2cf" and seed % 2 else {}
    session = Session(first.overlap, solver, **options)
    session.solve(first.hamiltonian, first.electrons, first.kT, energy_density=False)
    if not np.array_equal(first.overlap, second.overlap):
        session.set_overlap(second.overlap)
    result = session.solve(second.hamiltonian, second.electrons, second.kT, energy_density=False)
    answer = exact(second.hamiltonian, second.overlap, second.electrons, second.kT)
    return abs(result.band_energy - answer.band_energy)


@pytest.mark.parametrize("count", [12, pytest.param(1000, marks=pytest.mark.slow)])
def test_seeded_crossings_are_right_or_seldom_refused(solver, count):
    wrong, refused = [], []
    for seed in range(count):
        try:
            wrong += [seed] * (not energy_error(solver, seed) < 1e-6)
        except SolverError:
            refused.append(seed)
    assert not wrong
    assert len(refused) <= count // 100, refused
