"""Which atoms, and which of their periodic images, are near each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from vesin import NeighborList

from kspy.system.structure import Structure


@dataclass(frozen=True, eq=False)
class Pairs:
    """Atom `first`, and the image of atom `second` that lies `vectors` away from it."""

    first: np.ndarray
    second: np.ndarray
    vectors: np.ndarray
    distances: np.ndarray

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, which: np.ndarray | slice) -> Pairs:
        return Pairs(
            self.first[which], self.second[which], self.vectors[which], self.distances[which]
        )

    def reversed(self) -> Pairs:
        """The same pairs, each seen from its second atom."""
        return Pairs(self.second, self.first, -self.vectors, self.distances)

    @classmethod
    def on_site(cls, atoms: int) -> Pairs:
        """Each of so many atoms paired with itself, at distance zero."""
        return cls(np.arange(atoms), np.arange(atoms), np.zeros((atoms, 3)), np.zeros(atoms))

    @property
    def multiplicities(self) -> np.ndarray:
        """Each pair's weight in a sum over ordered pairs: 2, or 1 for an atom with itself."""
        return np.where(self.distances > 0, 2.0, 1.0)


def find_pairs(structure: Structure, cutoff: float, *, both_ways: bool = False) -> Pairs:
    """All pairs within the cutoff; the first len(structure) are each atom with itself.

    Unless `both_ways`, it is a half list: first <= second, and of an atom's own images at R and -R
    only one is listed.
    """
    periodic = structure.cell is not None
    first, second, vectors = NeighborList(cutoff=cutoff, full_list=both_ways).compute(
        points=structure.positions,
        box=structure.cell if periodic else np.zeros((3, 3)),
        periodic=periodic,
        quantities="ijD",
    )
    first, second = first.astype(np.int64), second.astype(np.int64)
    if not both_ways:
        vectors = np.where((first > second)[:, None], -vectors, vectors)
        first, second = np.minimum(first, second), np.maximum(first, second)
    own = Pairs.on_site(len(structure))
    vectors = np.concatenate([own.vectors, vectors])
    return Pairs(
        np.concatenate([own.first, first]),
        np.concatenate([own.second, second]),
        vectors,
        np.sqrt(np.einsum("ij,ij->i", vectors, vectors)),
    )


def pairs_around(structure: Structure, atoms: np.ndarray, cutoff: float) -> Pairs:
    """Each of some ascending atoms with itself, and with every atom and image within the cutoff.

    Only the atoms in a box around them are searched, so a rank pays for its own domain alone.
    """
    if len(atoms) == len(structure):
        return find_pairs(structure, cutoff, both_ways=True)
    if not len(atoms):
        return Pairs.on_site(0)
    near = np.flatnonzero(_in_box_around(structure, atoms, cutoff))
    symbols = tuple(structure.symbols[atom] for atom in near)
    part = Structure(symbols, structure.positions[near], structure.cell)
    pairs = find_pairs(part, cutoff, both_ways=True)
    pairs = pairs[np.isin(near, atoms)[pairs.first]]
    return Pairs(near[pairs.first], near[pairs.second], pairs.vectors, pairs.distances)


def _in_box_around(structure: Structure, atoms: np.ndarray, margin: float) -> np.ndarray:
    """For each atom, whether along every axis one of `atoms` lies within the margin of it."""
    periodic, inside = structure.cell is not None, np.ones(len(structure), bool)
    for normal in np.eye(3) if structure.cell is None else np.linalg.inv(structure.cell).T:
        along = structure.positions @ normal
        along = along % 1 if periodic else along
        marks = np.sort(along[atoms])
        marks = np.concatenate([marks - 1, marks, marks + 1]) if periodic else marks
        reach = 1.001 * margin * np.linalg.norm(normal)
        inside &= np.searchsorted(marks, along - reach) < np.searchsorted(marks, along + reach)
    return inside


def spatial_order(positions: np.ndarray, spacing: float = 6.0) -> np.ndarray:
    """Each atom's rank when sorted by cubic bins, slab by slab along the longest extent."""
    bins = np.floor(positions / spacing)
    order = np.lexsort(bins.T[np.argsort(np.ptp(bins, axis=0), kind="stable")])
    return np.argsort(order)
