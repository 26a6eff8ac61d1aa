"""Radial distributions between the elements of a trajectory."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from vesin import NeighborList

from kspy.output.trajectory import Trajectory

_BIN = 0.04  # Angstrom
#: Bounds on the work: frames, frames times atoms, and the most common elements.
_FRAMES, _POSITIONS, _ELEMENTS = 200, 30_000, 4


@dataclass(frozen=True, eq=False)
class Distribution:
    #: The middles of the bins, in Angstrom.
    radii: np.ndarray
    #: For "A-B": g(r) in a cell, and in a molecule the B around one A, per Angstrom.
    curves: dict[str, np.ndarray]
    periodic: bool
    steps: range


def radial_distribution(trajectory: Trajectory) -> Distribution:
    """g(r), averaged over evenly spaced frames of the second half; the first equilibrates."""
    last = trajectory.atoms(-1)
    periodic = bool(last.pbc.any())
    later = range(len(trajectory) // 2, len(trajectory))
    steps = later[:: -(-len(later) // int(np.clip(_POSITIONS // len(last), 1, _FRAMES)))]
    edges = np.arange(0, _reach(last) + _BIN / 2, _BIN)
    symbols = np.array(last.get_chemical_symbols())
    counts = dict(Counter(symbols.tolist()).most_common(_ELEMENTS))
    pairs = list(itertools.combinations_with_replacement(counts, 2))
    sums = np.zeros((len(pairs), len(edges) - 1))
    neighbours = NeighborList(cutoff=edges[-1], full_list=True)
    for atoms in map(trajectory.atoms, steps):
        first, second, distances = neighbours.compute(
            atoms.positions, atoms.cell.array, periodic, quantities="ijd"
        )
        measure = 4 * np.pi / 3 * np.diff(edges**3) / atoms.get_volume() if periodic else _BIN
        for row, (a, b) in zip(sums, pairs, strict=True):
            found = np.histogram(distances[(symbols == a)[first] & (symbols == b)[second]], edges)
            row += found[0] / (measure * counts[a] * (counts[b] if periodic else 1))
    curves = {f"{a}-{b}": row / len(steps) for row, (a, b) in zip(sums, pairs, strict=True)}
    return Distribution(edges[1:] - _BIN / 2, curves, periodic, steps)


def _reach(atoms: Atoms) -> float:
    """The largest r: half the cell's width, or the molecule's size, within 4 to 8 Angstrom."""
    if atoms.pbc.any():
        reach = 0.5 / atoms.cell.reciprocal().lengths().max()
    else:
        reach = np.linalg.norm(np.ptp(atoms.positions, axis=0)) + 0.5
    return float(np.clip(reach, 4.0, 8.0))
