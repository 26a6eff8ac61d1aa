"""Radial functions by their values and derivatives, and their integrals inside a sphere."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from kspy.system.species import Shell


def primitives(powers: ArrayLike, exponents: ArrayLike, radii: np.ndarray) -> np.ndarray:
    """r^power exp(-exponent r^2), as [..., (value, d/dr), radius]."""
    powers, exponents = (np.asarray(each)[..., None] for each in (powers, exponents))
    values = radii**powers * np.exp(-exponents * radii**2)
    return np.stack([values, values * (powers / radii - 2 * exponents * radii)], axis=-2)


def contracted(shells: tuple[Shell, ...], radii: np.ndarray) -> np.ndarray:
    """The shells' radial functions, as [shell, (value, d/dr), radius]."""
    return np.array(
        [np.tensordot(s.coefficients, primitives(s.l, s.exponents, radii), 1) for s in shells]
    )


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of two radial functions [..., (value, d/dr), radius], by the product rule."""
    result = left * right[..., :1, :]
    result[..., 1, :] += left[..., 0, :] * right[..., 1, :]
    return result


def inverse_overlaps(powers: np.ndarray, exponent: float) -> np.ndarray:
    """The inverse of the matrix of integrals of r^m r^n exp(-exponent r^2) r^2 dr."""
    scales = exponent ** (powers / 2 + 0.75)
    unit = [[math.gamma((m + n + 3) / 2) / 2 for n in powers] for m in powers]
    return np.outer(scales, scales) * np.linalg.inv(unit)


class RadialGrid:
    """Gauss and Legendre's points between the nucleus and a radius."""

    def __init__(self, radius: float, points: int) -> None:
        nodes, weights = gauss_legendre(points)
        self.radius, self.radii = radius, radius * nodes
        #: The quadrature weights, for the measure r^2 dr.
        self.weights = radius * weights * self.radii**2

    def coulomb(self, l: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The energies (f | g) of charges f(r) Y_lm and g(r) Y_lm, given as rows of values.

        With F(r) the integral of f s^(l + 2) up to r, that is 4 pi / (2l + 1) times the integral
        of (f G + g F) r^(1 - l).
        """
        r = self.radii
        enclosing = self.radius * _antiderivative(len(r)) * r ** (l + 2)
        half = (self.weights / r ** (l + 1))[:, None] * enclosing
        return 4 * np.pi / (2 * l + 1) * left @ (half + half.T) @ right.T

    def transform(self, values: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """The Fourier transform of spherical functions, at these wave numbers."""
        return (4 * np.pi * self.weights * values) @ np.sinc(np.outer(self.radii, waves) / np.pi)


@cache
def gauss_legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss-Legendre quadrature between 0 and 1."""
    nodes, weights = legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


@cache
def _antiderivative(points: int) -> np.ndarray:
    """The matrix that takes values at the nodes to their integrals from 0 up to each node."""
    nodes, weights = gauss_legendre(points)
    values, orders = legendre.legvander(2 * nodes - 1, points), np.arange(points)
    below = np.hstack([-values[:, :1], values[:, : points - 1]])
    return (values[:, 1:] - below) / 2 @ (values[:, orders].T * weights)
