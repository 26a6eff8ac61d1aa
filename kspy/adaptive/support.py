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

from kspy.adaptive.atoms import free_atom
from kspy.adaptive.centres import Centres
from kspy.adaptive.combinations import Combinations
from kspy.jit import bare_kernel
from kspy.linalg.tiled import TILE, TileMatrix, Tiling
from kspy.linalg.tiled.matrix import empty_tiles
from kspy.linalg.tiled.tiling import tiles_touched
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import find_pairs
from kspy.system.orbitals import Orbitals


class Amplitudes(NamedTuple):
    """Y, in a form that another geometry's support can take up."""

    #: Of each site: its centre times the number of atoms, plus its atom. They rise.
    keys: np.ndarray
    values: np.ndarray


class Support:
    """A site is an atom within the radius of a centre. Y is flat: site by site, a row-major block
    with a row for each function of the atom's complement and a column for each tail."""

    def __init__(self, centres: Centres, orbitals: Orbitals) -> None:
        self.centres, self._sizes = centres, orbitals.pattern.sizes
        self.tiling = Tiling(orbitals.pattern.whole, centres.order)
        #: Of C^T.
        self.shape = int(centres.counts.sum()), orbitals.pattern.dimension
        free, atoms = [free_atom(species) for species in orbitals.species], len(self._sizes)
        self.complements = Combinations([atom.complement for atom in free], orbitals.kinds)
        #: Each atom's T and then its B.
        self.orthonormal = Combinations([np.hstack(atom) for atom in free], orbitals.kinds)

        pairs = find_pairs(orbitals.structure, centres.radii.max(), both_ways=True)
        filled = centres.widths[pairs.first] * self.complements.sizes[pairs.second] > 0
        self._pairs = pairs = pairs[filled & (pairs.distances < centres.radii[pairs.first])]
        self.keys, self._sites = np.unique(pairs.first * atoms + pairs.second, return_inverse=True)
        owners, self.atoms = np.divmod(self.keys, atoms)
        self._widths = centres.widths[owners]
        #: The first site of each centre, then the number of sites.
        self.pointers = np.searchsorted(owners, np.arange(atoms + 1))
        #: The first amplitude of each site, then the number of amplitudes.
        self.offsets = self._offsets(self.keys)
        self._falls = 1 - (pairs.distances / centres.radii[pairs.first]) ** 8
        self.envelope = np.sqrt(np.bincount(self._sites, self._falls**4))

        everyone = np.arange(atoms)
        blocks = (owners, self.atoms, self._widths), (everyone, everyone, centres.counts)
        #: Has an entry for each tile of C^T.
        self.present = scipy.sparse.csr_array(sum(self._tiles_of(*each) for each in blocks))
        self.present.sort_indices()
        #: Where the elements of X and of T lie in those tiles.
        self._tails, self._heads = (self._elements_of(*each) for each in blocks)
        self._orbitals = np.concatenate([free[k].orbitals for k in orbitals.kinds], axis=None)

    @property
    def size(self) -> int:
        """The number of amplitudes."""
        return int(self.offsets[-1])

    def _offsets(self, keys: np.ndarray) -> np.ndarray:
        owners, atoms = np.divmod(keys, len(self._sizes))
        return np.append(0, np.cumsum(self.complements.sizes[atoms] * self.centres.widths[owners]))

    def _tiles_of(
        self, owners: np.ndarray, atoms: np.ndarray, widths: np.ndarray
    ) -> scipy.sparse.csr_array:
        """The tiles that hold the first so many functions of each centre on an atom."""
        rows = tiles_touched(self.centres.starts[owners], widths, self.shape[0])
        return rows.T @ tiles_touched(self.tiling.starts[atoms], self._sizes[atoms], self.shape[1])

    def _elements_of(self, owners: np.ndarray, atoms: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Where the elements of those blocks lie among the tiles, row-major block by block."""
        corners, sizes = (
            (self.centres.starts[owners], self.tiling.starts[atoms]),
            self._sizes[atoms],
        )
        elements = np.empty(sizes @ widths, np.int64)
        _locate(*corners, sizes, widths, self.present.indptr, self.present.indices, elements)
        return elements

    def functions(self, amplitudes: np.ndarray, dtype: DTypeLike = np.float64) -> TileMatrix:
        """C^T: a row of coefficients for each adaptive function, in the order of `tiling`."""
        tiles = empty_tiles(self.present.nnz, dtype)
        tiles.fill(0)
        tails = self.complements.expand(self.atoms, self._widths, self.enveloped(amplitudes))
        tiles.reshape(-1)[self._tails] = tails
        tiles.reshape(-1)[self._heads] += self._orbitals
        rows, columns = self.present.tocoo().coords
        return TileMatrix.from_tiles(self.shape, rows, columns, tiles)

    def slopes(self, by_functions: TileMatrix) -> np.ndarray:
        """From dE/dC^T within `present`, the derivative by e Y."""
        (rows, columns), width = self.present.tocoo().coords, np.int64(self.present.shape[1])
        kept = by_functions.rows * width + by_functions.columns  # the filter may have dropped some
        tiles = np.zeros((len(rows), TILE, TILE), by_functions.dtype)
        tiles[np.searchsorted(rows * width + columns, kept)] = by_functions.tiles
        by_tails = tiles.reshape(-1)[self._tails].astype(np.float64)
        return self.complements.project(self.atoms, self._widths, by_tails)

    def enveloped(self, values: np.ndarray) -> np.ndarray:
        """Each site's block times its envelope."""
        return values * np.repeat(self.envelope, np.diff(self.offsets))

    def derivatives(self, amplitudes: np.ndarray, slopes: np.ndarray) -> Derivatives:
        """Those of the energy through the envelope alone, at fixed Y."""
        pairs, result = self._pairs, Derivatives.zero(len(self._sizes))
        by_envelope = np.add.reduceat(amplitudes * slopes, self.offsets[:-1])
        factors = -16 * pairs.distances**6 / self.centres.radii[pairs.first] ** 8
        factors *= self._falls**3 * (by_envelope / self.envelope)[self._sites]
        result.add_pairs(pairs, np.zeros(0), factors[:, None] * pairs.vectors)
        return result

    def take_up(self, earlier: Amplitudes) -> np.ndarray:
        """Another support's Y on this one. A site that is new starts from zero."""
        if np.array_equal(earlier.keys, self.keys):
            return earlier.values
        old = np.searchsorted(earlier.keys, self.keys).clip(max=len(earlier.keys) - 1)
        starts = np.where(earlier.keys[old] == self.keys, self._offsets(earlier.keys)[old], -1)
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
