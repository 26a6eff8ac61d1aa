"""The vector kernels against libxc, and which names are taken."""

import numpy as np
import pytest

from kspy.errors import InputError
from kspy.hamiltonian.functionals import Compiled, Libxc, canonical_name


@pytest.mark.parametrize("name", ["LDA", "PBE"])
@pytest.mark.parametrize("spins", [1, 2])
def test_the_kernels_are_libxcs(name, spins):
    rng = np.random.default_rng(spins)
    rho = 10 ** rng.uniform(-7, 1.5, 1003) * 10 ** rng.uniform(-2, 0, (spins, 1003))
    slopes = rho[:, None] ** (4 / 3) * 5 * rng.standard_normal((spins, 3, 1003))
    pairs = [(0, 0), (0, 1), (1, 1)][: (2 * spins - 1) * (name == "PBE")]
    sigma = np.reshape([np.sum(slopes[s] * slopes[t], axis=0) for s, t in pairs], (-1, 1003))
    found, expected = (kind(name).evaluate(rho, sigma) for kind in (Compiled, Libxc))
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-9)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-8, atol=1e-11)
    scale = rho.sum(axis=0) ** (4 / 3)
    np.testing.assert_allclose(found[2] * scale, expected[2] * scale, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("kind", [Compiled, Libxc])
def test_empty_and_negative_densities_give_nothing(kind):
    rho = np.array([[0.0, -1e-6, 1e-14, 0.1], [0.0, 0.0, -1e-15, 0.0]])
    energy, by_rho, by_sigma = kind("PBE").evaluate(rho, np.zeros((3, 4)))
    assert -0.1 < energy.sum() < 0 and np.isfinite(by_rho).all() and np.isfinite(by_sigma).all()
    assert not by_rho[:, :3].any()


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("pade", "LDA"),
        ("gga_c_pbe + gga_x_pbe", "PBE"),
        ("b88,lyp", "BLYP"),
        ("PBEsol", "GGA_X_PBE_SOL+GGA_C_PBE_SOL"),
        ("LDA_X+LDA_C_VWN", "LDA_X+LDA_C_VWN"),
    ],
)
def test_names(given, name):
    assert canonical_name(given) == name


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("B3LYP", "hybrid"),
        ("PBE0", "hybrid"),
        ("HSE06", "hybrid"),
        ("SCAN", "meta-GGA"),
        ("GGA_XC_VV10", "non-local"),
        ("GGA_X_LB", "without an energy"),
        ("LDA_X_2D", "three-dimensional"),
        ("GGA_C_PBE", "one exchange"),
        ("PBEE", "Did you mean PBE"),
        ("__import__('os')", "unknown"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(InputError, match=cause):
        canonical_name(given)
