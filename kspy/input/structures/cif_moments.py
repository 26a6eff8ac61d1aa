"""The magnetic space group and the moments of a magCIF file."""

from __future__ import annotations

import numpy as np

from kspy.input.structures import symmetry
from kspy.input.structures.cif_syntax import Block, column, numbers
from kspy.input.words import quoted

_OPERATIONS = "_space_group_symop_magn_operation_xyz"
_CENTRINGS = "_space_group_symop_magn_centering_xyz"


def magnetic_group(block: Block, cell: np.ndarray) -> tuple[symmetry.Symmetry, np.ndarray] | None:
    """The operations and, for each, -1 if it reverses time or else 1. None if there is no list."""
    if not (listed := column(block, _OPERATIONS)):
        return None
    centrings = column(block, _CENTRINGS) or ["x,y,z,+1"]
    symmetry.check_size(len(listed) * len(centrings))
    operations = [
        (turn @ rotation, turn @ shift + centre, sign * other_sign)
        for turn, centre, other_sign in map(_operation, centrings)
        for rotation, shift, sign in map(_operation, listed)
    ]
    rotations, translations, signs = map(np.array, zip(*operations, strict=True))
    return symmetry.checked(rotations, translations, cell), signs


def _operation(text: str) -> tuple[np.ndarray, np.ndarray, int]:
    *triplet, sign = text.replace(" ", "").split(",")[:4]
    if sign not in ("+1", "1", "-1"):
        raise ValueError(f"the magnetic operation {quoted(text)} needs +1 or -1 after x, y, z.")
    rotation, shift = symmetry.parse_operation(",".join(triplet))
    return np.array(rotation), np.array(shift), int(sign)


def listed_moments(block: Block, count: int) -> np.ndarray:
    """The moments of `count` sites, in Bohr magnetons along the directions of a, b and c."""
    moments = np.zeros((count, 3))
    if not (labels := column(block, "_atom_site_moment_label")):
        if len(column(block, "_atom_site_magmom")) == count:  # pymatgen's site property
            moments[:, 2] = numbers(block, "_atom_site_magmom", "0")
        return moments
    components = [numbers(block, f"_atom_site_moment_crystalaxis_{x}", "0") for x in "xyz"]
    sites = np.array(column(block, "_atom_site_label"))
    for label, *moment in zip(labels, *components, strict=False):
        if len(sites) != count or label not in sites:
            raise ValueError(
                f"the moment of {quoted(label)} belongs to no site; correct its label."
            )
        moments[sites == label] = moment
    return moments


def moment_of_image(
    moment: np.ndarray,
    site: np.ndarray,
    image: np.ndarray,
    group: tuple[symmetry.Symmetry, np.ndarray],
    cell: np.ndarray,
) -> np.ndarray:
    """The Cartesian moment at a site's image: an axial vector, odd under time reversal."""
    (rotations, translations), signs = group
    offsets = rotations @ site + translations - image
    at = np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=1).argmin()
    turned = rotations[at] @ (moment / np.linalg.norm(cell, axis=1))
    return signs[at] * np.linalg.det(rotations[at]) * turned @ cell
