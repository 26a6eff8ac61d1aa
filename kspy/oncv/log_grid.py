"""The all-electron atom's grid, r = exp(x) at equal steps in x, and the potentials of a density."""

from __future__ import annotations

import math

import numpy as np

from kspy.hamiltonian.functionals import Functional

STEP = 0.01
RADII = np.exp(np.arange(math.log(1e-7), math.log(70.0), STEP))
#: The integral of f(r) r^2 dr is WEIGHTS @ f, if f vanishes at both ends.
WEIGHTS = STEP * RADII**3
_SLOPE = np.array([1, -9, 45, 0, -45, 9, -1]) / 60
_MIDPOINT = np.array([3, -25, 150, 150, -25, 3]) / 256
_INTERVAL = np.array([11, -93, 802, 802, -93, 11]) / 1440
#: In bohr^-3. A GGA's potential can grow without bound in a tail, so it fades out below this.
_THIN = 1e-9
#: In bohr, about a nucleus's size. Within it, differences make a GGA's potential mere noise.
_NUCLEUS = 1e-4


def _continued(values: np.ndarray, points: int) -> np.ndarray:
    return np.pad(values, points, "reflect", reflect_type="odd")


def derivative(values: np.ndarray) -> np.ndarray:
    """df/dr, by differences of sixth order."""
    return np.convolve(_continued(values, 3), _SLOPE, "valid") / (STEP * RADII)


def at_midpoints(values: np.ndarray) -> np.ndarray:
    """f halfway in x between each two points."""
    return np.convolve(_continued(values, 2), _MIDPOINT, "valid")


def running_integral(values: np.ndarray) -> np.ndarray:
    """The integral of f(r) r^2 dr from the nucleus to each point."""
    return np.append(0, np.cumsum(np.convolve(_continued(WEIGHTS * values, 2), _INTERVAL, "valid")))


def hartree_potential(density: np.ndarray) -> np.ndarray:
    """V_H(r), the integral of 4 pi r'^2 n(r') / max(r, r') dr'."""
    outer = running_integral(density / RADII)
    return 4 * np.pi * (running_integral(density) / RADII + outer[-1] - outer)


def exchange_correlation(functional: Functional, density: np.ndarray) -> tuple[float, np.ndarray]:
    """E_xc and the potential de/dn - div(de/d grad n) of a density [(n, dn/dr), radius]."""
    rho, slope = density
    sigma = slope[None][: functional.uses_gradients] ** 2
    energies, by_rho, by_sigma = functional.evaluate(rho[None], sigma)
    flux = 2 * by_sigma.sum(axis=0) * slope * -np.expm1(-((RADII / _NUCLEUS) ** 4))
    potential = by_rho[0] - derivative(RADII**2 * flux) / RADII**2
    return 4 * np.pi * WEIGHTS @ energies, potential * rho / (rho + _THIN)
