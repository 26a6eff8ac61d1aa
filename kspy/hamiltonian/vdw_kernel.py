"""The kernel of vdW-DF, from Dion et al., Phys. Rev. Lett. 92, 246401 (2004), as a table.

Following Roman-Perez and Soler, Phys. Rev. Lett. 103, 096102 (2009), it is made separable:

    phi(q r, q' r) = sum over a, b of  p_a(q) p_b(q') phi_ab(r).

Here p_a is q^-3/2 times a cubic B-spline in ln q. That power takes most of the scale out of phi.
"""

from __future__ import annotations

import itertools
import math
from functools import cache

import numpy as np

from kspy.jit import bare_kernel
from kspy.system.interpolation import interpolate
from kspy.system.radial_function import fade

#: The range of q, in 1 / bohr, and the number of functions p.
LEAST_Q, LARGEST_Q, SPLINES = 0.08, 5.0, 16
#: The spacing of the splines in ln q.
LOG_STEP = math.log(LARGEST_Q / LEAST_Q) / (SPLINES - 3)
#: The kernel is tabulated out to this distance, in bohr, at so many points.
_REACH, _POINTS = 100.0, 4096
#: The spacing of the table in wave number, and the largest that it holds, in 1 / bohr.
WAVE_STEP, _LARGEST_WAVE = np.pi / _REACH, 60.0
_LOG_DISTANCES = np.linspace(math.log(1e-3), math.log(1e3), 116)


def spline_weights(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The four cubic B-splines that are not zero at each of some places from 0 to SPLINES - 3.

    Returns the index of the first, and their values and derivatives as [spline, place].
    """
    first = np.clip(places.astype(np.int64), 0, SPLINES - 4)
    t = places - first
    u, tt = 1 - t, t * t
    values = np.array([u * u * u, 4 + tt * (3 * t - 6), 4 + u * u * (3 * u - 6), tt * t]) / 6
    return first, values, np.array([-u * u, t * (3 * t - 4), u * (4 - 3 * u), tt]) / 2


def kernel(d1: np.ndarray, d2: np.ndarray) -> np.ndarray:
    """phi(d1, d2) by Dion's eq. 14. A smooth window ends the oscillating double integral."""
    u = 0.35 * (np.arange(122) + 0.5)  # the nodes crowd near zero, and then lie 0.7 apart
    a = 2 * np.arcsinh(1e-3 * np.sinh(u))
    weights = 0.7e-3 * np.cosh(u) / np.cosh(a / 2) * np.exp(-((a / 46) ** 8))
    # a^2 b^2 W(a, b) in terms of the spherical Bessel functions j0 and j1 / a.
    j0 = np.sin(a) / a
    j1 = np.where(a < 0.02, 1 / 3 - a**2 / 30, (j0 - np.cos(a)) / a**2)
    j0, j1 = weights * a**2 * j0, weights * a**2 * j1
    products = 2 * (np.outer(j0, j1) + np.outer(j1, j0) - 3 * np.outer(j1, j1))
    nus = (a**2 / (-2 * np.expm1(-4 * np.pi / 9 * (a / d.reshape(-1, 1)) ** 2)) for d in (d1, d2))
    result = np.empty(d1.size)
    _double_sums(products, *nus, result)
    return 2 / np.pi**2 * result.reshape(d1.shape)


@bare_kernel
def _double_sums(weights: np.ndarray, nu: np.ndarray, other: np.ndarray, sums: np.ndarray) -> None:
    """For each point, the sum of weights[i, j] times Dion's T over the nodes i and j."""
    for point in range(len(sums)):
        total = 0.0
        for i in range(len(weights)):
            w, y = nu[point, i], other[point, i]
            for j in range(len(weights)):
                x, z = nu[point, j], other[point, j]
                straight, crossed = (w + y) * (x + z), (w + z) * (y + x)
                top = (w + x + y + z) * (straight + crossed)
                total += weights[i, j] * top / (2 * (w + x) * (y + z) * straight * crossed)
        sums[point] = total


@cache
def kernel_table() -> np.ndarray:
    """[n, a, b]: the Fourier transform of phi_ab at the wave number (n - 1) WAVE_STEP."""
    places = np.sort([*range(SPLINES - 2), 0.5, SPLINES - 3.5])
    qs = LEAST_Q * np.exp(LOG_STEP * places)
    ratios = np.exp(-LOG_STEP / 2 * np.arange(2 * places[-1] + 1))
    distances = np.exp(_LOG_DISTANCES)
    by_ratio = kernel(np.outer(distances, 0 * ratios + 1), np.outer(distances, ratios))
    radii = _REACH / _POINTS * np.arange(1, _POINTS)
    waves = WAVE_STEP * np.arange(1, int(_LARGEST_WAVE / WAVE_STEP))
    measure = 4 * np.pi * radii[0] * radii * fade(radii, _REACH, 0.3 * _REACH)
    table = np.empty((len(waves) + 2, SPLINES, SPLINES))
    for i, j in itertools.combinations_with_replacement(range(SPLINES), 2):
        where = (np.log(qs[j] * radii) - _LOG_DISTANCES[0]) / np.diff(_LOG_DISTANCES[:2])
        own = by_ratio[:, [round(2 * (places[j] - places[i]))]]
        values = (qs[i] * qs[j]) ** 1.5 * measure * interpolate(own, where, 8)[:, 0]
        sines = -np.fft.rfft(np.append(0, values), 2 * _POINTS).imag[1 : len(waves) + 1] / waves
        table[:, i, j] = table[:, j, i] = np.append([sines[0], values @ radii], sines)
    first, values, _ = spline_weights(places)
    at_places = np.zeros((SPLINES, SPLINES))
    np.put_along_axis(at_places, first[:, None] + np.arange(4), values.T, axis=1)
    inverse = np.linalg.inv(at_places)
    return inverse @ table @ inverse.T
