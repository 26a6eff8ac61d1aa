"""Straining a cell along its periodic vectors, while those that cross a vacuum are held."""

from __future__ import annotations

import logging

import numpy as np
from ase import Atoms, units

from kspy.input.stated_pbc import stated_pbc
from kspy.input.words import listed
from kspy.system.vacuum import find_gaps

log = logging.getLogger(__name__)

#: In Angstrom. No layered crystal has so wide a gap between its planes of atoms.
_VACUUM = 6.0


class CellStrain:
    """The strains of a crystal, of the plane of a slab, or of the axis of a wire.

    The vectors that are not `periodic` keep their lengths and directions.
    """

    def __init__(self, atoms: Atoms, periodic: np.ndarray) -> None:
        self.periodic, self.dimensions = periodic, int(periodic.sum())
        vectors = atoms.cell.array[periodic]
        #: The projector onto the space, plane or line that is strained.
        self.projector = np.linalg.pinv(vectors) @ vectors
        #: The lattice vector from each atom's image in one unbroken slab to where the atom is.
        self.offsets = _images(atoms)[:, ~periodic] @ atoms.cell.array[~periodic]

    def project(self, tensor: np.ndarray) -> np.ndarray:
        """The symmetric part of a 3 x 3 tensor that lies within the strained directions."""
        return self.projector @ (tensor + tensor.T) / 2 @ self.projector

    def scale(self, atoms: Atoms, volume_ratio: float) -> None:
        """Stretch all periodic directions alike. The atoms follow, fixed ones too."""
        strain = (volume_ratio ** (1 / self.dimensions) - 1) * self.projector
        atoms.positions += (atoms.positions - self.offsets) @ strain
        atoms.cell.array[self.periodic] += atoms.cell.array[self.periodic] @ strain

    def stress(self, atoms: Atoms) -> np.ndarray:
        """dF/d(strain) / V for these strains, from the results of the atoms' calculator.

        The calculator's stress is for a strain of all three vectors, so what the held ones add to
        it is taken off.
        """
        cell, volume = atoms.cell.array, atoms.get_volume()
        forces = atoms.get_forces(apply_constraint=False)
        virial = volume * atoms.get_stress(voigt=False)
        by_vector = np.linalg.solve(cell.T, virial + atoms.positions.T @ forces)  # atoms at rest
        held = cell[~self.periodic].T @ by_vector[~self.periodic] - self.offsets.T @ forces
        return self.project(virial - held) / volume

    def pressure(self, atoms: Atoms) -> float:
        """-dF/dV under `scale`, in eV/Angstrom^3. The atoms' motion is not counted."""
        return -float(np.trace(self.stress(atoms))) / self.dimensions


def cell_strain(atoms: Atoms, key: str, pressure: float | None) -> CellStrain:
    """The strain that the structure's `pbc` allows, with notes on any vacuum.

    `key` names the input that lets the cell change, and `pressure` is in eV/Angstrom^3.
    """
    periodic, names = stated_pbc(atoms), np.array(list("abc"))
    gaps = find_gaps(atoms.positions, atoms.cell.array).empty
    if (empty := periodic & (gaps > _VACUUM)).any():
        log.warning(
            "There is vacuum along %s, and %s may close it. To hold a vector, set its pbc "
            'to false, as with pbc="T T F" in an extended XYZ file.',
            listed(names[empty], "and"),
            key,
        )
    if not periodic.all():
        log.info("%s holds %s, where pbc is false.", key, listed(names[~periodic], "and"))
        if pressure:
            log.info(
                "The pressure acts on the cell's whole cross-section, vacuum included: %s.",
                _load(atoms, periodic, pressure),
            )
    return CellStrain(atoms, periodic)


def _load(atoms: Atoms, periodic: np.ndarray, pressure: float) -> str:
    """P V over a slab's area or a wire's length, which does not change with the strain."""
    vectors = atoms.cell.array[periodic]
    load = pressure * atoms.get_volume() / np.sqrt(np.linalg.det(vectors @ vectors.T))
    if len(vectors) == 2:
        return f"{load * units.m**2 / units.J:.3g} N/m on the slab's edges"
    return f"{1e9 * load * units.m / units.J:.3g} nN along the wire"


def _images(atoms: Atoms) -> np.ndarray:
    """Which image each atom is in, if the cell is cut in the middle of the widest gaps."""
    middles = find_gaps(atoms.positions, atoms.cell.array).middles
    images = np.floor(atoms.get_scaled_positions(wrap=False) - middles)
    return images - images[0]
