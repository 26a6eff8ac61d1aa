import numpy as np
import pytest
from numpy.polynomial import Polynomial

from kspy.system import polynomials
from kspy.system.interpolation import interpolate


@pytest.mark.parametrize("nodes", [2, 4, 8])
@pytest.mark.parametrize("derivative", [0, 1])
def test_a_polynomial_comes_back_up_to_both_ends(nodes, derivative):
    rng = np.random.default_rng(nodes)
    curve = Polynomial(rng.standard_normal(nodes), domain=[0, 19])
    places = np.r_[0, 19, rng.uniform(0, 19, 50)]
    found = interpolate(curve(np.arange(20.0))[:, None], places, nodes, derivative)
    np.testing.assert_allclose(found[:, 0], curve.deriv(derivative)(places), atol=1e-10)


@pytest.mark.parametrize("l", range(7))
def test_solid_harmonics_are_pyscfs(l):
    from pyscf.gto import cart2sph

    expected = np.pad(cart2sph(l, normalized=None).T, [(0, 0), (polynomials.count(l - 1), 0)])
    np.testing.assert_allclose(polynomials.harmonics(l), expected, atol=1e-12)
