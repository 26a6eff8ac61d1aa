"""How much memory a job will take. The counts of arrays are fitted to the peaks of whole runs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kspy.adaptive.sizes import default_radii, steps_kept, tailed_count
from kspy.grid.mesh import Shape, cutoff_of, shape_for
from kspy.grid.product_kinds import product_kinds
from kspy.grid.space import Box
from kspy.hamiltonian.functional_names import VAN_DER_WAALS
from kspy.parallel.world import world
from kspy.scf.guess import DensityMatrixHistory, PolynomialDensityMatrixHistory
from kspy.scf.model import Model
from kspy.solvers.auto import ProblemSize, share_of_tiles
from kspy.system.orbitals import kinds_of, overlap_reach
from kspy.system.precision import PRECISIONS

_LIBRARIES = 280_000_000  # Python, the kernels and LLVM
_SAMPLES = 24
_SMALL_MESH = 3_000_000  # points, up to which the mixer remembers every wave
_LONG_WAVES = 25.0  # hartree; on a larger mesh it remembers at least those with G^2 / 2 below this
_HALOS = 20.0  # bohr by which a rank's region of the finest mesh is wider than its domain
_PAIR_LIST = 250  # bytes that every rank holds for each pair of atoms, while it lists them
_NEIGHBOUR_OVERLAPS = 3.8  # the size of the atomic grids' overlaps, over that of S with images


def remembered_shape(cell: np.ndarray, shape: Shape) -> Shape:
    """Of the mesh whose waves the mixer keeps in its history."""
    if math.prod(shape) <= _SMALL_MESH:
        return shape
    a, b, c = map(min, shape, shape_for(cell, max(_LONG_WAVES, cutoff_of(cell, shape) / 4)))
    return a, b, c


class PairCounts(NamedTuple):
    #: The elements stored for S.
    stored: int = 0
    #: The same, if each periodic image of a pair had a block of its own.
    with_images: int = 0
    #: The products of two primitives that go on the grid.
    products: int = 0
    #: The pairs of atoms that overlap, each periodic image apart.
    pairs: int = 0


def count_pairs(model: Model, box: Box) -> PairCounts:
    """Estimates, from a few atoms' neighbours."""
    structure, precision = box.structure, PRECISIONS[model.precision]
    species, kinds = kinds_of(structure, model.species)
    reach, sizes = overlap_reach(species, precision.integral), np.array([s.size for s in species])
    inverse, volume = np.linalg.inv(box.cell), abs(np.linalg.det(box.cell))
    stored = with_images = products = pairs = 0.0
    cells = float(math.prod(model.kpoints.period))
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
            images = np.maximum(1, 4.2 * reach[a] ** 3 / volume)
            stored += sizes[a] * (blocks * np.minimum(images, cells)) @ sizes
            with_images += sizes[a] * (blocks * images) @ sizes
            primitives = [len(product_kinds(first.shells, second.shells)) for second in species]
            products += 0.3 * (blocks * images) @ primitives
            pairs += blocks @ images
    return PairCounts(int(stored), int(with_images), int(products), int(pairs))


def fractions_within(box: Box, radii: np.ndarray) -> np.ndarray:
    """The fraction of all atoms that lies within each radius of an atom, from a few of them."""
    positions, inverse = box.structure.positions, np.linalg.inv(box.cell)
    fractions = []
    for centre in positions[:: math.ceil(len(positions) / _SAMPLES)]:
        vectors = positions - centre
        if box.structure.cell is not None:
            vectors -= np.round(vectors @ inverse) @ box.cell
        fractions.append(np.searchsorted(np.sort(np.linalg.norm(vectors, axis=1)), radii))
    return np.mean(fractions, axis=0) / len(positions)


def adaptive_memory(model: Model, box: Box, size: ProblemSize, contracted: int) -> tuple[int, int]:
    """One spin's bytes for an adaptive basis of so many functions, and the elements of its s."""
    structure, n, adaptation = box.structure, size.dimension, model.adaptive_basis
    species, kinds = kinds_of(structure, model.species)
    radius = adaptation and adaptation.radius
    radii = np.full(len(kinds), radius) if radius else default_radii(structure.symbols)
    reach = overlap_reach(species, PRECISIONS[model.precision].integral)[:, kinds].mean()
    with_overlap, coupled = fractions_within(box, reach + np.array([1.0, 1.5]) * radii.mean())
    rows = (n - contracted) * fractions_within(box, radii)  # of each atom's tails
    widths = np.array([tailed_count(own) for own in species])[kinds]
    amplitudes, stored = rows @ widths, coupled * contracted**2 / 2
    track = 5 if model.geometries > 1 else 0
    tiles = size.stored + 1.6 * with_overlap * contracted * n + 3.2 * stored  # S, H; SC, HC; s, h
    doubles = (1 if size.single else 2) * tiles + 0.6 * rows @ rows  # with the preconditioner
    doubles += amplitudes * (10 + track + steps_kept(amplitudes)) / 2
    return int(8 * doubles * share_of_tiles()), int(stored)


def hamiltonian_memory(model: Model, box: Box, pairs: PairCounts, augmented: float) -> int:
    """One rank's peak bytes, apart from the solver. A fraction of the atoms has atomic grids."""
    spins, ranks = model.spins, world().size
    history = min(model.mixer_history, model.max_iterations - 1) * (1.5 if model.magnetic else 1)
    remembered = math.prod(remembered_shape(box.cell, box.shape)) / math.prod(box.shape)
    reached = min(1.0, ranks ** (-1 / 3) + _HALOS / np.cbrt(abs(np.linalg.det(box.cell)))) ** 3
    arrays = 4 * reached + (5 + spins * (4 + 0.8 * (3 + history) * remembered)) / ranks
    past = (
        DensityMatrixHistory
        if model.dynamics and not model.adaptive_basis
        else PolynomialDensityMatrixHistory
    ).depth
    matrices = 1 + spins * (2.5 + past * (model.geometries > 1))
    if model.kpoints.is_gamma:
        matrices /= ranks
    shared = 8 * _NEIGHBOUR_OVERLAPS * augmented * pairs.with_images + 30 * pairs.products
    doubles = arrays * math.prod(box.shape) + matrices * pairs.stored
    if model.xc in VAN_DER_WAALS:  # some 60 arrays on its coarse mesh, which a molecule pads
        lengths = np.linalg.norm(box.cell, axis=1) + 16 * (box.structure.cell is None)
        doubles += 60 * math.prod(3.6 * lengths)
    repeated = _LIBRARIES + _PAIR_LIST * pairs.pairs * (ranks > 1)
    return int(repeated + 8 * doubles + shared / ranks)
