"""FOE's methods in tiles, against SciPy."""

from unittest import mock

import numpy as np
import pytest
from eigenproblems import exact as exact_dense
from eigenproblems import insulator_levels, metal_levels, with_levels
from lattice_models import distance, exact, lattice

from kspy.linalg.tiled.sieve import Sieve
from kspy.solvers import SolverError, density_matrix
from kspy.solvers.foe.purification import Purification
from kspy.solvers.foe.root import InverseRoot
from kspy.solvers.registry import create_solver

CHAIN = lattice((600,), stagger=0.3, disorder=0.05, orbitals=2)


def started(overlap=CHAIN[1], **options):
    solver = create_solver("foe", **options)
    solver.set_overlap(overlap)
    return solver


@pytest.mark.parametrize("method", ["purification", "chebyshev"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_a_long_insulator_meets_the_tolerance_with_no_factorisation(method, tolerance):
    solver, answer = started(method=method), exact(*CHAIN, 600, 0.0)
    with mock.patch("kspy.linalg.dense.lapack.Lapack.checked", side_effect=AssertionError):
        found, weighted = solver.solve(CHAIN[0], 600, 0.0, tolerance), solver.energy_density()
    assert distance(found.density, answer.density, 600) < tolerance and found.error < tolerance
    assert distance(weighted, answer.energy_density, 600) < 2 * tolerance
    assert answer.levels[599] < found.chemical_potential < answer.levels[600]


def test_the_recursion_fills_a_hot_metal():
    matrices = with_levels(metal_levels())
    result = density_matrix(*matrices, 31, "foe", 0.02, tolerance=1e-7, method="chebyshev")
    answer = exact_dense(*matrices, 31, 0.02)
    assert answer.error(result.density) < 1e-7
    assert result.entropy == pytest.approx(answer.entropy, abs=1e-5)


@pytest.mark.parametrize(
    ("levels", "electrons", "kT"),
    [(metal_levels(), 30, 0.01), (insulator_levels(), 23, 0.0), (insulator_levels(), 24, 0.05)],
)
def test_purification_says_when_it_cannot_serve(levels, electrons, kT):
    with pytest.raises(SolverError, match="cannot purify"):
        density_matrix(*with_levels(levels), electrons, "foe", kT, method="purification")


def test_a_known_gap_saves_products_and_a_moved_one_is_found_again():
    solver, counts = started(), []
    for shift in 0.0, 0.0, 0.0, 0.4, 0.4:
        moved = CHAIN[0] + CHAIN[1].scaled(shift)
        with mock.patch.object(
            Purification, "_step", autospec=True, side_effect=Purification._step
        ) as step:
            found = solver.solve(moved, 600, 0.0, 1e-7)
        counts.append(step.call_count)
        assert distance(found.density, exact(moved, CHAIN[1], 600, 0.0).density, 600) < 1e-7
    assert max(counts[2], counts[4]) < counts[0]


@pytest.mark.parametrize("overlap", [0.1, 0.49, 0.4999])
def test_the_inverse_root_whatever_the_condition(overlap):
    matrix, root = lattice((96,), overlap=overlap)[1], InverseRoot()
    root.set_overlap(matrix)
    root.prepare(1e-13, np.float64)
    one = root.tiles(matrix).identity(96)
    inverse = np.linalg.inv(matrix.to_dense())[matrix.pattern.coordinates()]
    np.testing.assert_allclose(root.restore(one, Sieve(0)).data, inverse, rtol=1e-9)


def test_with_slack_p_is_rough_and_reported_but_follows_h_smoothly():
    hamiltonian, overlap = lattice((50, 42), stagger=0.1, disorder=0.03)
    solver, push = started(overlap), lattice((50, 42), disorder=1.0, seed=1)[0]
    solver.allow_slack(1e-3)
    steps = 0, 0, 0, 1e-4, 2e-4
    found = [solver.solve(hamiltonian + push.scaled(x), 1050, 0.0, 1e-9) for x in steps][2:]
    assert (
        1e-7 < distance(found[0].density, exact(hamiltonian, overlap, 1050, 0).density, 1050) < 2e-3
    )
    assert found[0].limited_by_option and "filters" in solver.notes[0]
    first, second = np.diff([solution.density.data for solution in found], axis=0)
    assert np.linalg.norm(second - first) < 3e-3 * np.linalg.norm(first)


@pytest.mark.parametrize("rise", [0.02, 0.1, 0.2, 0.28])
def test_one_level_that_moves_into_a_known_gap_is_still_filled_whole(rise):
    solver = started()
    solver.solve(CHAIN[0], 600, 0.0, 1e-6)
    moved = CHAIN[0].scaled(1.0)
    rows, columns = moved.pattern.coordinates()
    moved.data[(rows == columns) & (rows // 2 == 301)] += rise
    moved.data[(rows == columns) & (rows // 2 == 100)] -= rise
    answer, found = exact(moved, CHAIN[1], 600, 0.0), solver.solve(moved, 600, 0.0, 1e-6)
    assert distance(found.density, answer.density, 600) < 1e-6
    assert answer.levels[599] < found.chemical_potential < answer.levels[600]


def test_the_gap_is_found_although_the_filter_leaves_more_impurity_than_one_level_has():
    hamiltonian, overlap = lattice((56, 56), stagger=0.06, disorder=0.02)
    solver, answer = started(overlap, method="purification"), exact(hamiltonian, overlap, 1568, 0)
    solver.allow_slack(3e-3)
    found = solver.solve(hamiltonian, 1568, 0.0, 1e-4)
    assert distance(found.density, answer.density, 1568) < found.error * 2 < 0.1
    assert answer.levels[1567] < found.chemical_potential < answer.levels[1568]
