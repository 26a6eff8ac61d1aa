"""The exchange-correlation energy on the mesh, with spectral gradients."""

import numpy as np

from kspy.grid.mesh import Mesh, stack
from kspy.grid.slopes import slope, slope_across
from kspy.hamiltonian.functionals import Functional
from kspy.parallel.threads import map_threads, split_in_cache
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives


class ExchangeCorrelation:
    def __init__(self, mesh: Mesh, functional: Functional, atoms: int) -> None:
        self._mesh, self._functional, self._atoms = mesh, functional, atoms
        self._to_steps = np.linalg.inv(mesh.steps)

    def evaluate(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        energy, potential, _ = self._on_mesh(density, with_strain=False)
        return energy, potential

    def derivatives(self, density: np.ndarray) -> tuple[np.ndarray, Derivatives]:
        energy, potential, moments = self._on_mesh(density, with_strain=True)
        result = Derivatives.zero(self._atoms)
        result.energy = energy
        result.strain += energy * np.eye(3) - self._mesh.steps.T @ moments @ self._to_steps.T
        return potential, result

    def _on_mesh(
        self, density: np.ndarray, with_strain: bool
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, the potential, and the integrals of flux_a slope_b along the mesh's axes.

        The flux is the derivative of the energy density by the density's slopes.
        """
        mesh, gradients = self._mesh, self._functional.uses_gradients
        values = [mesh.backward(channel) for channel in density]
        potential = np.empty((len(values), *values[0].shape))
        across = [slope_across(mesh, channel) for channel in values] if gradients else []
        metric = self._to_steps.T @ self._to_steps

        def chunk(planes: slice) -> np.ndarray:
            rho = np.stack([channel[planes] for channel in values])
            flat, result = rho.reshape(len(rho), -1), np.zeros(10)
            if not gradients:
                result[0], by_density, _ = self._functional.evaluate(flat, flat[:0])
                potential[:, planes] = by_density.reshape(rho.shape)
                return result
            slopes = np.array(
                [[a[planes], slope(r, 1), slope(r, 2)] for a, r in zip(across, rho, strict=True)]
            ).reshape(len(rho), 3, -1)
            raised = metric @ slopes
            spins = [(0, 0)] if len(rho) == 1 else [(0, 0), (0, 1), (1, 1)]
            sigma = np.array([np.einsum("ap,ap->p", raised[s], slopes[t]) for s, t in spins])
            result[0], by_density, by_sigma = self._functional.evaluate(flat, sigma)
            for spin, own in enumerate(raised):
                flux = 2 * by_sigma[2 * spin] * own
                if len(rho) == 2:
                    flux += by_sigma[1] * raised[1 - spin]
                if with_strain:
                    result[1:] += (flux @ slopes[spin].T).ravel()
                x, y, z = flux.reshape(3, *rho.shape[1:])
                across[spin][planes] = x
                potential[spin, planes] = (
                    by_density[spin].reshape(x.shape) - slope(y, 1) - slope(z, 2)
                )
            return result

        chunks = split_in_cache(len(values[0]), values[0].size)
        sums = sum(map_threads(chunk, chunks), np.zeros(10))
        sums = mesh.voxel * world().sum(sums)
        for spin, flux in enumerate(across):
            potential[spin] -= slope_across(mesh, flux)
        return float(sums[0]), stack([mesh.forward(v) for v in potential]), sums[1:].reshape(3, 3)
