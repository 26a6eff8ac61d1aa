"""The scalar-relativistic atom."""

import numpy as np
import pytest
from ase.data import atomic_numbers
from ase.units import alpha
from hypothesis import given, settings
from hypothesis import strategies as st

from kspy.hamiltonian.functionals import create_functional
from kspy.oncv.all_electron import solve_all_electron
from kspy.oncv.choices import table
from kspy.oncv.log_grid import RADII, WEIGHTS, hartree_potential
from kspy.oncv.radial_equation import RadialEquation, UnboundError


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(2, 86), st.integers(1, 4))
def test_the_s_levels_of_a_bare_nucleus_are_diracs(charge, n):
    ratio = charge * alpha / (n - 1 + np.sqrt(1 - (charge * alpha) ** 2))
    dirac = ((1 + ratio**2) ** -0.5 - 1) / alpha**2
    assert RadialEquation(-charge / RADII).bound(n, 0, -1.0).energy == pytest.approx(dirac, 3e-6)


def test_a_level_that_is_not_bound_is_refused():
    with pytest.raises(UnboundError, match="4f"):
        RadialEquation(-np.exp(-RADII) / RADII).bound(4, 3, -1.0)


def test_the_hartree_potential_of_hydrogens_orbital():
    exact = -np.expm1(-2 * RADII) / RADII - np.exp(-2 * RADII)
    np.testing.assert_allclose(hartree_potential(np.exp(-2 * RADII) / np.pi), exact, atol=1e-9)


@pytest.mark.parametrize(
    ("symbol", "levels"),
    [
        ("O", {(2, 0): -0.88057, (2, 1): -0.33187}),
        ("Si", {(3, 0): -0.39736, (3, 1): -0.14998}),
        ("Fe", {(3, 2): -0.27580}),
        ("Au", {(5, 2): -0.25273}),
        ("Rn", {(6, 1): -0.28353}),
    ],
)
def test_the_levels_are_those_that_pseudodojos_files_state(symbol, levels):
    """Its atom leaves out the small component, which moves a heavy atom's levels a little."""
    choices = table()[symbol]
    occupations = choices.core | dict(choices.valence)
    atom = solve_all_electron(atomic_numbers[symbol], occupations, create_functional("PBE"))
    assert {shell: atom.waves[shell].energy for shell in levels} == pytest.approx(levels, abs=2e-4)
    electrons = 4 * np.pi * WEIGHTS @ atom.density(occupations)[0]
    assert electrons == pytest.approx(atomic_numbers[symbol])
