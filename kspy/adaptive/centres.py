"""The atoms as centres of adaptive functions: their order, and which functions have tails."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from kspy.adaptive.sizes import NONMETALS, default_radii, function_count, tailed_count
from kspy.linalg.tiled import TILE
from kspy.linalg.tiled.indexing import tile_count
from kspy.linalg.tiled.ownership import row_ranks
from kspy.system.neighbours import find_pairs
from kspy.system.species import Species
from kspy.system.structure import Structure, wrapped

_BOND = 1.25  # the longest bond to a hydrogen atom, over the sum of the covalent radii


@dataclass(eq=False)
class Centres:
    """The atoms as centres of adaptive functions. Each array has an entry for each atom.

    They are chosen at the first geometry, and then kept.
    """

    #: The atoms, in an order in which neighbours in space fall into the same tile.
    order: np.ndarray
    #: The number of adaptive functions of each atom.
    counts: np.ndarray
    #: How many of each atom's functions, the first, have tails. The rest stay the free atom's.
    widths: np.ndarray
    #: The radius R of each atom's tails, in bohr.
    radii: np.ndarray

    @classmethod
    def of(
        cls, structure: Structure, species: Mapping[str, Species], radius: float | None
    ) -> Centres:
        """The centres of a structure, with one radius in bohr or, if None, each element's own.

        A hydrogen atom that is bonded to a heavier nonmetal gets no tail: that atom's functions can
        hold the bond, and a tail that holds no electrons would hardly be determined.
        """
        symbols, positions = structure.symbols, structure.positions
        each = {s: (function_count(own), tailed_count(own)) for s, own in species.items()}
        counts, widths = np.array([each[symbol] for symbol in symbols]).T.copy()
        widths[_bonded_hydrogens(structure)] = 0
        radii = np.full(len(symbols), radius) if radius else default_radii(symbols)
        if structure.cell is not None:
            positions = wrapped(positions, structure.cell)
        return cls(bisection_order(positions, counts), counts, widths, radii)

    @property
    def starts(self) -> np.ndarray:
        """The first adaptive function of each atom."""
        counts = self.counts[self.order]
        return (np.cumsum(counts) - counts)[np.argsort(self.order)]

    @property
    def ranks(self) -> np.ndarray:
        """The rank that refines each atom's functions: the one with their first row of tiles."""
        return row_ranks(tile_count(int(self.counts.sum())))[self.starts // TILE]

    def save(self) -> dict[str, np.ndarray]:
        return {"order": self.order, "widths": self.widths, "radii": self.radii}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self.order, self.widths, self.radii = saved["order"], saved["widths"], saved["radii"]


def _bonded_hydrogens(structure: Structure) -> np.ndarray:
    """The indices of the hydrogen atoms that are bonded to a nonmetal heavier than helium."""
    numbers = np.array([atomic_numbers[symbol] for symbol in structure.symbols])
    bonds = _BOND * (covalent_radii[numbers] + covalent_radii[1]) / Bohr
    holds = np.isin(structure.symbols, NONMETALS) & (numbers > 2)
    pairs = find_pairs(structure, bonds.max(), both_ways=True)
    bonded = holds[pairs.second] & (pairs.distances < bonds[pairs.second])
    return pairs.first[bonded & (numbers[pairs.first] == 1)]


def bisection_order(positions: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """An order of atoms, with `sizes` functions each, in which each tile is compact in space.

    The set is cut across its widest spread, at a tile's edge near its middle, and so on.
    """
    order, waiting = [], [(np.arange(len(sizes)), 0.0)]
    while waiting:
        points, before = waiting.pop()
        if len(points) == 1:
            order.append(points[0])
            continue
        along = positions[points, positions[points].var(axis=0).argmax()]
        points = points[np.argsort(along, kind="stable")]
        ends = before + np.cumsum(sizes[points])
        edge = TILE * round((before + ends[-1]) / (2 * TILE))
        middle = edge if before < edge < ends[-1] else (before + ends[-1]) / 2
        cut = int(np.abs(ends[:-1] - middle).argmin())
        waiting += [(points[cut + 1 :], ends[cut]), (points[: cut + 1], before)]
    return np.array(order)
