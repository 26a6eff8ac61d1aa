"""Atoms in a cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Structure:
    """Lengths are in bohr. Atoms may lie outside the cell."""

    symbols: tuple[str, ...]
    positions: np.ndarray
    #: Lattice vectors as rows; None for an isolated molecule.
    cell: np.ndarray | None

    def __len__(self) -> int:
        return len(self.symbols)


def wrapped(positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Moved into the cell by whole lattice vectors."""
    return positions - np.floor(positions @ np.linalg.inv(cell)) @ cell
