"""The adaptive functions at one geometry, in terms of the variables that are refined.

An atom's functions have the coefficients C = T + X. T are the free atom's orbitals, and X their
tails. On an atom a within the radius R,

    X_a = e_a B_a Y_a,    e_a^2 = sum over the centre's images of (1 - (r / R)^8)^4.

The amplitudes Y are the variables. The envelope e takes an atom into the support and out of it
with no jump. B is the complement of a's own T. A tail that held T would mix in that atom's
functions, which changes the basis but not what it spans, and Y would not be unique.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from kspy.adaptive.atoms import atomic_functions
from kspy.adaptive.centres import Centres
from kspy.adaptive.combinations import Combinations
from kspy.jit import bare_kernel
from kspy.linalg.ranges import ranges
from kspy.linalg.tiled import TILE, TileMatrix, Tiling
from kspy.linalg.tiled.ownership import empty_tiles, sum_over_ranks
from kspy.linalg.tiled.remote import parts_to_read, parts_to_write
from kspy.linalg.tiled.tiling import tiles_touched
from kspy.parallel.spread import Spread
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import pairs_around
from kspy.system.orbitals import Orbitals


class Amplitudes(NamedTuple):
    """This rank's Y, in a form that another geometry's support can take up."""

    #: The ascending key of each site: its centre times the number of atoms, plus its atom.
    keys: np.ndarray
    #: The number of amplitudes of each site.
    lengths: np.ndarray
    values: np.ndarray

    def of_all_ranks(self) -> tuple[np.ndarray, np.ndarray | Spread]:
        """The keys and values that one rank alone would have, for a checkpoint."""
        if world().size == 1:
            return self.keys, self.values
        keys, lengths = np.hstack(world().allgather((self.keys, self.lengths)))
        order = np.argsort(keys)
        offsets = np.append(0, np.cumsum(lengths[order]))
        places = ranges(offsets[np.searchsorted(keys[order], self.keys)], self.lengths)
        return keys[order], Spread.scattered(int(offsets[-1]), places, self.values)


class Support:
    """Where the tails may be other than zero at one geometry, and the map from Y to C.

    A site is an atom within the radius of a centre. Y is flat: site by site, a row-major block with
    a row for each function of the atom's complement and a column for each tail.

    Under MPI a rank has the sites of its own centres only.
    """

    def __init__(self, centres: Centres, orbitals: Orbitals) -> None:
        self.centres, self._sizes = centres, orbitals.pattern.sizes
        self.tiling = Tiling(orbitals.pattern, centres.order)
        #: The shape of C^T.
        self.shape = int(centres.counts.sum()), orbitals.pattern.dimension
        free, atoms = [atomic_functions(species) for species in orbitals.species], len(self._sizes)
        self.complements = Combinations([atom.complement for atom in free], orbitals.kinds)
        #: Each atom's orthonormal functions: its T, and then its B.
        self.orthonormal = Combinations([np.hstack(atom) for atom in free], orbitals.kinds)

        self._mine = centres.ranks == world().rank
        mine = np.flatnonzero(self._mine)
        pairs = pairs_around(orbitals.structure, mine, centres.radii.max())
        filled = centres.widths[pairs.first] * self.complements.sizes[pairs.second] > 0
        self._pairs = pairs = pairs[filled & (pairs.distances < centres.radii[pairs.first])]
        self.keys, self._sites = np.unique(pairs.first * atoms + pairs.second, return_inverse=True)
        owners, self.atoms = np.divmod(self.keys, atoms)
        self._widths = centres.widths[owners]
        #: The first site of each centre, then the number of sites.
        self.pointers = np.searchsorted(owners, np.arange(atoms + 1))
        #: The first amplitude of each site, then the number of amplitudes.
        self.offsets = self._offsets(self.keys)
        #: The number of amplitudes on all ranks.
        self.total_size = round(world().total(self.size))
        self._falls = 1 - (pairs.distances / centres.radii[pairs.first]) ** 8
        self.envelope = np.sqrt(np.bincount(self._sites, self._falls**4))

        blocks = (owners, self.atoms, self._widths), (mine, mine, centres.counts[mine])
        #: The pattern of the tiles of C^T in which this rank's functions lie.
        self._touched = scipy.sparse.csr_array(sum(self._tiles_of(*each) for each in blocks))
        self._touched.sort_indices()
        #: The pattern of the tiles of C^T, over all ranks.
        self.present = sum_over_ranks(self._touched)
        #: Where the elements of X and of T lie in the touched tiles.
        self._tails, self._heads = (self._elements_of(*each) for each in blocks)
        heads = [free[kind].orbitals for kind in orbitals.kinds[mine]]
        self._orbitals = np.concatenate([[], *heads], axis=None)

    @property
    def size(self) -> int:
        """The number of amplitudes on this rank."""
        return int(self.offsets[-1])

    def _offsets(self, keys: np.ndarray) -> np.ndarray:
        """The first amplitude of each of these sites, then the number of amplitudes."""
        owners, atoms = np.divmod(keys, len(self._sizes))
        return np.append(0, np.cumsum(self.complements.sizes[atoms] * self.centres.widths[owners]))

    def _tiles_of(
        self, owners: np.ndarray, atoms: np.ndarray, widths: np.ndarray
    ) -> scipy.sparse.csr_array:
        """The tiles that hold the first so many functions of each centre on an atom."""
        rows = tiles_touched(self.centres.starts[owners], widths, self.shape[0])
        return rows.T @ tiles_touched(self.tiling.starts[atoms], self._sizes[atoms], self.shape[1])

    def _elements_of(self, owners: np.ndarray, atoms: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Where the blocks of `_tiles_of` lie in the touched tiles, element by element."""
        corners, sizes = (
            (self.centres.starts[owners], self.tiling.starts[atoms]),
            self._sizes[atoms],
        )
        elements = np.empty(sizes @ widths, np.int64)
        _locate(*corners, sizes, widths, self._touched.indptr, self._touched.indices, elements)
        return elements

    def functions(self, amplitudes: np.ndarray, dtype: DTypeLike = np.float64) -> TileMatrix:
        """C^T: a row of coefficients for each adaptive function, in the order of `tiling`."""
        tiles = empty_tiles(self._touched.nnz, dtype)
        tiles.fill(0)
        tails = self.complements.expand(self.atoms, self._widths, self.enveloped(amplitudes))
        tiles.reshape(-1)[self._tails] = tails
        tiles.reshape(-1)[self._heads] += self._orbitals
        rows, columns = self._touched.tocoo().coords
        if world().size == 1:
            return TileMatrix.from_tiles(self.shape, rows, columns, tiles)
        whole = TileMatrix.zeros(self.shape, self.present, dtype)
        for part in parts_to_write(
            whole, rows, columns
        ):  # two ranks' functions may lie in one tile
            entries = part.find(rows, columns)
            part.tiles[part.places[entries[entries >= 0]]] = tiles[entries >= 0]
        return whole.measured()

    def tail_gradient(self, by_functions: TileMatrix) -> np.ndarray:
        """dE/d(e Y) for this rank's sites, from dE/dC^T on the pattern `present`."""
        rows, columns = self._touched.tocoo().coords
        tiles = np.zeros((len(rows), TILE, TILE), by_functions.dtype)
        for part in parts_to_read(by_functions, rows, columns):
            entries = part.find(rows, columns)  # the filter may have dropped some
            tiles[entries >= 0] = part.tiles[part.places[entries[entries >= 0]]]
        by_tails = tiles.reshape(-1)[self._tails].astype(np.float64)
        return self.complements.project(self.atoms, self._widths, by_tails)

    def enveloped(self, values: np.ndarray) -> np.ndarray:
        """Each site's block times its envelope."""
        return values * np.repeat(self.envelope, np.diff(self.offsets))

    def derivatives(self, amplitudes: np.ndarray, tail_gradient: np.ndarray) -> Derivatives:
        """The energy's gradient and strain through the envelope alone, from Y and dE/d(e Y)."""
        pairs, result = self._pairs, Derivatives.zero(len(self._sizes))
        by_envelope = np.add.reduceat(amplitudes * tail_gradient, self.offsets[:-1])
        factors = -16 * pairs.distances**6 / self.centres.radii[pairs.first] ** 8
        factors *= self._falls**3 * (by_envelope / self.envelope)[self._sites]
        result.add_pairs(pairs, np.zeros(0), factors[:, None] * pairs.vectors)
        world().sum(result.gradient)
        world().sum(result.strain)
        return result

    def amplitudes(self, values: np.ndarray) -> Amplitudes:
        """The flat Y with the keys of its sites, so that another geometry can take it up."""
        return Amplitudes(self.keys, np.diff(self.offsets), values)

    def my_amplitudes(self, keys: np.ndarray, values: np.ndarray | Spread) -> Amplitudes:
        """This rank's part of what `Amplitudes.of_all_ranks` gave, at any geometry."""
        offsets, mine = self._offsets(keys), self._mine[keys // len(self._sizes)]
        lengths = np.diff(offsets)[mine]
        return Amplitudes(keys[mine], lengths, values.take(ranges(offsets[:-1][mine], lengths)))

    def take_up(self, earlier: Amplitudes) -> np.ndarray:
        """Another support's Y on this one. A site that is new starts from zero."""
        if np.array_equal(earlier.keys, self.keys):
            return earlier.values
        old = np.searchsorted(earlier.keys, self.keys)
        known = np.append(earlier.keys, -1)[old] == self.keys
        starts = np.where(known, self._offsets(earlier.keys)[old], -1)
        values = np.zeros(self.size, earlier.values.dtype)
        _copy_sites(starts, earlier.values, self.offsets, values)
        return values


@bare_kernel
def _locate(
    tops: np.ndarray,
    lefts: np.ndarray,
    sizes: np.ndarray,
    widths: np.ndarray,
    pointers: np.ndarray,
    columns: np.ndarray,
    elements: np.ndarray,
) -> None:
    at = 0
    for block in range(len(tops)):
        for k in range(widths[block]):
            row = tops[block] + k
            tile = pointers[row // TILE]
            for i in range(sizes[block]):
                column = lefts[block] + i
                while columns[tile] < column // TILE:
                    tile += 1
                element = (np.int64(tile) * TILE + row % TILE) * TILE + column % TILE
                elements[at + i * widths[block] + k] = element
        at += sizes[block] * widths[block]


@bare_kernel
def _copy_sites(starts: np.ndarray, old: np.ndarray, offsets: np.ndarray, new: np.ndarray) -> None:
    for site in range(len(starts)):
        if starts[site] >= 0:
            for k in range(offsets[site + 1] - offsets[site]):
                new[offsets[site] + k] = old[starts[site] + k]
