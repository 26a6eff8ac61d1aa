"""Whether a pseudopotential, as it will be used, does what the all-electron atom does.

Its levels come from a matrix, which shares nothing with the way that it was made. In a sphere with
a hard wall they are the energies at which the logarithmic derivative at the wall has a pole, so
walls at several radii compare that function with the true atom's. A ghost is a level too many.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh
from scipy.optimize import brentq

from kspy.augmentation.radial import gauss_legendre
from kspy.oncv.generator import PseudoAtom, on_table
from kspy.oncv.log_grid import RADII, running_integral
from kspy.oncv.radial_equation import RadialEquation, count_nodes
from kspy.system.radial import local_potential
from kspy.system.species import Pseudopotential, TabulatedChannel

_FUNCTIONS, _POINTS = 70, 600
#: In bohr: the wall for the free atom's levels, and those for the phases, beyond the projectors.
_FAR_WALL, _NEAR_WALLS = 40.0, np.array([0.8, 1.5, 2.5])
#: In hartree: phases are compared up to this energy, and no ghost may lie below the second.
_BANDS, _GHOST_FREE, _HIGHEST = 1.0, 3.0, 30.0
Poles = dict[tuple[int, int], np.ndarray]


class Errors(NamedTuple):
    """A pseudopotential's largest differences from the all-electron atom."""

    #: Of a valence level, in hartree.
    level: float
    #: Of a valence orbital's charge within the core radius.
    norm: float
    #: Of a pole of the logarithmic derivative below `_BANDS`, in hartree.
    pole: float
    #: Of any pole below `_GHOST_FREE`, over the distance to the true atom's next.
    ghost: float

    def described(self) -> str:
        return (
            f"Levels are within {self.level:.0e} hartree of the all-electron atom's, and norms "
            f"within {self.norm:.0e}.\nThe poles of the logarithmic derivatives are within "
            f"{self.pole:.0e} hartree up to {_BANDS:g}, and no ghost state lies below "
            f"{_GHOST_FREE:g}."
        )


_LIMITS = Errors(level=3e-4, norm=1e-3, pole=0.03, ghost=0.3)
_FAULTS = (
    "a level is off by {:.1e} hartree",
    "an orbital's norm within the core is off by {:.1e}",
    "a pole of a logarithmic derivative is off by {:.2f} hartree",
    "it has a ghost state",
)


def fault(errors: Errors) -> str | None:
    """The gravest error that is over its limit, in words."""
    over = (
        text.format(e)
        for e, limit, text in zip(errors, _LIMITS, _FAULTS, strict=True)
        if not e <= limit
    )
    return next(reversed(list(over)), None)


@cache
def _polynomials() -> np.ndarray:
    """[(u, du/dt), point, n]: P_n+2 - P_n, which vanish at both ends of 0 < t < 1."""
    x = 2 * gauss_legendre(_POINTS)[0] - 1
    values = legendre.legvander(x, _FUNCTIONS + 1)
    slopes = 2 * (2 * np.arange(_FUNCTIONS) + 3) * values[:, 1:-1]
    return np.array([values[:, 2:] - values[:, :-2], slopes])


def _states(
    channel: TabulatedChannel, potential: CubicSpline, wall: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The levels within a wall, and the radii and each state's charge [radius, state] there."""
    (t, weights), (u, slopes) = gauss_legendre(_POINTS), _polynomials()
    stretch = np.arcsinh(wall / 1.5)
    r, dr = 1.5 * np.sinh(stretch * t), 1.5 * stretch * np.cosh(stretch * t)
    local = potential(np.maximum(r, 1e-3)) + channel.l * (channel.l + 1) / (2 * r**2)
    overlaps = np.array([own(r)[0] for own in channel.projectors]) * (weights * dr * r) @ u
    h = slopes.T * (weights / dr / 2) @ slopes + u.T * (weights * dr * local) @ u
    h += overlaps.T @ np.array(channel.coupling) @ overlaps
    levels, vectors = eigh(h, u.T * (weights * dr) @ u, subset_by_index=(0, 11))
    return levels, r, (weights * dr)[:, None] * (u @ vectors) ** 2


def true_poles(atom: PseudoAtom) -> Poles:
    """By l and the wall's point of the grid: the true atom's levels, up to the first high one."""
    found, core = {}, atom.choices.core
    first = max(channel.radius for channel in atom.choices.channels)
    for l, wall in product(range(len(atom.waves)), np.searchsorted(RADII, first + _NEAR_WALLS)):
        levels, nodes = [atom.waves[l][0].energy - 1], sum(k == l for _, k in core)
        while levels[-1] < _GHOST_FREE:
            wanted = atom.atom.equation, l, wall, nodes + len(levels)
            levels.append(brentq(_extra_phase, levels[-1], _HIGHEST, wanted, xtol=1e-5))
        found[l, wall] = np.array(levels[1:])
    return found


def _extra_phase(energy: float, equation: RadialEquation, l: int, wall: int, turns: int) -> float:
    """Pruefer's phase of the regular wave at a point of the grid, less so many times pi."""
    wave = equation.regular(l, energy, RADII[wall])
    nodes = count_nodes(wave.values[: wall + 1])
    return np.pi * (nodes - turns) + np.arctan2(wave.values[wall], wave.slopes[wall]) % np.pi


def errors_of(pseudo: Pseudopotential, atom: PseudoAtom, poles: Poles) -> Errors:
    """The errors in the reference configuration, over all l that have projectors."""
    screened = local_potential(pseudo, RADII) + atom.screening
    potential, worst = CubicSpline(RADII, screened), np.zeros(4)
    for channel, (radius, *_) in zip(pseudo.channels, atom.choices.channels, strict=True):
        assert isinstance(channel, TabulatedChannel)
        l, found = channel.l, [worst]
        if true := [atom.atom.waves[shell] for shell, _ in atom.choices.valence if shell[1] == l]:
            levels, radii, charges = _states(channel, potential, _FAR_WALL)
            for wave, level, own in zip(true, levels, charges.T, strict=False):
                inside = CubicSpline(radii, np.cumsum(own) - own / 2)(radius)
                norm = on_table(running_integral(wave.squares), np.array(radius))
                found.append(np.abs([level - wave.energy, inside - norm, 0, 0]))
        for (k, wall), true_levels in poles.items():
            if k == l:
                off = np.abs(
                    _states(channel, potential, RADII[wall])[0][: len(true_levels)] - true_levels
                )
                pole, apart = off[true_levels < _BANDS].max(initial=0), np.diff(true_levels)
                found.append(np.array([0, 0, pole, (off[:-1] / apart).max(initial=0)]))
        worst = np.max(found, axis=0)
    return Errors(*worst.tolist())
