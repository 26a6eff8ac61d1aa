"""The exchange-correlation energy that the mesh misses, on each atom's radial and angular grid."""

from __future__ import annotations

import math

import numpy as np

from kspy.augmentation.sites import Sites
from kspy.grid.mesh import shares_of, stack
from kspy.hamiltonian.density import Fields
from kspy.hamiltonian.functionals import Functional, with_gradients
from kspy.parallel.threads import map_threads, split_in_cache
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives


class SphereExchangeCorrelation:
    """The integral of e(soft + hard) - e(soft + filling) about the atoms of one species.

    The mesh has the second term with the other sign. Both agree outside the sphere, so an error
    in the soft density's fit, or in the quadrature, nearly cancels.
    """

    name = "exchange_correlation"

    def __init__(self, sites: Sites, functional: Functional, atoms: int) -> None:
        self._sites, self._functional, self._atoms = sites, functional, atoms
        sphere = sites.sphere
        self._angular, self._radii = sphere.angular_grid, sphere.grid.radii
        self._hard, self._soft = (
            table.reshape(*table.shape[:2], 2 * len(self._radii))
            for table in (sphere.hard_on_grid, sphere.soft_on_grid)
        )
        self._filling = math.sqrt(4 * np.pi) * sphere.free_atom.filling(self._radii).ravel()
        #: [angle, (true, on the mesh), atom, radius]
        self._weights = np.multiply.outer(
            self._angular.weights, np.outer([1, -1], sphere.grid.weights)
        )[:, :, None]

    def evaluate(self, density: Fields, potential: Fields) -> float:
        sites = self._sites
        hard = sites.by_harmonic(density.on_site[:, sites.hard])
        soft = sites.by_harmonic(density.projections[:, sites.soft])
        by_hard, by_soft = np.zeros(hard.shape), np.zeros(soft.shape)
        mine = shares_of(len(sites.atoms))[world().rank]

        def chunk(part: slice) -> float:
            atoms = slice(mine.start + part.start, mine.start + part.stop)
            energy, by_hard[:, atoms], by_soft[:, atoms] = self._some(
                hard[:, atoms], soft[:, atoms]
            )
            return energy

        count = mine.stop - mine.start
        energies = map_threads(chunk, split_in_cache(count, 2 * count * self._weights.size))
        potential.on_site[:, sites.hard] += world().sum(by_hard).reshape(len(hard), hard[0].size)
        potential.projections[:, sites.soft] += world().sum(by_soft).reshape(len(soft), -1)
        return world().total(sum(energies))

    def _some(self, hard: np.ndarray, soft: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy of some atoms, and its derivatives by their (spin, atom, harmonic, n)."""
        spins, atoms, harmonics, _ = soft.shape
        both = np.repeat((soft.swapaxes(1, 2) @ self._soft)[:, :, None], 2, axis=2)
        both[:, :, 0] += hard.swapaxes(1, 2) @ self._hard
        both[:, 0, 1] += self._filling / spins
        values, slopes = (half.reshape(spins, harmonics, -1) for half in np.split(both, 2, axis=-1))
        weights = np.broadcast_to(self._weights, (len(self._weights), 2, atoms, len(self._radii)))
        energy, by_values, by_slopes = self._on_points(values, slopes, weights.ravel())
        shape = spins, harmonics, 2, atoms, -1
        by_both = np.concatenate([by_values.reshape(shape), by_slopes.reshape(shape)], axis=-1)
        by_hard = by_both[:, :, 0] @ self._hard.swapaxes(1, 2)
        by_soft = by_both.sum(axis=2) @ self._soft.swapaxes(1, 2)
        return energy, by_hard.swapaxes(1, 2), by_soft.swapaxes(1, 2)

    def _on_points(
        self, values: np.ndarray, slopes: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """From radial values and slopes (spin, harmonic, ...): the energy, and its derivatives."""
        spins, (_, harmonics, tangents) = len(values), self._angular
        rho = (harmonics @ values).reshape(spins, -1)
        by_values = by_slopes = np.zeros_like(values)
        if self._functional.uses_gradients:
            inverse_radii = np.resize(1 / self._radii, values.shape[-1])
            gradients = np.empty((spins, 3 * len(harmonics), values.shape[-1]))
            np.matmul(harmonics, slopes, out=gradients[:, : len(harmonics)])
            np.matmul(tangents, values * inverse_radii, out=gradients[:, len(harmonics) :])
            gradients = gradients.reshape(spins, 3, -1)
            energies, by_rho, fluxes = with_gradients(self._functional, rho, gradients, gradients)
            flux = (stack(fluxes) * weights).reshape(spins, 3 * len(harmonics), -1)
            by_slopes = harmonics.T @ flux[:, : len(harmonics)]
            by_values = tangents.T @ flux[:, len(harmonics) :] * inverse_radii
        else:
            energies, by_rho, _ = self._functional.evaluate(rho, rho[:0])
        by_values = by_values + harmonics.T @ (by_rho * weights).reshape(spins, len(harmonics), -1)
        return float(energies @ weights), by_values, by_slopes

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        result = Derivatives.zero(self._atoms)
        result.energy = self.evaluate(density, potential)
        return result
