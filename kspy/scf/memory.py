"""How much memory a job will take."""

from __future__ import annotations

import math

import numpy as np

from kspy.grid.products import product_kinds
from kspy.grid.space import Box
from kspy.parallel.world import world
from kspy.scf.model import Model
from kspy.system.orbitals import kinds_of, overlap_reach
from kspy.system.precision import PRECISIONS

_LIBRARIES = 400_000_000  # Python, the kernels and LLVM
_SAMPLES = 24
_NEIGHBOUR_OVERLAPS = 8  # the size of the atomic grids' overlaps, over that of S


def count_pairs(model: Model, box: Box) -> tuple[int, int]:
    """Estimates of the elements stored for S and of the products, from a few atoms' neighbours."""
    structure, precision = box.structure, PRECISIONS[model.precision]
    species, kinds = kinds_of(structure, model.species)
    reach, sizes = overlap_reach(species, precision.integral), np.array([s.size for s in species])
    inverse, volume = np.linalg.inv(box.cell), abs(np.linalg.det(box.cell))
    stored = products = 0.0
    for a, first in enumerate(species):
        (atoms,) = np.nonzero(kinds == a)
        samples = atoms[:: math.ceil(len(atoms) / _SAMPLES)]
        for atom in samples:
            vectors = structure.positions - structure.positions[atom]
            if structure.cell is not None:
                vectors -= np.round(vectors @ inverse) @ box.cell
            near = np.linalg.norm(vectors, axis=1) < reach[a, kinds]
            blocks = (
                np.bincount(kinds[near], minlength=len(species)) * len(atoms) / len(samples) / 2
            )
            stored += sizes[a] * blocks @ sizes
            images = np.maximum(1, 4.2 * reach[a] ** 3 / volume)
            primitives = [len(product_kinds(first.shells, second.shells)) for second in species]
            products += 0.3 * (blocks * images) @ primitives
    return int(stored), int(products)


def hamiltonian_memory(model: Model, box: Box, stored: int, products: int, augmented: float) -> int:
    """One rank's peak bytes, apart from the solver. A fraction of the atoms has atomic grids."""
    spins, ranks = 1 if model.multiplicity == 1 else 2, world().size
    history = min(model.mixer_history, model.max_iterations - 1) * (1.5 if model.magnetic else 1)
    arrays = 4 + (5 + spins * (7 + history)) / ranks
    matrices = 2.0 + spins * (4 + (5 if model.geometries > 1 else 0))
    matrices += _NEIGHBOUR_OVERLAPS * augmented / ranks
    return int(
        _LIBRARIES + 8 * (arrays * math.prod(box.shape) + matrices * stored) + 60 * products / ranks
    )
