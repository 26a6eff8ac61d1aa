"""Pseudo-waves with the least kinetic energy beyond a wave number.

Inside the core radius each is a sum of Bessel functions j_l(q r). There it takes on the
all-electron wave's value and first three derivatives, and the waves of one l keep their overlaps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import spherical_jn

from kspy.augmentation.radial import gauss_legendre
from kspy.oncv.log_grid import RADII, derivative, running_integral
from kspy.oncv.radial_equation import Wave

_BESSELS = 8
#: The residual kinetic energy is summed over this range of wave numbers, in 1 / bohr.
_WAVE_RANGE = 25.0
#: In bohr. A wave need not decay, so its transform is of its product with exp(-(d / _TAPER)^4) at a
#: distance d outside the core.
_TAPER = 2.5
#: In bohr: how far beyond the core an all-electron wave must be known.
TAIL = 2.2 * _TAPER


class PseudoWave(NamedTuple):
    """A pseudo-wave R on the logarithmic grid, with dR/dr and the kinetic energy's T R."""

    energy: float
    values: np.ndarray
    slopes: np.ndarray
    kinetic: np.ndarray


def pseudo_waves(
    waves: Sequence[Wave], potential: np.ndarray, radius: float, wave_number: float
) -> list[PseudoWave]:
    """The pseudo-waves of one l's all-electron waves. Raises ArithmeticError if there are none.

    The core ends at the grid's first point beyond `radius`.
    """
    l, edge = waves[0].l, int(np.searchsorted(RADII, radius))
    radius, (nodes, weights) = RADII[edge], gauss_legendre(96)
    q = np.pi / 2 * (np.arange(_BESSELS) + 1 + l / 2) / radius
    inner, outer = radius * nodes, radius + TAIL * nodes
    roots = np.sqrt(radius * weights) * inner
    orthonormal, triangle = np.linalg.qr(roots[:, None] * spherical_jn(l, np.outer(inner, q)))
    to_bessels = np.linalg.inv(triangle)

    # Since T j = (q^2 / 2) j, the second and third derivatives are matched through T R.
    at_edge = np.array([spherical_jn(l, q * radius), q * spherical_jn(l, q * radius, True)])
    conditions = np.vstack([at_edge, q**2 / 2 * at_edge]) @ to_bessels
    beyond = wave_number + _WAVE_RANGE * nodes
    scale = (np.sqrt(_WAVE_RANGE * weights / np.pi) * beyond**2)[:, None]
    from_inside = scale * spherical_jn(l, np.outer(beyond, inner)) @ (roots[:, None] * orthonormal)
    taper = TAIL * weights * outer**2 * np.exp(-(((outer - radius) / _TAPER) ** 4))
    from_outside = scale * spherical_jn(l, np.outer(beyond, outer)) * taper
    on_grid = [spherical_jn(l, np.outer(RADII[:edge], q), slope) for slope in (False, True)]

    found, result = list[np.ndarray](), []
    for wave in waves:
        kinetic = (wave.energy - potential) * wave.values
        wanted = [own[edge] for own in (wave.values, wave.slopes, kinetic, derivative(kinetic))]
        wanted += [_overlap(earlier, wave, edge) for earlier in waves[: len(found)]]
        tail = from_outside @ CubicSpline(RADII, wave.values)(outer)
        norm = running_integral(wave.squares)[edge]
        both = _softest(from_inside, tail, np.vstack([conditions, *found]), wanted, norm)
        # One of the two may have a node too many, and a ghost state below it.
        found.append(min(both, key=lambda x: np.count_nonzero(np.diff(orthonormal @ x < 0))))
        c = to_bessels @ found[-1]
        inside = on_grid[0] @ c, on_grid[1] @ (q * c), on_grid[0] @ (q**2 / 2 * c)
        outside = wave.values[edge:], wave.slopes[edge:], kinetic[edge:]
        result.append(PseudoWave(wave.energy, *np.hstack([inside, outside])))
    return result


def _overlap(a: Wave, b: Wave, edge: int) -> float:
    """Two waves' overlap in the core, by their Wronskian: this keeps the projectors Hermitian."""
    wronskian = a.slopes[edge] * b.values[edge] - a.values[edge] * b.slopes[edge]
    return RADII[edge] ** 2 * wronskian / (2 * (b.energy - a.energy))


def _softest(
    matrix: np.ndarray, offset: np.ndarray, rows: np.ndarray, wanted: list[float], norm: float
) -> list[np.ndarray]:
    """The x with the least |matrix x + offset|, for which rows x = wanted and x . x = norm.

    After it comes its mirror image along the direction that costs least, which is nearly as soft.
    """
    fixed, free = np.linalg.lstsq(rows, wanted)[0], null_space(rows)
    if (left := norm - fixed @ fixed) <= 0:
        raise ArithmeticError("no smooth wave within the core radius has the right norm")
    directions, sizes, axes = np.linalg.svd(matrix @ free, full_matrices=False)
    pulls = -sizes * (directions.T @ (matrix @ fixed + offset))
    gaps, length = sizes**2 - sizes[-1] ** 2, math.sqrt(left)

    def excess(log_shift: float) -> float:
        return math.hypot(*(pulls / (gaps + math.exp(log_shift)))) - length

    bounds = np.log([abs(pulls[-1]) / length / 2, 2 * math.hypot(*pulls) / length])
    best = pulls / (gaps + math.exp(brentq(excess, *bounds)))
    return [fixed + free @ (axes.T @ own) for own in (best, np.append(best[:-1], -best[-1]))]
