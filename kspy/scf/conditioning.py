"""Tighter thresholds for a basis that is close to linear dependence, and for a small cell.

An error of size e in H moves a state whose overlap eigenvalue is s by e / s. If that reaches a
hartree, a state that should be empty falls below the Fermi level and the energy collapses.

Screening counts on P being small between distant atoms. At the Gamma point all images of an atom
share one block of P, so in a small cell it is not, and the products left out add up. With
k-points, the cell that counts is the matching supercell. A magnet's soft modes magnify that noise.
"""

import math

import numpy as np

from kspy.hamiltonian.two_centre import TwoCentre
from kspy.linalg.bloch import BlochSums
from kspy.parallel.world import world
from kspy.scf.model import Model
from kspy.system.kpoints import PairCells
from kspy.system.neighbours import find_pairs
from kspy.system.orbitals import Orbitals
from kspy.system.precision import PRECISIONS, Precision
from kspy.system.structure import Structure

_CLUSTER = 400  # functions
_LEVELS = 2000  # eigenvalues, over a sample of the k-points
_SAFE_RATIO = 1e-3  # of a product's threshold to the lowest eigenvalue
_LOWEST_KEPT = 1e-9
_NEAREST_IMAGE = 13.0  # bohr; a cell with a shorter lattice vector is small


def precision_for(model: Model, structure: Structure) -> Precision:
    """The model's precision, tightened by whole powers of ten where that is needed."""
    asked = PRECISIONS[model.precision]
    lowest = max(lowest_overlap_eigenvalue(model, structure), _LOWEST_KEPT)
    for_basis = math.ceil(math.log10(asked.product / (_SAFE_RATIO * lowest)))
    supercell = None if structure.cell is None else np.diag(model.kpoints.shape) @ structure.cell
    images = Structure(structure.symbols[:1], structure.positions[:1], supercell)
    for_cell = (len(find_pairs(images, _NEAREST_IMAGE)) > 1) * (2 if model.magnetic else 1)
    return asked.tightened(max(for_basis, for_cell))


def lowest_overlap_eigenvalue(model: Model, structure: Structure) -> float:
    """An estimate of the lowest eigenvalue of S, from the atoms around the most crowded place.

    It is an upper bound, and usually within a factor of 10.
    """
    positions = structure.positions
    sizes = np.array([model.species[symbol].size for symbol in structure.symbols])
    chosen = np.arange(len(structure))
    if sizes.sum() > _CLUSTER:
        pairs = find_pairs(structure, 8.0, both_ways=True)
        crowding = np.bincount(pairs.first, sizes[pairs.second] * np.exp(-pairs.distances / 3))
        vectors = positions - positions[crowding.argmax()]
        if structure.cell is not None:
            vectors -= np.round(vectors @ np.linalg.inv(structure.cell)) @ structure.cell
        nearest = np.argsort(np.linalg.norm(vectors, axis=1))
        chosen = nearest[np.cumsum(sizes[nearest]) <= _CLUSTER]
    cluster = Structure(
        tuple(structure.symbols[i] for i in chosen), positions[chosen], structure.cell
    )
    pair_cells = None
    if structure.cell is not None and not model.kpoints.is_gamma:
        fractions = cluster.positions @ np.linalg.inv(structure.cell)
        pair_cells = PairCells(model.kpoints.period, structure.cell, fractions)
        points = np.random.default_rng(0).permutation(model.kpoints.points()[0])
        points = points[: _LEVELS // sizes[chosen].sum()]
    orbitals = Orbitals.overlapping(cluster, model.species, 1e-11, pair_cells)
    overlap = TwoCentre(orbitals, "ovlp").matrix()
    if pair_cells:
        sums = BlochSums(overlap.pattern, points)
        matrices = sums.dense_at(sums.table(overlap), slice(None))
    else:
        matrices = overlap.to_dense()
    return world().broadcast(float(np.linalg.eigvalsh(matrices).min()))
