"""The neutral, spherical pseudo-atom, split into what a mesh holds and what is left over."""

from __future__ import annotations

import math
from functools import cache, cached_property

import numpy as np

from kspy.augmentation import radial
from kspy.augmentation.radial import RadialGrid
from kspy.augmentation.splitting import COMPENSATION_DEGREE, PROJECTOR_DEGREE, Splitting
from kspy.system.atom import shell_occupations
from kspy.system.radial_function import STEP, RadialFunction
from kspy.system.species import Species

# The cutoff over the largest exponent that the mesh holds well enough for each purpose.
_COMPENSATION, _PROJECTOR, _FILLING = 24.0, 17.0, 23.0
#: The projectors' exponent over the widest hard one. Sharper ones would not see the whole sphere.
_PROJECTOR_RATIO = 1.35
#: The exponent of the Gaussian that bounds the soft density's fit, over that of the projectors.
_ENVELOPE = 0.255
#: The filling's exponent times the hollow's radius squared, and the least that it may be.
_FILLING_SHAPE, _WIDEST_FILLING = 2.7, 2.7
_TAIL = 14.0  # the sphere ends where the widest hard Gaussian has fallen by this power of e
_CORE_SIZE = 0.02  # what the soft core's long waves count, beside those at the edge of the mesh
_HELD_CORE = 1e-4  # electrons: the most that a core's transform may be beyond the mesh's edge
_SHALLOW = 0.05  # of the soft density's peak; such a hollow needs no filling


