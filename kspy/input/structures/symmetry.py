"""From a crystal's listed sites and its symmetry to all the atoms of its cell."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from ase.spacegroup.spacegroup import Spacegroup, SpacegroupError, parse_sitesym

from kspy.input.structures.checks import fractional_bins
from kspy.input.structures.reading import check_count
from kspy.input.words import quoted

#: Images of a site that are closer than this, in Angstrom, are one atom with rounded coordinates.
_SAME_SITE = 0.1

_TERM = r"(?:[xyz]|[0-9]{1,3}/[1-9][0-9]?|[0-9]?\.[0-9]+|[0-9]\.?)"
_COMPONENT = rf"[-+]?{_TERM}(?:[-+]{_TERM}){{0,3}}"
_OPERATION = re.compile(",".join([_COMPONENT] * 3))
#: The 48 of a cube, in a conventional cell that is doubled along each vector.
_MOST_OPERATIONS = 48 * 4 * 8
_FIX = "list the symmetry operations in the file"


class Symmetry(NamedTuple):
    rotations: np.ndarray
    translations: np.ndarray

    def suits(self, cell: np.ndarray) -> bool:
        """Whether the operations keep lengths and angles."""
        metric, lengths = cell @ cell.T, np.linalg.norm(cell, axis=1)
        turned = self.rotations.transpose(0, 2, 1) @ metric @ self.rotations
        return bool(np.abs((turned - metric) / np.outer(lengths, lengths)).max() < 0.02)

    def is_group(self) -> bool:
        def keys(rotations: np.ndarray, translations: np.ndarray) -> set[bytes]:
            steps = np.rint(48 * translations) % 48
            rows = np.hstack([rotations.reshape(-1, 9), steps]).astype(np.int8)
            return set(map(bytes, rows))

        own = keys(*self)
        return all(
            keys(rotation @ self.rotations, self.translations @ rotation.T + translation) <= own
            for rotation, translation in zip(*self, strict=True)
        )

    def orbit(self, site: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """The distinct images of a site, which is first moved onto its special position."""
        offsets = self.rotations @ site + self.translations - site
        offsets -= np.rint(offsets)
        site = site + offsets[np.linalg.norm(offsets @ cell, axis=1) < _SAME_SITE].mean(axis=0)
        images, kept = self.rotations @ site + self.translations, []
        while len(images):
            kept.append(images[0])
            offsets = images - images[0]
            images = images[
                np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=1) > _SAME_SITE
            ]
        return np.round(kept, 14) % 1


def from_operations(operations: list[str], cell: np.ndarray) -> Symmetry:
    """From texts such as `-x+1/2, y, z`."""
    if len(operations) > _MOST_OPERATIONS:
        raise ValueError(f"it is over the limit of {_MOST_OPERATIONS} symmetry operations.")
    bare = [re.sub(r"[\s'\"]", "", operation.lower()) for operation in operations]
    for operation in bare:
        if not _OPERATION.fullmatch(operation):
            raise ValueError(
                f"the symmetry operation {quoted(operation)} is not understood; "
                "write it like '-x+1/2, y, z'."
            )
    symmetry = Symmetry(*parse_sitesym(bare))
    if not symmetry.suits(cell):
        raise ValueError("its symmetry operations do not fit its cell; correct the cell's lengths.")
    if not symmetry.is_group():
        raise ValueError("its list of symmetry operations is incomplete or truncated; restore it.")
    return symmetry


def from_name(name: str, origin: str, cell: np.ndarray) -> Symmetry:
    """From a Hermann-Mauguin symbol or a number, if that and the cell leave one setting."""
    symbol, _, suffix = (part.strip() for part in name.partition(":"))
    found = {}
    for setting in ("1", "2"):
        try:
            group = Spacegroup(int(symbol) if symbol.isdecimal() else symbol, int(setting))
        except (SpacegroupError, ValueError, IndexError):
            continue
        rotations, translations = zip(*group.get_symop(), strict=True)
        if (symmetry := Symmetry(np.array(rotations), np.array(translations))).suits(cell):
            found[setting] = symmetry
    if not found:
        raise ValueError(f"no space group {quoted(name)} is known for such a cell; {_FIX}.")
    if len(found) > 1 and (suffix or origin) not in found:
        raise ValueError(
            f"the space group {quoted(name)} has two settings; add :1 or :2 to its name, or {_FIX}."
        )
    return found.get(suffix or origin) or next(iter(found.values()))


def expand(
    sites: np.ndarray, labels: list[str], symmetry: Symmetry, cell: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Fractional positions, and the site of each. A site that repeats an image is left out."""
    if len(symmetry.rotations) == 1:
        return sites, list(range(len(sites)))
    positions: list[np.ndarray] = []
    owners: list[int] = []
    taken: set[tuple[str, int]] = set()
    for index, site in enumerate(sites):
        orbit = symmetry.orbit(site, cell)
        places = {(labels[index], place) for place in fractional_bins(orbit).tolist()}
        if taken.isdisjoint(places):
            check_count(len(owners) + len(orbit))
            positions += list(orbit)
            owners += [index] * len(orbit)
            taken |= places
    return np.array(positions), owners
