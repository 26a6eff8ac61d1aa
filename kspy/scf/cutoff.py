"""The force with which a mesh pulls on an atom, and the cutoff that makes it small.

A mesh of step h sums an energy density e(r) about an atom at x to its integral plus a ripple
2 e(K) cos(Kx), where e(K) is its Fourier transform at K = 2 pi / h. The exchange-correlation
energy is far less smooth than the density, so it sets the cutoff.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.fft

from kspy.hamiltonian.functionals import create_functional
from kspy.system.atom import atomic_density
from kspy.system.species import Species

#: In hartree/bohr.
ALLOWED_ERROR = 1e-3
_MARGIN = 2.5  # bonded atoms, and errors in the density's gradient, add to the free atom's ripple
_LEAST = 75.0  # hartree
_POINTS, _STEP = 2047, 0.006
_RADII = _STEP * np.arange(1, _POINTS + 1)
_WAVES = np.pi * np.arange(1, _POINTS + 1) / (_STEP * (_POINTS + 1))
_CUTOFFS = _WAVES**2 / 8


class Ripple:
    def __init__(self, species: Sequence[Species], xc: str) -> None:
        forces = np.max([_forces(own, xc) for own in species], axis=0)
        self._envelope = np.maximum.accumulate(forces[::-1])[::-1]
        # The mesh must also hold the sharpest product, which free atoms may not use.
        self._sharpest = max(max(shell.exponents) for own in species for shell in own.shells)

    def force_error(self, cutoff: float) -> float:
        """A typical value, for a cutoff in hartree."""
        unresolved = 0.1 * np.exp(-cutoff / (2 * self._sharpest))
        return float(max(np.interp(cutoff, _CUTOFFS, self._envelope), unresolved))

    def advised_cutoff(self) -> float:
        cutoff = _LEAST
        while _MARGIN * self.force_error(cutoff) > ALLOWED_ERROR and cutoff < _CUTOFFS[-1]:
            cutoff += 25
        return cutoff


@cache
def _forces(species: Species, xc: str) -> np.ndarray:
    """2 K e(K) at each of the waves."""
    functional, density = create_functional(xc), atomic_density(species, _RADII)
    sigma = np.gradient(density, _STEP, edge_order=2)[None] ** 2
    _, by_density, by_sigma = functional.evaluate(density[None], sigma[: functional.uses_gradients])
    # Functionals give their energy only as a sum, so e(r) is built up from its slope.
    slope = by_density[0] * np.gradient(density, _STEP, edge_order=2)
    if functional.uses_gradients:
        slope += by_sigma[0] * np.gradient(sigma[0], _STEP, edge_order=2)
    energy = _STEP * (np.cumsum(slope) - slope / 2)
    tapered = (energy - energy[-1]) * np.exp(-((_RADII / 5) ** 4))
    # Waves of the density beyond K / 2 are aliased, which counts where 1s is a valence shell.
    aliased = np.interp(_WAVES / 2, _WAVES, _transform(density) / _WAVES)
    return np.maximum(2 * _transform(tapered), 1.5 * aliased)


def _transform(values: np.ndarray) -> np.ndarray:
    """K |f(K)| of a spherical function."""
    return 2 * np.pi * _STEP * np.abs(scipy.fft.dst(values * _RADII, type=1))
