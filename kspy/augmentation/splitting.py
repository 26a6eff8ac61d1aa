"""Which Gaussians a mesh can hold, and so which primitives are soft and which hard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kspy.system.gaussians import used_exponents
from kspy.system.species import Shell, Species

#: The degrees of the polynomials before the compensation charge's and the projectors' Gaussians.
COMPENSATION_DEGREE, PROJECTOR_DEGREE = 6, 8
# The cutoff over the largest exponent of a soft primitive, and of an ion that needs no help.
_SOFT, _ION = 35.5, 22.0
# The powers of r in d and f orbitals put more of their products beyond the edge of the mesh.
_PER_D_ELECTRON, _PER_F_ELECTRON, _MOST_SOFT = 1.54, 3.0, 62.0
#: A softer primitive reaches too far to be kept in a sphere, whatever the cutoff.
_ALWAYS_SOFT = 2.7
#: Primitives whose exponents are closer than this ratio may nearly cancel, and are not parted.
_TWINS = 1.25


@dataclass(frozen=True)
class Splitting:
    """The rule that parts soft primitives from hard ones at one cutoff.

    A Gaussian of exponent a has the transform exp(-cutoff / 2a) at the edge of the mesh.
    """

    #: The mesh's cutoff, G^2 / 2, in hartree.
    cutoff: float

    @property
    def sharpest_ion(self) -> float:
        """The largest exponent of an ion's charge that goes on the mesh as it is."""
        return self.cutoff / _ION

    def sharpest_held(self, species: Species) -> float:
        """The largest exponent of a primitive whose products the mesh holds well."""
        d, f = (*species.pseudo.electrons, 0, 0, 0)[2:4]
        return self.cutoff / min(_SOFT + _PER_D_ELECTRON * d + _PER_F_ELECTRON * f, _MOST_SOFT)

    def sharpest_soft(self, species: Species) -> float:
        """The largest exponent of a primitive that stays on the mesh. There is always one."""
        exponents, limit = _exponents(species), max(self.sharpest_held(species), _ALWAYS_SOFT)
        soft = max(1, int(np.sum(exponents <= limit)))
        if 1 < soft < len(exponents) and exponents[soft] < _TWINS * exponents[soft - 1]:
            soft -= 1
        return float(exponents[soft - 1])

    def hard_exponents(self, species: Species) -> list[float]:
        """The exponents of the primitives that are kept off the mesh, in rising order."""
        exponents = _exponents(species)
        return exponents[exponents > self.sharpest_soft(species)].tolist()

    def weighted(self, species: Species, soft: float, hard: float) -> tuple[Shell, ...]:
        """A species' shells, with the soft and the hard primitives multiplied by these numbers."""
        result, limit = [], self.sharpest_soft(species)
        for shell in species.shells:
            weights = np.where(np.array(shell.exponents) > limit, hard, soft)
            coefficients = tuple((weights * shell.coefficients).tolist())
            result.append(Shell(shell.l, shell.exponents, coefficients))
        return tuple(result)


def _exponents(species: Species) -> np.ndarray:
    return np.array(used_exponents(species.shells))
