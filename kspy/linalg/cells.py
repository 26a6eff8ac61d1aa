"""Lattice vectors R modulo a period, each numbered by one integer. Number 0 is the home cell."""

from __future__ import annotations

import numpy as np

#: How many cells lie along each lattice vector before they repeat.
Period = tuple[int, int, int]

#: The period of the Gamma point, at which all cells are one.
GAMMA: Period = (1, 1, 1)
#: A period so long that no two cells within a basis function's reach are alike.
UNFOLDED: Period = (1024, 1024, 1024)


def cell_numbers(vectors: np.ndarray, period: Period) -> np.ndarray:
    """The number of each lattice vector; the last axis holds its three whole coordinates."""
    return np.ravel_multi_index(tuple(np.moveaxis(vectors, -1, 0)), period, mode="wrap")


def cell_vectors(numbers: np.ndarray, period: Period) -> np.ndarray:
    """The lattice vector nearest to zero that has each number."""
    half = np.array(period) // 2
    return (np.stack(np.unravel_index(numbers, period), axis=-1) + half) % period - half


def opposite_cells(numbers: np.ndarray, period: Period) -> np.ndarray:
    """The number of -R for each R."""
    return numbers if period == GAMMA else cell_numbers(-cell_vectors(numbers, period), period)
