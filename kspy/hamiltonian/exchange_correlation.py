"""The exchange-correlation energy on the mesh, with spectral gradients."""

import math
from collections.abc import Sequence

import numpy as np

from kspy.augmentation.sites import Sites
from kspy.grid.centred_functions import CentredFunctions
from kspy.grid.mesh import Mesh
from kspy.grid.spectral_derivatives import derivative_across_slabs, derivative_in_slab
from kspy.hamiltonian.density import Fields
from kspy.hamiltonian.functionals import Functional, with_gradients
from kspy.parallel.threads import map_threads, split_in_cache
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals

#: In bohr: a mesh point this near to a nucleus lies on it. Further out the density's own gradient
#: keeps a GGA from being stiff.
_ON_NUCLEUS = 0.005


class ExchangeCorrelation:
    """The integral of e(n, grad n) on the mesh, as a `DensityTerm`.

    n is the soft density plus any core densities, and a Gaussian filling at each nucleus with an
    atomic grid.

    A pseudo-atom's density has a hollow there, in which e(n) is far less smooth than n.
    """

    name = "exchange_correlation"

    def __init__(
        self, mesh: Mesh, functional: Functional, orbitals: Orbitals, sites: Sequence[Sites]
    ) -> None:
        self._mesh, self._functional, self._atoms = mesh, functional, len(orbitals.kinds)
        self._to_steps = np.linalg.inv(mesh.steps)
        self._fillings = [
            (own.filling, np.full((len(own.atoms), 1), own.sphere.free_atom.filling_height))
            for own in sites
            if own.sphere.free_atom.filling_height
        ]
        softened = {own.sphere.species: own.sphere.free_atom.soft_core for own in sites}
        positions, kinds = orbitals.structure.positions, orbitals.kinds
        nearest = np.rint(positions @ self._to_steps).astype(int)
        nearest = nearest[np.linalg.norm(positions - nearest @ mesh.steps, axis=1) < _ON_NUCLEUS]
        #: The mesh points that lie on a nucleus, as indices into the whole, flattened mesh.
        self._at_nuclei = np.ravel_multi_index(tuple(nearest.T), mesh.shape, mode="wrap")
        self._cores = [
            CentredFunctions(mesh, positions, np.flatnonzero(kinds == kind), core)
            for kind, species in enumerate(orbitals.species)
            if (core := softened.get(species, species.pseudo.core))
        ]
        self._filled = mesh.slab_of_zeros() if self._fillings or self._cores else None
        if self._filled is not None:
            for gaussians, heights in self._fillings:
                gaussians.add_to(self._filled, heights)
            for cores in self._cores:
                cores.add_to(self._filled)

    def evaluate(self, density: Fields, potential: Fields) -> float:
        return self._on_mesh(density.values, potential.values, with_strain=False)[0]

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        own = np.zeros(density.values.shape)
        energy, moments = self._on_mesh(density.values, own, with_strain=True)
        np.add(potential.values, own, out=potential.values)
        result = Derivatives.zero(self._atoms)
        for gaussians, heights in self._fillings:
            result += gaussians.derivatives(own.mean(axis=0), heights)
        for cores in self._cores:
            result += cores.derivatives(own.mean(axis=0))
        result.energy = energy
        result.strain += energy * np.eye(3) - self._mesh.steps.T @ moments @ self._to_steps.T
        return result

    def _on_mesh(
        self, values: np.ndarray, potential: np.ndarray, with_strain: bool
    ) -> tuple[float, np.ndarray]:
        """Add the potential. Return the energy, and the integrals of flux_a gradient_b.

        The gradient is along the mesh's axes, per step; the flux is de/d(gradient).
        """
        mesh, is_gga = self._mesh, self._functional.uses_gradients
        if self._filled is not None:
            values = values + self._filled / len(values)
        across = [derivative_across_slabs(mesh, channel) for channel in values] if is_gga else []
        metric = self._to_steps.T @ self._to_steps

        def chunk(planes: slice) -> np.ndarray:
            rho = np.ascontiguousarray(values[:, planes])
            flat, result = rho.reshape(len(rho), -1), np.zeros(10)
            if not is_gga:
                energies, by_density, _ = self._functional.evaluate(flat, flat[:0])
                potential[:, planes] += by_density.reshape(rho.shape)
                result[0] = energies.sum()
                return result
            gradients = np.empty((len(rho), 3, *rho.shape[1:]))
            for spin, (x, y, z) in enumerate(gradients):
                x[...] = across[spin][planes]
                derivative_in_slab(rho[spin], 1, y)
                derivative_in_slab(rho[spin], 2, z)
            gradients = gradients.reshape(len(rho), 3, -1)
            nuclei = self._at_nuclei - (mesh.slab.start + planes.start) * math.prod(mesh.shape[1:])
            nuclei = nuclei[(nuclei >= 0) & (nuclei < flat.shape[1])]
            energies, by_density, fluxes = with_gradients(
                self._functional, flat, gradients, metric, nuclei
            )
            result[0] = energies.sum()
            for spin, flux in enumerate(fluxes):
                if with_strain:
                    result[1:] += (flux @ gradients[spin].T).ravel()
                x, y, z = flux.reshape(3, *rho.shape[1:])
                across[spin][planes], own = x, by_density[spin].reshape(x.shape)
                own -= derivative_in_slab(y, 1, y)
                own -= derivative_in_slab(z, 2, z)
                potential[spin, planes] += own
            return result

        chunks = split_in_cache(len(values[0]), values[0].size)
        sums = sum(map_threads(chunk, chunks), np.zeros(10))
        sums = mesh.voxel * world().sum(sums)
        for spin, flux in enumerate(across):
            potential[spin] -= derivative_across_slabs(mesh, flux)
        return float(sums[0]), sums[1:].reshape(3, 3)
