"""What turns the Hartree energy of Gaussian ions into that of point charges."""

import math

import numpy as np

from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import find_pairs
from kspy.system.orbitals import Orbitals


class Ions:
    """The ions' Coulomb energy as point charges, less what `Hartree` counts for their Gaussians.

    That is Z Z' erfc(R / sqrt(2 r^2 + 2 r'^2)) / R for each pair, less the self-energy Z^2 / (2
    sqrt(pi) r) of each Gaussian of width r.
    """

    name = "ions"

    def __init__(self, orbitals: Orbitals) -> None:
        charges = orbitals.ion_charges
        radii = orbitals.ion_radii
        pairs = find_pairs(orbitals.structure, 12 * radii.max())[len(charges) :]  # erfc(6) = 2e-17
        widths = np.sqrt(2 * (radii[pairs.first] ** 2 + radii[pairs.second] ** 2))
        products, scaled = charges[pairs.first] * charges[pairs.second], pairs.distances / widths
        energies = products * np.array([math.erfc(x) for x in scaled]) / pairs.distances
        repulsions = energies + products * 2 / (np.sqrt(np.pi) * widths) * np.exp(-(scaled**2))
        self._result = result = Derivatives.zero(len(charges))
        result.add_pairs(
            pairs, energies, -(repulsions / pairs.distances**2)[:, None] * pairs.vectors
        )
        result.energy -= float(np.sum(charges**2 / (2 * np.sqrt(np.pi) * radii)))
        self.energy = result.energy

    def derivatives(self) -> Derivatives:
        return self._result
