"""The degrees of freedom of a slab or a wire whose periodic cell vectors may relax."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms
from ase.filters import Filter


class SlabFilter(Filter):
    """Lets ASE's optimisers strain the plane or the line that the `periodic` vectors span.

    The other vectors are held exactly. A mask on ASE's cell filters cannot do that, unless they
    lie along x, y or z and at right angles to the rest. As there, the coordinates are the atoms'
    positions before the strain, and then three rows of the strain times the number of atoms.
    """

    def __init__(self, atoms: Atoms, periodic: np.ndarray) -> None:
        super().__init__(atoms, indices=range(len(atoms)))
        self._periodic, self._first = periodic, atoms.cell.array[periodic]
        self._inverse = np.linalg.pinv(self._first)
        self._projector = self._inverse @ self._first
        #: What takes each atom from its image in one unbroken slab to where it is.
        self._offsets = _images(atoms)[:, ~periodic] @ atoms.cell.array[~periodic]

    def __len__(self) -> int:
        return len(self.atoms) + 3

    def _deformation(self) -> np.ndarray:
        return np.eye(3) + self._inverse @ (self.atoms.cell.array[self._periodic] - self._first)

    def _allowed(self, tensor: np.ndarray) -> np.ndarray:
        return self._projector @ (tensor + tensor.T) / 2 @ self._projector

    def get_positions(self) -> np.ndarray:
        deformation = self._deformation()
        unstrained = (self.atoms.positions - self._offsets) @ np.linalg.inv(deformation)
        return np.vstack([unstrained, len(self.atoms) * (deformation - np.eye(3))])

    def set_positions(self, positions: np.ndarray, **options: Any) -> None:
        atoms, before = self.atoms, self.get_positions()[:-3]
        deformation = np.eye(3) + self._allowed(positions[-3:]) / len(atoms)
        atoms.cell.array[self._periodic] = self._first @ deformation
        atoms.positions = before @ deformation + self._offsets  # fixed atoms follow the strain
        atoms.set_positions(positions[:-3] @ deformation + self._offsets, **options)

    def get_forces(self, **options: Any) -> np.ndarray:
        atoms, deformation = self.atoms, self._deformation()
        forces = atoms.get_forces(apply_constraint=False)
        # The stress is for a strain of all three vectors; this is dE/d(vector) with atoms at rest.
        virial = atoms.get_volume() * atoms.get_stress(voigt=False)
        by_vector = np.linalg.solve(atoms.cell.array.T, virial + atoms.positions.T @ forces)
        by_strain = self._first.T @ by_vector[self._periodic] - self.get_positions()[:-3].T @ forces
        on_atoms = atoms.get_forces(**options) @ deformation.T
        return np.vstack([on_atoms, -self._allowed(by_strain) / len(atoms)])


def widest_gaps(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """Along each vector, where the widest gap between atoms starts and its width, as fractions."""
    scaled = np.sort(atoms.get_scaled_positions(wrap=False) % 1, axis=0)
    gaps = np.diff(scaled, axis=0, append=scaled[:1] + 1)
    return scaled[gaps.argmax(axis=0), range(3)], gaps.max(axis=0)


def _images(atoms: Atoms) -> np.ndarray:
    """Which image each atom is in, if the cell is cut in the middle of the widest gaps."""
    starts, widths = widest_gaps(atoms)
    images = np.floor(atoms.get_scaled_positions(wrap=False) - starts - widths / 2)
    return images - images[0]
