"""The electrostatic energy of the electrons together with the ions' Gaussian charges."""

from collections.abc import Sequence

import numpy as np

from kspy.augmentation.sites import Sites
from kspy.grid.centred_gaussians import CentredGaussians
from kspy.grid.space import Space
from kspy.hamiltonian.density import Fields
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals


class Hartree:
    """(rho | rho) / 2 on the mesh, where rho is the electrons' density less the ions' charges.

    With atomic grids, an ion that is too sharp for the mesh is replaced by a compensation charge.
    """

    name = "hartree"

    def __init__(self, orbitals: Orbitals, space: Space, sites: Sequence[Sites]) -> None:
        self._mesh, self._poisson = space.mesh, space.poisson
        sites = [own for own in sites if own.sphere.free_atom.sharp_ion]
        self._ions = [
            (own.compensation, np.tile(own.sphere.ion_compensation, (len(own.atoms), 1)))
            for own in sites
        ]
        for kind, species in enumerate(orbitals.species):
            if all(own.sphere.species != species for own in sites):
                exponent = species.pseudo.ion_exponent
                (atoms,) = np.nonzero(orbitals.kinds == kind)
                positions = orbitals.structure.positions
                gaussians = CentredGaussians(space.mesh, positions, atoms, exponent, 0)
                self._ions.append(
                    (gaussians, -species.pseudo.ion_charge(np.zeros((len(atoms), 1))))
                )
        values = space.mesh.slab_of_zeros()
        for gaussians, coefficients in self._ions:
            gaussians.add_to(values, coefficients)
        self._ion_charge = space.mesh.forward(values)

    def evaluate(self, density: Fields, potential: Fields) -> float:
        return self._poisson.add_potential(density.waves, self._ion_charge, potential.waves)

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        charge = sum(density.waves, self._ion_charge)
        own = self._poisson.potential(charge)
        np.add(potential.waves, own, out=potential.waves)
        energy = self._mesh.dot(charge, own) / 2
        values = self._mesh.backward(own)
        first, *others = (gaussians.derivatives(values, c) for gaussians, c in self._ions)
        ions = sum(others, first)
        return Derivatives(energy, ions.gradient, ions.strain + self._poisson.strain(charge))
