"""A cell's lattice, whichever vectors it is written in, and how the atoms connect across it."""

from __future__ import annotations

import itertools

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import minkowski_reduce
from ase.units import Bohr

from kspy.system.neighbours import Pairs, find_pairs
from kspy.system.structure import Structure
from kspy.system.vacuum import find_gaps

#: The relative change of a length that still counts as none: a relaxed cell's noise is below it.
_ALIKE = 0.005
#: A narrower gap between planes of atoms is never vacuum.
WIDEST_BOND = 3.0 / Bohr
#: Two atoms are bonded within this multiple of the sum of their covalent radii.
_BOND = 1.2
#: Two atoms' orbitals form bands within this multiple of that sum, plus the margin.
_CONTACT, _CONTACT_MARGIN = 1.35, 1.6 / Bohr


def reduced_vectors(cell: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """The whole combinations of the `periodic` vectors that are the lattice's shortest (Minkowski).

    It is the unit matrix if the cell's own vectors are as short.
    """
    reduced, combination = minkowski_reduce(cell, periodic)
    own, least = (np.sort(np.linalg.norm(each, axis=1)) for each in (cell, reduced))
    return np.eye(3, dtype=int) if np.all(own <= (1 + _ALIKE) * least) else combination


def point_group(cell: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """The rotations W of the lattice that the `periodic` vectors span, as [rotation, 3, 3].

    W @ cell has the lengths and angles of the cell, and the other vectors stay.
    """
    combination, count = reduced_vectors(cell, periodic), int(periodic.sum())
    vectors = (combination @ cell)[periodic]
    metric, lengths = vectors @ vectors.T, np.linalg.norm(vectors, axis=1)
    # A rotation takes a reduced vector to a sum of such vectors, each at most once.
    sums = np.array(list(itertools.product((-1, 0, 1), repeat=count)))
    images = [sums[abs(np.linalg.norm(sums @ vectors, axis=1) / n - 1) < _ALIKE] for n in lengths]
    trials = np.array(list(itertools.product(*images)))
    errors = (trials @ metric @ trials.swapaxes(1, 2) - metric) / np.outer(lengths, lengths)
    found = trials[np.abs(errors).max(axis=(1, 2)) < 2 * _ALIKE]
    rotations = np.tile(np.eye(3), (len(found), 1, 1))
    rotations[np.ix_(np.arange(len(found)), periodic, periodic)] = found
    return np.rint(np.linalg.inv(combination) @ rotations @ combination).astype(int)


def largest_strain(old: np.ndarray, new: np.ndarray) -> float:
    """The most that any direction is stretched or squeezed between two cells."""
    return float(np.abs(np.linalg.svdvals(np.linalg.solve(old, new)) - 1).max())


def _pairs_within(structure: Structure, factor: float, margin: float = 0.0) -> Pairs:
    """The pairs nearer than `factor` times the sum of their covalent radii, plus the margin."""
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in structure.elements]] / Bohr
    pairs = find_pairs(structure, 2 * factor * radii.max() + margin)[len(structure) :]
    return pairs[pairs.distances < factor * (radii[pairs.first] + radii[pairs.second]) + margin]


def touching(structure: Structure, cell: np.ndarray) -> np.ndarray:
    """For each vector of a cell of the lattice, whether the atoms touch their images across it."""
    _, gaps, _, fractions = find_gaps(structure.positions, cell)
    if (filled := gaps < WIDEST_BOND).all():
        return filled
    pairs = _pairs_within(structure, _CONTACT, _CONTACT_MARGIN)
    crossed = np.floor(fractions[pairs.first] + pairs.vectors @ np.linalg.inv(cell)).any(axis=0)
    return crossed | filled


def is_molecular(structure: Structure) -> bool:
    """Whether the atoms form separate molecules: no path of bonds leads to an atom's own image."""
    half = _pairs_within(structure, _BOND)
    bonds: list[list[tuple[int, np.ndarray]]] = [[] for _ in structure.symbols]
    for pairs in half, half.reversed():
        for first, second, vector in zip(pairs.first, pairs.second, pairs.vectors, strict=True):
            bonds[first].append((second, vector))
    places: dict[int, np.ndarray] = {}
    for root in range(len(structure)):
        paths = [] if root in places else [(root, np.zeros(3))]
        while paths:
            atom, place = paths.pop()
            if atom not in places:
                places[atom] = place
                paths += [(other, place + vector) for other, vector in bonds[atom]]
            elif np.abs(places[atom] - place).max() > 1e-3:
                return False
    return True
