"""What the adaptive basis takes from the free atoms."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from kspy.hamiltonian.two_centre import TwoCentre
from kspy.parallel.world import world
from kspy.system.atom import atomic_orbitals
from kspy.system.neighbours import Pairs
from kspy.system.orbitals import Orbitals
from kspy.system.species import Species
from kspy.system.structure import Structure

_DEPENDENT = 1e-7  # a function that has less of its norm squared left than this adds nothing


class AtomicFunctions(NamedTuple):
    """A species' basis, split into the free atom's orbitals T and their complement B.

    Both are columns of coefficients. Together they are orthonormal, and span the basis.
    """

    #: The orbitals of the occupied shells. The outermost s orbital is the last.
    orbitals: np.ndarray
    #: What is left of the atom's basis. Tails are made of this.
    complement: np.ndarray


def atomic_functions(species: Species) -> AtomicFunctions:
    """A species' T and B. All ranks must ask together, and get the same bits."""
    return world().broadcast(_atomic_functions(species))


@cache
def _atomic_functions(species: Species) -> AtomicFunctions:
    alone = Structure((species.symbol,), np.zeros((1, 3)), None)
    basis = Orbitals(alone, {species.symbol: species}, Pairs.on_site(1))
    overlap, by_l = TwoCentre(basis, "ovlp").matrix().to_dense(), atomic_orbitals(species)
    orbitals = np.hstack([by_l[l] for l in sorted(by_l, reverse=True)])
    # Signs and order must not hang on rounding, or a restart would misread its amplitudes.
    sizeable = np.abs(orbitals) > 0.5 * np.abs(orbitals).max(axis=0)
    columns = orbitals * np.sign(orbitals[sizeable.argmax(axis=0), np.arange(orbitals.shape[1])])
    while columns.shape[1] < species.size:
        rests = np.eye(species.size)
        for _ in range(2):
            rests -= columns @ (columns.T @ overlap @ rests)
        squares = np.sum(rests * (overlap @ rests), axis=0)
        if squares.max() < _DEPENDENT:
            break
        pivot = np.argmax(squares > 0.9 * squares.max())
        columns = np.column_stack([columns, rests[:, pivot] / np.sqrt(squares[pivot])])
    columns[np.abs(columns) < 1e-13] = 0  # unlike l and m do not mix
    return AtomicFunctions(*np.split(columns, [orbitals.shape[1]], axis=1))
