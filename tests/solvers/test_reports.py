"""What solvers say about their answers: the size of the error, and options that had no effect."""

import numpy as np
import pytest
from eigenproblems import exact, insulator_levels, metal_levels, with_levels
from lattice_models import distance, lattice
from lattice_models import exact as exact_on_lattice

from kspy.solvers import density_matrix
from kspy.solvers.foe.expansion import Expansion
from kspy.solvers.registry import create_solver

CHAIN = lattice((600,), stagger=0.3, disorder=0.05, orbitals=2)


def solved_chain(tolerance, **options):
    solver = create_solver("foe", method="patches", **options)
    solver.set_overlap(CHAIN[1])
    return solver, solver.solve(CHAIN[0], 600, 0.0, tolerance)


@pytest.mark.parametrize("solver", ["foe", "pexsi"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
@pytest.mark.parametrize(("levels", "kT"), [(insulator_levels(), 0), (metal_levels(), 0.01)])
def test_the_reported_error_lies_between_the_true_one_and_the_tolerance(
    solver, tolerance, levels, kT
):
    matrices = with_levels(levels)
    result = density_matrix(*matrices, 24, solver, kT, tolerance=tolerance)
    assert exact(*matrices, 24, kT).error(result.density) < result.error < 0.99 * tolerance


def test_foe_reports_the_error_of_its_cuts():
    solver, solution = solved_chain(1e-5)
    true = distance(solution.density, exact_on_lattice(*CHAIN, 600, 0.0).density, 600)
    assert solver._series._expansion.cut
    assert true < solution.error < 0.99e-5


def test_foe_widens_its_patches_if_their_cuts_spoil_w(monkeypatch):
    solver, _ = solved_chain(1e-5)
    answer = exact_on_lattice(*CHAIN, 600, 0.0).energy_density
    narrow, evaluate = solver._series._expansion, Expansion.evaluate

    def spoilt(self, function, pattern):
        matrix, error = evaluate(self, function, pattern)
        return (matrix.scaled(1.01), 1e-2) if self is narrow else (matrix, error)

    monkeypatch.setattr(Expansion, "evaluate", spoilt)
    assert distance(solver.energy_density(), answer, 600) < 1e-5
    assert solver._series._expansion.largest > narrow.largest


def test_a_fixed_number_of_poles_reports_the_error_that_it_leaves():
    matrices = with_levels(metal_levels())
    result = density_matrix(*matrices, 31, "pexsi", 0.003, poles=14)
    true = exact(*matrices, 31, 0.003).error(result.density)
    assert 1e-9 < true < result.error < 100 * true
    assert f"{result.error:.0e}" in result.notes[0]


@pytest.mark.parametrize(
    ("solver", "options", "unused"),
    [
        ("omm", {"flavour": "cholesky", "tau": 0.3}, ["tau"]),
        ("omm", {"flavour": "overlap", "tau": 1, "rebuild": 5}, ["tau", "rebuild"]),
        ("omm", {"tau": 1}, ["tau"]),
        ("omm", {"tau": 1, "rebuild": 5, "kinetic": np.eye(60)}, []),
        ("ucg", {"preconditioner": "InvOvl", "switch": 0.5, "rebuild": 5}, ["switch", "rebuild"]),
        ("ucg", {"switch": 0.5, "rebuild": 5}, []),
        ("foe", {"radius": 5}, ["radius"]),
    ],
)
def test_an_option_without_effect_is_named(solver, options, unused):
    result = density_matrix(*with_levels(insulator_levels()), 24, solver, **options)
    assert [note.split()[2] for note in result.notes if "no effect" in note] == unused


def test_a_radius_that_cuts_gets_no_note():
    assert not solved_chain(1e-3, radius=8)[0].notes
