"""Symmetry operations, and the atoms that they make of a crystal's asymmetric unit."""

from __future__ import annotations

import re
from typing import NamedTuple

import gemmi
import numpy as np
from ase import Atoms

from kspy.input.structures.reading import check_count
from kspy.input.words import quoted

#: Images of a site that are closer than this, in Angstrom, are one atom with rounded coordinates.
_SAME_IMAGE = 0.1
#: A listed site repeats an image of another if no fractional coordinate differs by more.
_SAME_SITE = 1e-3
#: The 48 of a cube, in a conventional cell that is doubled along each vector.
_MOST_OPERATIONS = 48 * 4 * 8


class Symmetry(NamedTuple):
    """The operations x -> R x + t on fractional coordinates."""

    rotations: np.ndarray
    translations: np.ndarray

    def misfit(self, cell: np.ndarray) -> float:
        """The largest relative change that an operation makes to the cell's metric tensor."""
        metric, lengths = cell @ cell.T, np.linalg.norm(cell, axis=1)
        rotated = self.rotations.transpose(0, 2, 1) @ metric @ self.rotations
        return float(np.abs((rotated - metric) / np.outer(lengths, lengths)).max())

    def fits(self, cell: np.ndarray) -> bool:
        """Whether the operations keep lengths and angles, as far as a measured cell can tell."""
        return self.misfit(cell) < 0.02

    def as_set(self) -> set[bytes]:
        """The operations in a form that ignores their order, rounding and lattice vectors."""
        steps = np.rint(48 * self.translations) % 48
        return set(map(bytes, np.hstack([self.rotations.reshape(-1, 9), steps]).astype(np.int8)))

    def is_group(self) -> bool:
        """Whether the product of any two operations is among them."""
        own = self.as_set()
        return all(
            Symmetry(rotation @ self.rotations, self.translations @ rotation.T + shift).as_set()
            <= own
            for rotation, shift in zip(*self, strict=True)
        )

    def on_special_position(self, site: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """The mean of the site's images that nearly coincide with it: 1/3 for 0.333."""
        offsets = self.rotations @ site + self.translations - site
        offsets -= np.rint(offsets)
        return site + offsets[np.linalg.norm(offsets @ cell, axis=1) < _SAME_IMAGE].mean(axis=0)

    def orbit(self, site: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """The distinct images of a site, wrapped into the cell, in the order of the operations."""
        images, kept = self.rotations @ site + self.translations, []
        while len(images):
            kept.append(images[0])
            offsets = images - images[0]
            images = images[
                np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=1) > _SAME_IMAGE
            ]
        return _wrapped(np.array(kept))


def _wrapped(fractional: np.ndarray) -> np.ndarray:
    return np.round(fractional, 14) % 1


def from_triplets(triplets: list[str], cell: np.ndarray) -> Symmetry:
    """The operations that a file lists as `-x+1/2, y, z`, which must be a group of this cell."""
    check_size(len(triplets))
    rotations, translations = map(np.array, zip(*map(parse_operation, triplets), strict=True))
    return checked(rotations, translations, cell)


def check_size(count: int) -> None:
    if count > _MOST_OPERATIONS:
        raise ValueError(f"it is over the limit of {_MOST_OPERATIONS} symmetry operations.")


def checked(rotations: np.ndarray, translations: np.ndarray, cell: np.ndarray) -> Symmetry:
    """The operations that a file lists, once they have proved to be a group of this cell."""
    check_size(len(rotations))
    symmetry = Symmetry(rotations, translations)
    if not symmetry.fits(cell):
        raise ValueError("its symmetry operations do not fit its cell; correct the cell's lengths.")
    if not symmetry.is_group():
        raise ValueError("its list of symmetry operations is incomplete or truncated; restore it.")
    return symmetry


def parse_operation(triplet: str) -> tuple[list[list[float]], list[float]]:
    """R and t. gemmi takes fractions only in 24ths, and a decimal only as the sole constant."""

    def readable(fraction: re.Match[str]) -> str:
        above, below = int(fraction[1]), int(fraction[2])
        return f"{above / below:.16f}" if gemmi.Op.DEN % below else fraction[0]

    error = ValueError(
        f"the symmetry operation {quoted(triplet)} is not understood; write it like '-x+1/2, y, z'."
    )
    bare = re.sub(r"([0-9]{1,3})/([1-9][0-9]?)", readable, re.sub(r"[\s'\"]", "", triplet))
    if any("." in part and len(re.findall("[0-9./]+", part)) > 1 for part in bare.split(",")):
        raise error
    try:
        transform = gemmi.parse_triplet_as_ftransform(bare)
    except (RuntimeError, ValueError):
        raise error from None
    return transform.mat.tolist(), transform.vec.tolist()


def expand(unit: Atoms, sites: np.ndarray, symmetry: Symmetry) -> Atoms:
    """All atoms of the cell, site by site, from the listed atoms at these fractional positions.

    A site that repeats an image of an earlier one of its element is left out.
    """
    cell = unit.cell.array
    if len(symmetry.rotations) == 1:
        unit.positions = sites @ cell
        return unit
    from scipy.spatial import KDTree  # slow to import

    sites = np.array([symmetry.on_special_position(site, cell) for site in sites])
    tree, repeated = KDTree(_wrapped(sites), boxsize=1), np.zeros(len(sites), bool)
    orbits: list[np.ndarray] = []
    owners: list[int] = []
    for index, site in enumerate(sites):
        if not repeated[index]:
            orbits.append(symmetry.orbit(site, cell))
            owners += [index] * len(orbits[-1])
            check_count(len(owners))
            near = np.concatenate(tree.query_ball_point(orbits[-1], _SAME_SITE, np.inf)).astype(int)
            repeated[near] |= unit.numbers[near] == unit.numbers[index]
    atoms: Atoms = unit[owners]
    atoms.positions = np.concatenate(orbits) @ cell
    return atoms
