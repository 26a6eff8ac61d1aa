"""The exchange-correlation energy that the mesh misses, on each atom's radial and angular grid."""

from __future__ import annotations

import math

import numpy as np

from kspy.augmentation.sites import Sites
from kspy.grid.mesh import shares_of
from kspy.hamiltonian.density import Fields
from kspy.hamiltonian.functionals import Functional, with_gradients
from kspy.parallel.threads import map_threads, split_in_cache
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives


class SphereExchangeCorrelation:
    """The integral of e(soft + hard + core) - e(soft + filling + soft core) about some atoms.

    The mesh has the second term with the other sign. Both agree outside the sphere, so an error
    in the soft density's fit, or in the quadrature, nearly cancels.
    """

    name = "exchange_correlation"

    def __init__(self, sites: Sites, functional: Functional, atoms: int) -> None:
        self._sites, self._functional, self._atoms = sites, functional, atoms
        sphere = sites.sphere
        self._angular, self._radii = sphere.angular_grid, sphere.grid.radii
        self._fit = sphere.fit_on_grid.reshape(*sphere.fit_on_grid.shape[:2], -1)
        #: The radial functions that the on-site numbers multiply, as [harmonic, (true, on the
        #: mesh), n, (value and d/dr, radius)].
        self._on_site = np.stack([sphere.true_on_grid, sphere.soft_on_grid], axis=1)
        self._on_site = self._on_site.reshape(*self._on_site.shape[:3], -1)
        added = sphere.species.pseudo.core_density, sphere.free_atom.smooth_additions
        self._added = math.sqrt(4 * np.pi) * np.array([[f(self._radii).ravel()] for f in added])
        self._floor = sphere.fit_error
        #: The quadrature weights, negative for the mesh's density, as [angle, (true, on the mesh),
        #: atom, radius].
        self._weights = np.multiply.outer(
            self._angular.weights, np.outer([1, -1], sphere.grid.weights)
        )[:, :, None]

    def evaluate(self, density: Fields, potential: Fields) -> float:
        sites = self._sites
        on_site = sites.by_harmonic(density.on_site[:, sites.on_site])
        soft = sites.by_harmonic(density.projections[:, sites.soft])
        by_on_site, by_soft = np.zeros(on_site.shape), np.zeros(soft.shape)
        mine = shares_of(len(sites.atoms))[world().rank]

        def chunk(part: slice) -> float:
            atoms = slice(mine.start + part.start, mine.start + part.stop)
            energy, by_on_site[:, atoms], by_soft[:, atoms] = self._of_atoms(
                on_site[:, atoms], soft[:, atoms]
            )
            return energy

        count = mine.stop - mine.start
        energies = map_threads(chunk, split_in_cache(count, 2 * count * self._weights.size))
        potential.on_site[:, sites.on_site] += world().sum(by_on_site).reshape(len(on_site), -1)
        potential.projections[:, sites.soft] += world().sum(by_soft).reshape(len(soft), -1)
        return world().total(sum(energies))

    def _of_atoms(
        self, on_site: np.ndarray, soft: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy of some atoms, and its derivatives by their (spin, atom, harmonic, n)."""
        spins, atoms, harmonics, _ = soft.shape
        both = on_site.swapaxes(1, 2)[:, :, None] @ self._on_site
        both += (soft.swapaxes(1, 2) @ self._fit)[:, :, None]
        both[:, 0] += self._added / spins
        values, d_dr = (half.reshape(spins, harmonics, -1) for half in np.split(both, 2, axis=-1))
        weights = np.broadcast_to(self._weights, (len(self._weights), 2, atoms, len(self._radii)))
        energy, by_values, by_d_dr = self._on_points(values, d_dr, weights.ravel())
        shape = spins, harmonics, 2, atoms, -1
        by_both = np.concatenate([by_values.reshape(shape), by_d_dr.reshape(shape)], axis=-1)
        by_on_site = (by_both @ self._on_site.swapaxes(2, 3)).sum(axis=2)
        by_soft = by_both.sum(axis=2) @ self._fit.swapaxes(1, 2)
        return energy, by_on_site.swapaxes(1, 2), by_soft.swapaxes(1, 2)

    def _on_points(
        self, values: np.ndarray, d_dr: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy by quadrature, and its derivatives by the first two arguments.

        Those are the density's radial functions (spin, harmonic, ...), and their d/dr.
        """
        spins, (_, harmonics, tangents) = len(values), self._angular
        rho, by_fitted = _positive(harmonics @ values, np.resize(self._floor, values.shape[-1]))
        by_values = by_d_dr = np.zeros_like(values)
        if self._functional.uses_gradients:
            inverse_radii = np.resize(1 / self._radii, values.shape[-1])
            gradients = np.empty((spins, 3 * len(harmonics), values.shape[-1]))
            np.matmul(harmonics, d_dr, out=gradients[:, : len(harmonics)])
            np.matmul(tangents, values * inverse_radii, out=gradients[:, len(harmonics) :])
            gradients = gradients.reshape(spins, 3, -1)
            energies, by_rho, fluxes = with_gradients(self._functional, rho, gradients)
            flux = (fluxes * weights).reshape(spins, 3 * len(harmonics), -1)
            by_d_dr = harmonics.T @ flux[:, : len(harmonics)]
            by_values = tangents.T @ flux[:, len(harmonics) :] * inverse_radii
        else:
            energies, by_rho, _ = self._functional.evaluate(rho, rho[:0])
        by_values = by_values + harmonics.T @ (by_rho * by_fitted * weights).reshape(
            spins, len(harmonics), -1
        )
        return float(energies @ weights), by_values, by_d_dr

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        result = Derivatives.zero(self._atoms)
        result.energy = self.evaluate(density, potential)
        return result


def _positive(fitted: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n + sqrt(n^2 + 4 floor^2)) / 2 and its derivative, each as (spin, point).

    A GGA is singular where a density with a gradient falls to zero, as only a fitted one can.
    """
    root = np.sqrt(fitted * fitted + 4 * floor * floor)
    rho = 0.5 * (fitted + root)
    return rho.reshape(len(rho), -1), (rho / root).reshape(len(rho), -1)
