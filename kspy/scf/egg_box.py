"""The egg-box effect: the force with which a mesh pulls on a free atom.

A mesh of step h makes the atom's energy ripple as a cos(2 pi x / h). To find a, the atom is put on
a mesh along z alone, and integrated exactly over the distance from that axis.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from kspy.augmentation.free_atom import free_atom
from kspy.augmentation.radial import gauss_legendre
from kspy.augmentation.splitting import Splitting
from kspy.grid.spectral_derivatives import derivative_in_slab
from kspy.hamiltonian.functionals import Functional, create_functional
from kspy.system.atom import atomic_density
from kspy.system.interpolation import interpolate
from kspy.system.species import Species

_POINTS, _STEP = 1023, 0.012
_RADII = _STEP * np.arange(1, _POINTS + 1)
_WAVES = np.pi * np.arange(1, _POINTS + 1) / (_STEP * (_POINTS + 1))
_TAPER = np.exp(-((_RADII / 4.5) ** 4))
_REACH = 8.0  # bohr, where the tapered density has ended
#: The mesh steps that are tried, over the cutoff's own. Several are needed: the ripple changes sign
#: at some steps, but not at the same ones for a bonded atom.
_NEARBY_STEPS = 1.0, 0.95, 0.9


def egg_box_forces(
    species: Species, xc: str, cutoff: float, splitting: Splitting | None
) -> Iterator[float]:
    """The largest force on a free atom along an axis, for each of a few steps near the mesh's.

    The atom has an atomic grid if there is a splitting.
    """
    steps = (fraction * np.pi / math.sqrt(2 * cutoff) for fraction in _NEARBY_STEPS)
    return (_force(species, xc, step, splitting) for step in steps)


@cache
def _force(species: Species, xc: str, step: float, splitting: Splitting | None) -> float:
    """The largest egg-box force, 2 pi |a| / h, on a mesh of step h."""
    density, charge = _on_the_mesh(species, splitting)
    ripple = _exchange_correlation_ripple(density, _functional(xc), step)
    ripple += _hartree_ripple(charge, step)
    if splitting:
        on_grid = 2 * _by_projections(species, xc, splitting) @ np.sinc(2 * _RADII / step)
        ripple = max(abs(ripple), abs(ripple + on_grid))  # in a bonded atom they may not cancel
    return float(2 * np.pi / step * abs(ripple))


class _Curve(NamedTuple):
    """A function's values at step, 2 step, 3 step and so on, joined by cubics."""

    step: float
    values: np.ndarray

    def __call__(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        found = interpolate(self.values.reshape(-1, 1), x.ravel() / self.step - 1, 4, derivative)
        return found.reshape(x.shape) / self.step**derivative


_functional = cache(create_functional)


@cache
def _on_the_mesh(species: Species, splitting: Splitting | None) -> tuple[_Curve, _Curve]:
    """The density that the functional sees, and the Fourier transform of the total charge."""
    if splitting is None:
        density = atomic_density(species, _RADII)
        charge = density - species.pseudo.ion_charge(_RADII)
        density = density + species.pseudo.core_density(_RADII)[0]
    else:
        atom = free_atom(species, splitting)
        soft = atom.soft_density(_RADII)[0]
        density = soft + atom.smooth_additions(_RADII)[0]
        charge = soft + atom.compensation_charge(_RADII)
        if not atom.sharp_ion:
            charge -= species.pseudo.ion_charge(_RADII)
    sines = -np.fft.rfft(np.append(0, charge * _RADII * _TAPER), 2 * _POINTS + 2)[1:-1].imag
    return _Curve(_STEP, density * _TAPER), _Curve(_WAVES[0], 4 * np.pi * _STEP * sines / _WAVES)


@cache
def _by_projections(species: Species, xc: str, splitting: Splitting) -> np.ndarray:
    """The sum over k of dE/dp_k times the terms of the radial quadrature of projection p_k.

    The atomic grid reads the soft density's projections from the mesh, so they ripple too: by
    twice the Fourier transform of this function at G = 2 pi / h.
    """
    atom, functional = free_atom(species, splitting), _functional(xc)
    grid, radii = atom.grid, atom.grid.radii
    fits, soft = atom.fit_functions(0, radii), atom.soft_density(radii)
    missed = atom.sharp_charge - atom.compensation_charge(radii)
    by_projections = grid.coulomb(0, missed, fits[:, 0])
    true = soft + atom.hard_density(radii) + species.pseudo.core_density(radii)
    for sign, (rho, slope) in (1, true), (-1, soft + atom.smooth_additions(radii)):
        sigma = slope[None][: functional.uses_gradients] ** 2
        _, by_rho, by_sigma = functional.evaluate(rho[None], sigma)
        changes = by_rho[0] * fits[:, 0] + 2 * by_sigma.sum(axis=0) * slope * fits[:, 1]
        by_projections += sign * changes @ (grid.weights * (radii < atom.radius))
    terms = _STEP * _RADII**2 * atom.soft_density(_RADII)[0] * atom.projectors(0, _RADII)
    return 4 * np.pi * by_projections @ terms


def _exchange_correlation_ripple(density: _Curve, functional: Functional, step: float) -> float:
    """The ripple of E_xc: half its change from an atom between two planes to one on a plane."""
    nodes, weights = gauss_legendre(40)
    across, areas = _REACH * nodes**2, 4 * np.pi * _REACH**2 * nodes**3 * weights
    half = math.ceil(_REACH / step)
    heights = step * (np.arange(-half, half) + np.array([[0.0], [0.5]]))
    radii = np.hypot(heights[:, None], across[:, None])
    rho = density(radii)
    sigma = (
        derivative_in_slab(rho, 2) ** 2 / step**2
        + (density(radii, 1) * across[:, None] / radii) ** 2
    )
    sigma = sigma.reshape(1, -1)[: functional.uses_gradients]
    energies = functional.evaluate(rho.reshape(1, -1), sigma)[0].reshape(rho.shape)
    on, between = step * energies.sum(axis=2) @ areas
    return (on - between) / 2


def _hartree_ripple(charge: _Curve, step: float) -> float:
    """The Hartree energy's ripple: each wave times its alias, 2 pi / h further along z."""
    edge, (nodes, weights) = np.pi / step, gauss_legendre(24)
    along, across = edge * (2 * nodes[:, None] - 1), 1.2 * edge * nodes
    waves, aliases = np.hypot(along, across), np.hypot(along - 2 * edge, across)
    products = charge(waves) * charge(np.minimum(aliases, _WAVES[-1])) / waves**2
    return 2 / np.pi * (2 * edge * weights) @ products @ (1.2 * edge * weights * across)
