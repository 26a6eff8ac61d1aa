"""The degrees of freedom of a slab or a wire whose periodic cell vectors may relax."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms
from ase.filters import Filter

from kspy.tasks.cell_strain import CellStrain


class SlabFilter(Filter):
    """Lets ASE's optimisers strain the plane or the line that the `periodic` vectors span.

    The other vectors are held exactly. A mask on ASE's cell filters cannot do that, unless they
    lie along x, y or z and at right angles to the rest. As there, the coordinates are the atoms'
    positions before the strain, and then three rows of the strain times the number of atoms.
    The forces are minus the gradient of F + PV, with the `pressure` in eV/Angstrom^3.
    """

    def __init__(self, atoms: Atoms, periodic: np.ndarray, pressure: float = 0.0) -> None:
        super().__init__(atoms, indices=range(len(atoms)))
        self._strain, self._pressure = CellStrain(atoms, periodic), pressure
        self._first = atoms.cell.array[periodic]
        self._inverse = np.linalg.pinv(self._first)

    def __len__(self) -> int:
        return len(self.atoms) + 3

    def _deformation(self) -> np.ndarray:
        vectors = self.atoms.cell.array[self._strain.periodic]
        return np.eye(3) + self._inverse @ (vectors - self._first)

    def get_positions(self) -> np.ndarray:
        deformation = self._deformation()
        unstrained = (self.atoms.positions - self._strain.offsets) @ np.linalg.inv(deformation)
        return np.vstack([unstrained, len(self.atoms) * (deformation - np.eye(3))])

    def set_positions(self, positions: np.ndarray, **options: Any) -> None:
        atoms, strain, before = self.atoms, self._strain, self.get_positions()[:-3]
        deformation = np.eye(3) + strain.project(positions[-3:]) / len(atoms)
        atoms.cell.array[strain.periodic] = self._first @ deformation
        atoms.positions = before @ deformation + strain.offsets  # fixed atoms follow the strain
        atoms.set_positions(positions[:-3] @ deformation + strain.offsets, **options)

    def get_forces(self, **options: Any) -> np.ndarray:
        atoms, strain, deformation = self.atoms, self._strain, self._deformation()
        virial = atoms.get_volume() * (strain.stress(atoms) + self._pressure * strain.projector)
        by_strain = strain.project(np.linalg.solve(deformation.T, virial))
        return np.vstack([atoms.get_forces(**options) @ deformation.T, -by_strain / len(atoms)])
