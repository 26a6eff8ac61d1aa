"""Polynomials in x, y and z as vectors over monomials.

Monomials are ordered by degree, so a polynomial of lower degree is the start of a longer vector.
"""

import itertools
import math
from functools import cache

import numpy as np


def count(degree: int) -> int:
    """How many monomials have at most this degree."""
    return (degree + 1) * (degree + 2) * (degree + 3) // 6


def index(powers: np.ndarray) -> np.ndarray:
    """The index of the monomial x^t y^u z^v, for an array (..., 3) of powers t, u, v."""
    n, m = powers.sum(axis=-1), powers[..., 1:].sum(axis=-1)
    return n * (n + 1) * (n + 2) // 6 + m * (m + 1) // 2 + powers[..., 2]


@cache
def powers(degree: int) -> np.ndarray:
    """(count, 3): the powers of each monomial."""
    return np.array(
        [(n - m, m - v, v) for n in range(degree + 1) for m in range(n + 1) for v in range(m + 1)]
    )


def evaluate(points: np.ndarray, degree: int) -> np.ndarray:
    """(count, points): every monomial at every point."""
    values = np.ones((count(degree), len(points)))
    axes = np.ascontiguousarray(points.T)
    for at, (axis, parent) in enumerate(zip(*parents(degree), strict=True), start=1):
        np.multiply(values[parent], axes[axis], out=values[at])
    return values


@cache
def parents(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each monomial m but the first, an axis a and the index of the monomial m / x_a."""
    rest = powers(degree)[1:]
    axes = (rest > 0).argmax(axis=1)
    return axes, index(rest - np.eye(3, dtype=int)[axes])


@cache
def times_axis(degree: int) -> np.ndarray:
    """(3, count(degree), count(degree + 1)): c @ result[a] is the polynomial c times axis a."""
    result = np.zeros((3, count(degree), count(degree + 1)))
    for axis, step in enumerate(np.eye(3, dtype=int)):
        result[axis, np.arange(count(degree)), index(powers(degree) + step)] = 1
    return result


@cache
def derivative(degree: int) -> np.ndarray:
    """(3, count, count): c @ result[a] is the derivative of c along axis a."""
    result = np.zeros((3, count(degree), count(degree)))
    for axis, step in enumerate(np.eye(3, dtype=int)):
        (has,) = np.nonzero(powers(degree)[:, axis])
        result[axis, has, index(powers(degree)[has] - step)] = powers(degree)[has, axis]
    return result


def substitution(vectors: np.ndarray, degree: int) -> np.ndarray:
    """c @ result is the polynomial c in the coordinates n, where (x, y, z) = n @ vectors."""
    size = count(degree)
    times = np.tensordot(vectors.T, times_axis(degree)[:, :, :size], axes=1)
    result = np.eye(size)
    for at, (axis, parent) in enumerate(zip(*parents(degree), strict=True), start=1):
        result[at] = result[parent] @ times[axis]
    return result


def shift_and_strain(
    exponent: float, coefficients: np.ndarray, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the integral of v f by the centre of each f, and by strain.

    Each f is a polynomial times exp(-exponent r^2). A shift of its centre gives -grad f, and a
    strain of the points about it the outer product of r and grad f, which is summed over all f.
    `moments` are those of v under each Gaussian, to two degrees above the polynomials'.
    """
    degree = next(n for n in itertools.count() if count(n) == coefficients.shape[1])
    derivatives = _gaussian_derivative(exponent, degree).transpose(0, 2, 1)
    by_centre = -np.einsum(
        "apk,pk->pa", moments[:, : derivatives.shape[1]] @ derivatives, coefficients
    )
    summed = derivatives @ (coefficients.T @ moments)
    return by_centre, np.einsum("aij,bij->ab", summed, times_axis(degree + 1))


@cache
def _gaussian_derivative(exponent: float, degree: int) -> np.ndarray:
    """c @ result[a] is the polynomial p in d/dx_a [c exp(-exponent r^2)] = p exp(-exponent r^2)."""
    result = -2 * exponent * times_axis(degree)
    result[:, :, : count(degree)] += derivative(degree)
    return result


def hermite(exponent: float, degree: int) -> np.ndarray:
    """Row k holds the polynomial in (d/dx)^k exp(-exponent x^2)."""
    rows = np.eye(degree + 1)
    for k in range(degree):
        rows[k + 1, 1:] = -2 * exponent * rows[k, :-1]
        rows[k + 1, :-1] += np.arange(1, degree + 1) * rows[k, 1:]
    return rows


def on_each_axis(matrix: np.ndarray) -> np.ndarray:
    """The map M (x) M (x) M on monomials, for a linear map M on the powers of one coordinate."""
    t, u, v = powers(len(matrix) - 1).T
    return matrix[t][:, t] * matrix[u][:, u] * matrix[v][:, v]


@cache
def harmonics(l: int) -> np.ndarray:
    """(2l + 1, count(l)): the real solid harmonics r^l Y_lm, in PySCF's order and signs.

    They are the real and imaginary parts of (x + iy)^m r^(l - m) P_l^(m)(z / r), normalised, where
    P_l^(m) is the m-th derivative of Legendre's polynomial.
    """
    x, y, z = times_axis(l)[:, :, : count(l)]
    result, azimuthal = np.zeros((2 * l + 1, count(l))), np.eye(count(l), dtype=complex)[0]
    legendre, power = np.polynomial.legendre.leg2poly(np.eye(l + 1)[l]), np.linalg.matrix_power
    for m in range(l + 1):
        derivatives = np.polynomial.polynomial.polyder(legendre, m)
        harmonic = sum(
            derivatives[k]
            * azimuthal
            @ power(z, k)
            @ power(x @ x + y @ y + z @ z, (l - m - k) // 2)
            for k in range(l - m, -1, -2)
        ) * math.sqrt((2 * l + 1) * (2 if m else 1) / (4 * np.pi * math.perm(l + m, 2 * m)))
        result[l - m], result[l + m] = harmonic.imag, harmonic.real
        azimuthal = azimuthal @ (x + 1j * y)
    return result[[2, 0, 1]] if l == 1 else result  # PySCF has x, y, z


@cache
def harmonics_up_to(degree: int) -> np.ndarray:
    """((degree + 1)^2, count(degree)): `harmonics` for each l in turn."""
    result = np.zeros(((degree + 1) ** 2, count(degree)))
    for l in range(degree + 1):
        result[l * l : (l + 1) ** 2, : count(l)] = harmonics(l)
    return result
