"""States that come down from above, without mixing with the subspace that a solver holds.

The matrices keep their eigenvectors while their levels cross. Answers come from scipy's eigh.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from ase.build import bulk
from eigenproblems import blocks, exact, insulator_levels, with_levels
from ground_states import ground_state

from kspy.scf.loop import SpinChannels
from kspy.solvers import Session, SolverError
from kspy.solvers.auto import SUBSPACE_SOLVERS
from kspy.solvers.registry import create_solver
from kspy.solvers.subspace import iteration

each_solver = pytest.mark.parametrize("solver", SUBSPACE_SOLVERS)


@dataclass
class Step:
    hamiltonian: np.ndarray
    overlap: np.ndarray
    electrons: float
    kT: float


def crossing(seed):
    """The problems before and after a seeded level crossing."""
    rng = np.random.default_rng(seed)
    size, kT = int(rng.integers(80, 160)), rng.choice([0, 0, 3e-4, 1e-3, 3e-3, 6e-3])
    filled = int(rng.integers(3, size // 5))
    gap, width = rng.choice([0.003, 0.02, 0.06, 0.3]), rng.choice([2, 3, 6, 40])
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


@each_solver
@pytest.mark.parametrize("count", [8, pytest.param(1000, marks=pytest.mark.slow)])
def test_seeded_crossings_are_right_or_seldom_refused(solver, count):
    wrong, refused = [], []
    for seed in range(count):
        try:
            wrong += [seed] * (not energy_error(solver, seed) < 1e-6)
        except SolverError:
            refused.append(seed)
    assert not wrong
    assert len(refused) <= count // 100, refused


def test_a_state_that_is_split_between_a_spare_vector_and_the_outside():
    assert energy_error("cs2cf", seed=474) < 1e-6


def test_a_level_just_below_the_last_filled_one_of_a_large_metal():
    """Lanczos overlooks this one."""
    rng = np.random.default_rng(1)
    vectors = np.linalg.qr(rng.normal(size=(800, 800)))[0]
    levels = np.r_[np.sort(rng.uniform(-1, 0, 120)), np.sort(rng.uniform(0.02, 4, 680))]
    session = Session(np.eye(800), "ucg")
    session.solve(vectors * levels @ vectors.T, 240, 0.003, energy_density=False)
    levels[150] = levels[119] - 0.004
    result = session.solve(vectors * levels @ vectors.T, 240, 0.003, energy_density=False)
    answer = exact(np.diag(levels), np.eye(800), 240, 0.003)
    assert result.band_energy == pytest.approx(answer.band_energy, abs=1e-7)


@pytest.fixture
def overlook(monkeypatch):
    """Call this to have Lanczos see the old spectrum, until a check sends a solver back to work."""
    look = iteration.look_outside

    def blind(solver):
        stale, repairs = solver.iteration._outside, solver.iteration.work["repairs"]

        def look_outside(operator, *arguments):
            unrepaired = solver.iteration.work["repairs"] == repairs
            outer = operator.dimension == stale.vector.shape[0]
            return stale if unrepaired and outer else look(operator, *arguments)

        monkeypatch.setattr(iteration, "look_outside", look_outside)

    return blind


def warmed(solver, kT):
    """A solver that has filled 12 states, up to -0.3 hartree, below a gap of 0.2."""
    instance = create_solver(solver, **({"plain_steps": 1} if solver == "cs2cf" else {}))
    hamiltonian, overlap = with_levels(insulator_levels(120))
    instance.set_overlap(blocks(overlap))
    instance.solve(blocks(hamiltonian), 12, kT, 1e-12)
    return instance


def moved(changes):
    levels = insulator_levels(120)
    levels[list(changes)] = list(changes.values())
    return with_levels(levels)


@each_solver
@pytest.mark.parametrize(
    ("changes", "kT"),
    [
        pytest.param({60: -2.0}, 0.0, id="to the bottom"),
        pytest.param({60: -0.3001}, 0.0, id="just below the last filled level"),
        pytest.param({60: -0.3, 70: -0.3}, 0.0, id="onto the last filled level"),
        pytest.param({60: -0.24}, 0.003, id="into the thermal window"),
        pytest.param(dict.fromkeys(range(50, 90), -0.27), 0.003, id="forty degenerate"),
        pytest.param({60: -0.2, 5: -0.15}, 0.0, id="below a full state that rose"),
    ],
)
def test_what_lanczos_overlooks_is_found(solver, changes, kT, overlook):
    instance, (hamiltonian, overlap) = warmed(solver, kT), moved(changes)
    overlook(instance)
    density = instance.solve(blocks(hamiltonian), 12, kT, 1e-8).density.to_dense()
    assert exact(hamiltonian, overlap, 24, kT).error(2 * density) < 1e-8
    assert not instance.notes


@each_solver
def test_a_crossing_is_found_after_a_checkpoint(solver, overlook):
    first, (hamiltonian, overlap) = warmed(solver, 0.003), moved({60: -0.26})
    second = create_solver(solver)
    second.load(first.save())
    second.set_overlap(blocks(overlap))
    second.iteration._outside = first.iteration._outside
    overlook(second)
    density = second.solve(blocks(hamiltonian), 12, 0.003, 1e-8).density.to_dense()
    assert exact(hamiltonian, overlap, 24, 0.003).error(2 * density) < 1e-8


@each_solver
@pytest.mark.parametrize("spin", [0, 1])
def test_an_scf_step_with_a_missed_state_in_either_spin_is_not_confirmed(solver, spin, overlook):
    channels = SpinChannels([warmed(solver, 0.003) for _ in range(2)], (12, 12), 0.003)
    hamiltonians, (hamiltonian, overlap) = [blocks(moved({0: -0.9})[0])] * 2, moved({60: -0.26})
    hamiltonians[spin] = blocks(hamiltonian)
    overlook(channels.solvers[spin])
    answer = exact(hamiltonian, overlap, 24, 0.003)
    for right in False, True:
        density = channels.solve(hamiltonians, 1e-7)[spin].density.to_dense()
        assert (answer.error(2 * density) < 1e-7) == channels.confirm(1e-7) == right


def test_an_scf_asks_only_at_its_end_and_goes_on_until_it_is_confirmed(monkeypatch):
    answers = [False, False, True]
    monkeypatch.setattr(SpinChannels, "confirm", lambda self, tolerance: answers.pop(0))
    steps = ground_state(bulk("Si"), cutoff=30, solver="ucg").steps
    assert not answers and len(steps) > 3
    assert steps[-3].residual < 1e-5


@each_solver
def test_a_subspace_that_grows_to_the_whole_basis_says_so(solver):
    instance, (hamiltonian, _) = warmed(solver, 0.003), moved(dict.fromkeys(range(12, 120), -0.29))
    instance.solve(blocks(hamiltonian), 12, 0.003, 1e-8)
    assert "diagonalised H" in instance.notes[0]


@each_solver
def test_the_tolerance_holds_when_a_wide_gap_closes(solver):
    """H may be reduced in single precision while the gap is wide, but not once it has closed."""
    instance, (hamiltonian, overlap) = warmed(solver, 0.0), moved({60: -0.3})
    density = instance.solve(blocks(hamiltonian), 12, 0.0, 1e-3).density.to_dense()
    assert exact(hamiltonian, overlap, 24).error(2 * density) < 1e-3
