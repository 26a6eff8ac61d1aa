"""The force error of atomic grids when a neighbour's core reaches into an atom's sphere.

The soft density's fit cannot follow a second core. The error is about proportional to the
integral of |hard density| times the neighbour's density squared. The constant was fitted to 30
dimers at 0.75 to 1.15 of their bond lengths, most of which it gives within a factor of 2.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from kspy.augmentation.free_atom import free_atom
from kspy.augmentation.splitting import Splitting
from kspy.system.atom import atomic_density
from kspy.system.neighbours import Pairs
from kspy.system.species import Species

#: Atoms further apart than this, in bohr, do not crowd each other.
RANGE = 4.0
_FORCE_PER_OVERLAP = 0.3
_STEP = 0.02
_RADII = _STEP * (np.arange(300) + 0.5)
_DISTANCES = np.linspace(0.5, RANGE, 36)


class Crowding(NamedTuple):
    """The pair of atoms whose crowding causes the largest force error, and that error."""

    force_error: float = 0.0
    atoms: tuple[int, int] = (0, 0)
    distance: float = 0.0


def crowding(
    symbols: tuple[str, ...],
    pairs: Pairs,
    species: Mapping[str, Species],
    splitting: Splitting,
) -> Crowding:
    """The most crowded of these pairs of distinct atoms."""
    present, kinds = np.unique(symbols, return_inverse=True)
    first, second, worst = kinds[pairs.first], kinds[pairs.second], Crowding()
    by_distance = np.argsort(pairs.distances)
    nearest = np.unique((first * len(present) + second)[by_distance], return_index=True)[1]
    for k in by_distance[nearest]:
        a, b = species[present[first[k]]], species[present[second[k]]]
        overlaps = _overlaps(a, b, splitting) + _overlaps(b, a, splitting) + 1e-30
        error = _FORCE_PER_OVERLAP * np.exp(
            np.interp(pairs.distances[k], _DISTANCES, np.log(overlaps))
        )
        atoms = int(pairs.first[k]), int(pairs.second[k])
        worst = max(worst, Crowding(float(error), atoms, float(pairs.distances[k])))
    return worst


@cache
def _overlaps(centre: Species, neighbour: Species, splitting: Splitting) -> np.ndarray:
    """The integral of |hard density| times a neighbour's density squared, at `_DISTANCES`.

    For spherical f and g at a distance R, it is 2 pi / R times the integral of f(r) r g(s) s dr ds
    over |R - r| < s < R + r.
    """
    hard = _envelope(free_atom(centre, splitting).hard_density(_RADII)[0])
    outside = _STEP * np.cumsum((_envelope(atomic_density(neighbour, _RADII)) ** 2 * _RADII)[::-1])
    near, far = (
        np.interp(np.abs(_DISTANCES[:, None] + sign * _RADII), _RADII, outside[::-1])
        for sign in (-1, 1)
    )
    return 2 * np.pi * _STEP / _DISTANCES * ((near - far) @ (hard * _RADII))


def _envelope(values: np.ndarray) -> np.ndarray:
    """The largest magnitude from each radius outwards."""
    return np.maximum.accumulate(np.abs(values)[::-1])[::-1]
