"""Real spherical harmonics Y_lm, numbered l^2 + l + m as PySCF orders them."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from kspy.imports import import_alone
from kspy.system import polynomials
from kspy.system.radial_tables import gaunt


def momenta(highest: int) -> np.ndarray:
    """The l of each harmonic up to the highest."""
    return np.repeat(np.arange(highest + 1), 2 * np.arange(highest + 1) + 1)


def couplings(left: list[int], right: list[int], highest: int) -> np.ndarray:
    """[function, function, harmonic]: the products of two lists of shells, as harmonics."""
    size = (highest + 1) ** 2

    @cache
    def block(l: int, k: int) -> np.ndarray:
        return np.pad(gaunt(l, k), [(0, 0), (0, 0), (0, size)])[:, :, :size]

    rows = {l: np.concatenate([block(l, k) for k in right], axis=1) for l in set(left)}
    return np.concatenate([rows[l] for l in left])


@cache
def monomials(highest: int, degree: int) -> np.ndarray:
    """[harmonic, k, monomial]: r^(l + 2k) Y_lm as a polynomial, or zero if above the degree."""
    size = polynomials.count(degree)
    times = polynomials.times_axis(degree)[:, :, :size]
    times_r2 = (times @ times).sum(axis=0)
    result = np.zeros(((highest + 1) ** 2, degree // 2 + 1, size))
    result[:, 0] = polynomials.harmonics_up_to(max(highest, degree))[: len(result), :size]
    for k in range(degree // 2):
        result[:, k + 1] = result[:, k] @ times_r2
    return result


class AngularGrid(NamedTuple):
    """Lebedev's points on the unit sphere."""

    weights: np.ndarray
    #: Y_lm at the points, as [point, harmonic].
    values: np.ndarray
    #: The derivatives of Y_lm along two tangents of the sphere, as [(tangent, point), harmonic].
    tangents: np.ndarray


@cache
def angular_grid(highest: int, order: int) -> AngularGrid:
    """Lebedev's grid that is exact up to l = `order`, with Y_lm up to l = `highest` on it."""
    lebedev = import_alone("pyscf.dft.LebedevGrid")
    grid = lebedev.MakeAngularGrid(lebedev.LEBEDEV_ORDER[order])
    points, weights = grid[:, :3].T, 4 * np.pi * grid[:, 3]
    harmonics = polynomials.harmonics_up_to(highest)
    powers = polynomials.evaluate(points.T, highest)
    gradients = harmonics @ polynomials.derivative(highest) @ powers
    first = np.cross(points.T, [0.31, 0.59, 0.74])  # any axis that no point lies on
    first /= np.linalg.norm(first, axis=1)[:, None]
    tangents = np.einsum("tpa,akp->tpk", [first, np.cross(points.T, first)], gradients)
    return AngularGrid(weights, (harmonics @ powers).T, tangents.reshape(-1, len(harmonics)))
