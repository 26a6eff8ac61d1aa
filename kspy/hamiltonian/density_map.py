"""The linear maps from P to the density and on to its fields, with their transposes.

With atomic grids, the mesh holds the soft density plus a compensation charge for each atom's hard
density. It then carries all the electrons' charge and multipoles, and the on-site part none.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kspy.augmentation.sites import Sites
from kspy.grid.mesh import Mesh
from kspy.grid.multigrid import Multigrid
from kspy.hamiltonian.density import Density, Fields
from kspy.hamiltonian.hubbard import Hubbard
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.spread import stacked
from kspy.parallel.threads import one_blas_thread
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.gaussians import used_exponents
from kspy.system.orbitals import Orbitals


class DensityMap:
    """P -> `Density` -> `Fields` at one geometry, and back from dE/d(fields) to dE/dP."""

    def __init__(
        self,
        orbitals: Orbitals,
        mesh: Mesh,
        grid: Multigrid,
        sites: Sequence[Sites],
        hubbard: Hubbard | None,
    ) -> None:
        self._orbitals, self._mesh, self._grid, self._sites = orbitals, mesh, grid, sites
        self._compensated = [own for own in sites if own.sphere.free_atom.hard_exponents]
        self._sizes = (sites[-1].on_site.stop, sites[-1].soft.stop) if sites else (0, 0)
        self._hubbard = hubbard
        if hubbard:
            self._sizes = hubbard.columns.stop, self._sizes[1]

    @property
    def sharpest_on_mesh(self) -> float:
        """The largest exponent of a primitive that is not kept on an atomic grid."""
        hard = {own.sphere.species: own.sphere.free_atom.hard_exponents for own in self._sites}
        return max(
            exponent
            for species in self._orbitals.species
            for exponent in used_exponents(species.shells)
            if exponent not in hard.get(species, ())
        )

    @one_blas_thread()
    def density(self, matrices: Sequence[BlockMatrix]) -> Density:
        """The density of each spin's P: its waves on the mesh, and its on-site numbers."""
        on_site, waves = np.zeros((len(matrices), self._sizes[0])), []
        for matrix, numbers in zip(matrices, on_site, strict=True):
            for own in self._sites:
                numbers[own.on_site] = own.on_site_map.of(matrix).ravel()
            if self._hubbard:
                self._hubbard.project(matrix, numbers)
            waves.append(self._grid.collocate(matrix))
            if self._compensated:
                values = self._mesh.slab_of_zeros()
                self._add_compensation(values, numbers)
                waves[-1] += self._mesh.forward(values)
        return Density(np.asarray(stacked(waves)), on_site)

    @one_blas_thread()
    def matrices(self, potential: Density) -> list[BlockMatrix]:
        """The transpose of `density`: each spin's matrix of a potential."""
        result = []
        for waves, on_site in zip(potential.waves, potential.on_site, strict=True):
            data = np.zeros(self._orbitals.pattern.stored)
            self._grid.integrate(waves, data)
            if self._compensated:
                on_site = on_site + self._compensation_integrals(self._mesh.backward(waves))
            for own in self._sites:
                own.on_site_map.add_matrix(own.by_atom(on_site[own.on_site]), data)
            if self._hubbard:
                self._hubbard.add_matrix(on_site, data)
            result.append(self._orbitals.symmetrised(data))
        return result

    def fields(self, density: Density) -> Fields:
        """The density with what the terms read: its soft values on the mesh, and projections."""
        values = np.asarray(stacked([self._mesh.backward(waves) for waves in density.waves]))
        projections = np.zeros((len(density), self._sizes[1]))
        for spin, soft in enumerate(values):
            self._add_compensation(soft, -density.on_site[spin])
            for own in self._sites:
                found = own.projectors.moments(soft) @ own.sphere.projectors.T
                projections[spin, own.soft] = found.ravel()
        return Fields(density.waves, density.on_site, values, projections)

    def potential(self, by_fields: Fields) -> Density:
        """The transpose of `fields`. It leaves the soft density's whole potential in `values`."""
        for spin, values in enumerate(by_fields.values):
            for own in self._sites:
                own.projectors.add_to(values, _projector_sums(own, by_fields.projections[spin]))
            by_fields.on_site[spin] -= self._compensation_integrals(values)
            by_fields.waves[spin] += self._mesh.forward(values)
        return Density(by_fields.waves, by_fields.on_site)

    def _add_compensation(self, values: np.ndarray, on_site: np.ndarray) -> None:
        for own in self._compensated:
            own.compensation.add_to(values, _compensation_charges(own, on_site))

    def _compensation_integrals(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `_add_compensation`."""
        result = np.zeros(self._sizes[0])
        for own in self._compensated:
            result[own.on_site] = (
                own.compensation.moments(values) @ own.sphere.compensation.T
            ).ravel()
        return result

    def derivatives(
        self, matrices: Sequence[BlockMatrix], fields: Fields, by_fields: Fields
    ) -> Derivatives:
        """What the fields' change with the geometry adds at fixed P. It uses up `by_fields`.

        A density that was summed from changes is not quite that of P. The energy returned mends
        that to first order, which makes the result independent of the SCF's path.
        """
        mesh, potential = self._mesh, self.potential(by_fields)
        result = Derivatives.zero(len(self._orbitals.structure))
        moved = Derivatives.zero(len(self._orbitals.structure))
        for spin, matrix in enumerate(matrices):
            result += self._grid.differentiate(matrix, potential.waves[spin])
            for own in self._sites:
                sums = _projector_sums(own, by_fields.projections[spin])
                part = own.projectors.derivatives(fields.values[spin], sums)
                part.strain += part.energy * np.eye(3)  # from the volume of a mesh point
                moved += part
            on_site = potential.on_site[spin]
            if self._compensated:
                values = mesh.backward(potential.waves[spin])
                on_site = on_site + self._compensation_integrals(values)
                values -= by_fields.values[spin]  # the soft density has no compensation charge
                for own in self._compensated:
                    charges = _compensation_charges(own, fields.on_site[spin])
                    moved += own.compensation.derivatives(values, charges)
            for own in self._sites:
                result += own.on_site_map.derivatives(matrix, own.by_atom(on_site[own.on_site]))
            if self._hubbard:
                result += self._hubbard.projection_derivatives(matrix, on_site)
        moved.energy = -self.dot(potential, Density(fields.waves, fields.on_site))
        return result + moved

    def hard_charges(self, density: Density) -> tuple[np.ndarray, np.ndarray]:
        """The atoms with a hard density, and its charge as [atom, (on its grid, compensated)]."""
        atoms, charges = [np.zeros(0, int)], [np.zeros((0, 2))]
        for own in self._compensated:
            spherical = own.by_harmonic(density.on_site[:, own.on_site].sum(axis=0))[:, 0]
            atoms.append(own.atoms)
            charges.append(spherical @ own.sphere.charges.T)
        return np.concatenate(atoms), np.concatenate(charges)

    @one_blas_thread()
    def dot(self, left: Density, right: Density) -> float:
        """The integral of a product, summed over spin."""
        on_site = float(np.vdot(left.on_site, right.on_site))
        return self._mesh.dot(left.waves, right.waves) + world().broadcast(on_site)


def _compensation_charges(sites: Sites, on_site: np.ndarray) -> np.ndarray:
    """Each atom's polynomial before its compensation Gaussian, from one spin's on-site numbers."""
    return sites.by_atom(on_site[sites.on_site]) @ sites.sphere.compensation


def _projector_sums(sites: Sites, weights: np.ndarray) -> np.ndarray:
    """Each atom's polynomial before its projectors' Gaussian, from a weight for each projector."""
    return sites.by_atom(weights[sites.soft]) @ sites.sphere.projectors
