"""The passes over Fourier coefficients, against sums over the mesh's points and NumPy's slices."""

import numpy as np
import pytest

from kspy.grid.mesh import Mesh
from kspy.grid.poisson import PeriodicPoisson
from kspy.grid.waves import add_filtered

CELL = np.array([[9.0, 0, 0], [2, 8, 0], [1, -1, 11]])
each_shape = pytest.mark.parametrize("shape", [(5, 4, 9), (6, 9, 8), (40, 45, 36)])


@each_shape
def test_a_dot_product_of_waves_is_the_integral_over_the_points(shape):
    mesh = Mesh(CELL, shape)
    left, right = np.random.default_rng(0).normal(size=(2, *shape))
    found = mesh.dot(mesh.forward(left), mesh.forward(right))
    assert found == pytest.approx(mesh.voxel * np.vdot(left, right), rel=1e-11)


@each_shape
@pytest.mark.parametrize("upward", [False, True])
def test_filtered_waves_move_between_two_meshes(shape, upward):
    coarse, fine, random = Mesh(CELL, shape), Mesh(CELL, (45, 48, 36)), np.random.default_rng(1)
    meshes = (coarse, fine) if upward else (fine, coarse)
    source, target = (mesh.forward(random.normal(size=mesh.shape)) for mesh in meshes)
    factors, expected = random.random(coarse.g_squared.shape), target.copy()
    for block in (blocks := fine.common_waves(coarse)):
        expected[block] += factors[block] * source[block]
    add_filtered(source, target, factors, blocks)
    np.testing.assert_allclose(target, expected, atol=1e-15)


@pytest.mark.parametrize("spins", [1, 2])
def test_a_plane_wave_of_charge_has_the_potential_of_the_closed_form(spins):
    mesh, frequency = Mesh(CELL, (12, 10, 9)), np.array([2, -1, 3])
    wave = np.cos(2 * np.pi * np.tensordot(frequency / mesh.shape, np.indices(mesh.shape), 1))
    kernel = 4 * np.pi / np.sum((frequency @ mesh.reciprocal) ** 2)
    electrons = np.stack([mesh.forward(3 * wave / spins)] * spins)
    result = np.zeros_like(electrons)
    energy = PeriodicPoisson(mesh).add_potential(electrons, mesh.forward(-wave), result)
    assert energy == pytest.approx(kernel * mesh.volume)
    np.testing.assert_allclose(mesh.backward(result[-1]), 2 * kernel * wave, atol=1e-12)
