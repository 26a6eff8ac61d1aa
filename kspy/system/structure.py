"""Atoms in a cell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

#: The suffix of a ghost atom's symbol. A ghost has its element's basis functions and nothing else.
GHOST = "_ghost"


def element_of(symbol: str) -> str:
    """The element of an atom's symbol, which may be a ghost's."""
    return symbol.removesuffix(GHOST)


@dataclass(frozen=True, eq=False)
class Structure:
    """The symbols, positions and cell, in bohr. Atoms may lie outside the cell."""

    symbols: tuple[str, ...]
    positions: np.ndarray
    #: Lattice vectors as rows; None for an isolated molecule.
    cell: np.ndarray | None
    #: False for a lattice vector that only spans a slab's or a wire's vacuum. The electrons are
    #: periodic along all three; dispersion, which reaches across any vacuum, is not.
    pbc: tuple[bool, ...] = (True, True, True)

    def __len__(self) -> int:
        return len(self.symbols)

    @property
    def elements(self) -> list[str]:
        return list(map(element_of, self.symbols))

    @property
    def real(self) -> np.ndarray:
        """The indices of the atoms that are no ghosts."""
        return np.flatnonzero([not symbol.endswith(GHOST) for symbol in self.symbols])

    def without_ghosts(self) -> Structure:
        real = self.real
        symbols = tuple(self.symbols[i] for i in real)
        return replace(self, symbols=symbols, positions=self.positions[real])


def wrapped(positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The positions, moved into the cell by whole lattice vectors."""
    return positions - np.floor(positions @ np.linalg.inv(cell)) @ cell
