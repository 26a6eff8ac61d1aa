"""An energy, and its derivatives with respect to the atoms' positions and the cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kspy.system.neighbours import Pairs


@dataclass(eq=False)
class Derivatives:
    energy: float
    #: dE/dR, which is minus the force.
    gradient: np.ndarray
    #: dE/d(strain), which is the stress times the volume.
    strain: np.ndarray

    @classmethod
    def zero(cls, atoms: int) -> Derivatives:
        return cls(0.0, np.zeros((atoms, 3)), np.zeros((3, 3)))

    def __add__(self, other: Derivatives) -> Derivatives:
        return Derivatives(
            self.energy + other.energy, self.gradient + other.gradient, self.strain + other.strain
        )

    def add_atoms(self, atoms: np.ndarray, gradients: np.ndarray) -> None:
        """Add gradients[k] to dE/dR of the atom atoms[k]. An atom may occur several times."""
        for axis in range(3):
            np.add.at(self.gradient[:, axis], atoms, gradients[:, axis])

    def add_pairs(self, pairs: Pairs, energies: np.ndarray, gradients: np.ndarray) -> None:
        """Add each pair's energy, and its derivative with respect to the pair's vector."""
        self.energy += float(energies.sum())
        self.add_atoms(pairs.second, gradients)
        self.add_atoms(pairs.first, -gradients)
        self.strain += gradients.T @ pairs.vectors