class FreeAtom:
    """A free atom's soft and hard densities, and the sizes of its sphere and its Gaussians.

    Densities are arrays [(value, d/dr), radius]. Electrons count as positive charge.
    """

    def __init__(self, species: Species, splitting: Splitting) -> None:
        self.species, self.splitting = species, splitting
        self.hard_exponents = splitting.hard_exponents(species)
        #: Whether the ion's Gaussian charge is too sharp for the mesh, and needs compensation.
        self.sharp_ion = species.pseudo.ion_exponent > splitting.sharpest_ion
        self.filling_height, self.filling_exponent = self._filling()
        sharp = self.hard_exponents + [species.pseudo.ion_exponent] * self.sharp_ion
        #: The exponent of the widest Gaussian by which the true density differs from the mesh's.
        self.widest = min(
            self.hard_exponents + [self.filling_exponent] * bool(self.filling_height),
            default=self.filling_exponent,
        )
        #: The radius of the sphere, beyond which the true density and the mesh's agree.
        self.radius = math.sqrt(_TAIL / self.widest)
        self.compensation_exponent = min([splitting.cutoff / _COMPENSATION, *sharp])
        self.projector_exponent = min(splitting.cutoff / _PROJECTOR, _PROJECTOR_RATIO * self.widest)
        #: A radial grid that holds the hard density, a sharp ion and their compensation charge to
        #: full precision.
        self.grid = RadialGrid(math.sqrt(40 / min(self.widest, self.compensation_exponent)), 96)

    def _density(self, hard: float, radii: np.ndarray) -> np.ndarray:
        """The atom's density with its hard primitives multiplied by `hard`."""
        values = radial.contracted(self.splitting.weighted(self.species, 1, hard), radii)
        mixed = np.tensordot(shell_occupations(self.species), values, 1)
        return radial.product(values, mixed).sum(axis=0) / (4 * np.pi)

    def soft_density(self, radii: np.ndarray) -> np.ndarray:
        """The density of the soft primitives alone."""
        return self._density(0, radii)

    def hard_density(self, radii: np.ndarray) -> np.ndarray:
        """The true density less the soft one."""
        return self._density(1, radii) - self._density(0, radii)

    def _filling(self) -> tuple[float, float]:
        """Height and exponent of a Gaussian that turns the soft density's hollow into a peak."""
        radii = np.linspace(0.01, 2, 200)
        soft = self.soft_density(radii)[0]
        depth = float(soft.max() - soft[0])
        exponent = min(_FILLING_SHAPE / radii[soft.argmax()] ** 2, self.splitting.cutoff / _FILLING)
        return 2 * depth * (depth > _SHALLOW * soft.max()), max(float(exponent), _WIDEST_FILLING)

    def filling(self, radii: np.ndarray) -> np.ndarray:
        """The Gaussian that fills the soft density's hollow, for exchange and correlation."""
        return self.filling_height * radial.primitives(0, self.filling_exponent, radii)

    @cached_property
    def soft_core(self) -> RadialFunction | None:
        """The true core density outside the sphere, and within it the smoothest small one.

        A core that the mesh holds stays whole: a hollow in it would only add ripple.
        """
        if (core := self.species.pseudo.core) is None:
            return None
        beyond = math.sqrt(2 * self.splitting.cutoff) * np.linspace(1, 1.5, 8)
        transform = 4 * np.pi * core.integrals(np.sinc(np.outer(beyond, core.radii) / np.pi))
        if np.abs(transform).max() < _HELD_CORE:
            return core
        inside = int(self.radius / STEP)
        values = np.pad(core.values, (0, max(0, 2 * inside - len(core.values))))
        values[:inside], points = 0, np.arange(len(values))
        waves = np.pi * points[1:] / (STEP * len(values) * math.sqrt(2 * self.splitting.cutoff))
        weights = _CORE_SIZE + waves**4 / (1 + (waves / 2) ** 2)
        sines = (
            weights[:, None] * np.sin(np.pi / len(values) * np.outer(points[1:], points)) * points
        )
        q, r = np.linalg.qr(sines[:, 1:inside])
        values[1:inside] = -np.linalg.solve(r, q.T @ (sines @ values))
        values[0] = (4 * values[1] - values[2]) / 3
        return RadialFunction.of(values)

    def smooth_additions(self, radii: np.ndarray) -> np.ndarray:
        """What exchange and correlation see on the mesh beside the soft density."""
        return self.filling(radii) + (self.soft_core(radii) if self.soft_core else 0)

    def projectors(self, l: int, radii: np.ndarray) -> np.ndarray:
        """r^(l + 2k) exp(-a r^2) as [k, radius], on which the soft density is projected."""
        powers = np.arange(l, PROJECTOR_DEGREE + 1, 2)
        return radial.primitives(powers, self.projector_exponent, radii)[:, 0]

    def fit_functions(self, l: int, radii: np.ndarray) -> np.ndarray:
        """[k, (value, d/dr), radius]: functions whose overlap is 1 with projector k, and else 0."""
        powers, exponent = np.arange(l, PROJECTOR_DEGREE + 1, 2), self.projector_exponent
        inverse = radial.inverse_overlaps(powers, (1 + _ENVELOPE) * exponent)
        return np.tensordot(inverse, radial.primitives(powers, _ENVELOPE * exponent, radii), 1)

    def compensate(self, l: int, charges: np.ndarray) -> np.ndarray:
        """For charges f(r) Y_lm on `grid`, the coefficients of r^(l + 2k) exp(-a r^2) that give
        the same moments of r^(l + 2k)."""
        powers = np.arange(l, COMPENSATION_DEGREE + 1, 2)
        moments = charges @ (self.grid.weights * self.grid.radii ** powers[:, None]).T
        return moments @ radial.inverse_overlaps(powers, self.compensation_exponent)

    def compensation_primitives(self, l: int, radii: np.ndarray) -> np.ndarray:
        """r^(l + 2k) exp(-a r^2) as [k, radius]: what the coefficients of `compensate` multiply."""
        powers = np.arange(l, COMPENSATION_DEGREE + 1, 2)
        return radial.primitives(powers, self.compensation_exponent, radii)[:, 0]

    @cached_property
    def sharp_charge(self) -> np.ndarray:
        """The charge h on `grid`: the hard density, less the ion's charge if that is sharp."""
        ion = self.species.pseudo.ion_charge(self.grid.radii)
        return self.hard_density(self.grid.radii)[0] - self.sharp_ion * ion

    def compensation_charge(self, radii: np.ndarray) -> np.ndarray:
        """The charge c that stands for `sharp_charge` on the mesh, with the same low moments."""
        return self.compensate(0, self.sharp_charge) @ self.compensation_primitives(0, radii)


@cache
def free_atom(species: Species, splitting: Splitting) -> FreeAtom:
    return FreeAtom(species, splitting)
