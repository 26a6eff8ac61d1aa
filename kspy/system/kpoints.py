"""A Monkhorst-Pack mesh of k-points, and the lattice cells that it tells apart."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kspy.linalg.cells import GAMMA, Period, cell_numbers
from kspy.system.neighbours import Pairs

#: Whole combinations of the cell's vectors, one to a row.
Combination = tuple[tuple[int, ...], ...]
OWN_VECTORS: Combination = ((1, 0, 0), (0, 1, 0), (0, 0, 1))


@dataclass(frozen=True)
class KMesh:
    """The points (i + shift / 2) / n along each reciprocal lattice vector, for i from 0 to n - 1.

    Unshifted, they are the waves of a supercell of n cells at its Gamma point.
    """

    shape: tuple[int, int, int] = (1, 1, 1)
    shift: tuple[bool, bool, bool] = (False, False, False)
    #: The lattice vectors to which the shape and the shift refer. In a skewed cell they are not
    #: the cell's own, to which `period` and `points` always refer.
    vectors: Combination = OWN_VECTORS

    @property
    def _inverse(self) -> np.ndarray:
        """The cell's vectors as combinations of the mesh's."""
        return np.rint(np.linalg.inv(self.vectors)).astype(int)

    @property
    def supercell(self) -> Combination:
        """The supercell that the mesh stands for, in the cell's vectors."""
        rows = zip(self.shape, self.vectors, strict=True)
        return tuple(tuple(n * step for step in row) for n, row in rows)

    def with_supercell(self, supercell: Combination) -> KMesh:
        """The mesh with the same shift that stands for another supercell."""
        a, b, c = shape = [math.gcd(*row) for row in supercell]
        rows = zip(shape, supercell, strict=True)
        return KMesh((a, b, c), self.shift, tuple(tuple(x // n for x in row) for n, row in rows))

    @property
    def period(self) -> Period:
        """Along each lattice vector, the number of cells after which every exp(i k R) repeats."""
        own = np.multiply(self.shape, np.add(1, self.shift))
        a, b, c = np.lcm.reduce(own // np.gcd(own, self._inverse), axis=1).tolist()
        return a, b, c

    @property
    def is_gamma(self) -> bool:
        return self.shape == GAMMA and not any(self.shift)

    @property
    def size(self) -> int:
        """The number of points in the full mesh."""
        return math.prod(self.shape)

    @property
    def count(self) -> int:
        """The number of points that are left by time reversal, which makes k and -k alike."""
        axes = zip(self.shape, self.shift, strict=True)
        return (self.size + math.prod(1 if n % 2 else 2 - 2 * s for n, s in axes)) // 2

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The fractional k-points that time reversal leaves, and their multiplicities, 1 or 2.

        Successive points are neighbours in the mesh where they can be.
        """
        shape, shift = np.array(self.shape), np.array(self.shift)
        a, b, c = np.indices(self.shape).reshape(3, -1)
        rows = a * shape[1] + b  # every other row is walked backwards, and every other plane
        b, c = np.where(a % 2, shape[1] - 1 - b, b), np.where(rows % 2, shape[2] - 1 - c, c)
        indices = np.stack([a, b, c], axis=1)
        own, opposite = (cell_numbers(i, self.shape) for i in (indices, -indices - shift))
        kept = own <= opposite
        points = (indices[kept] + shift / 2) / shape @ self._inverse.T % 1
        return points - (points > 0.5), 1 + (own < opposite)[kept]

    def keeps(self, rotations: np.ndarray) -> bool:
        """Whether each rotation W of the cell's vectors, k -> W k, maps the mesh onto itself."""
        shape, shift = np.array(self.shape), np.array(self.shift) / 2
        of_indices = shape[:, None] * (self.vectors @ rotations @ self._inverse) / shape
        steps = np.append(of_indices, of_indices @ shift - shift)
        return bool(np.abs(steps - np.rint(steps)).max() < 1e-9)


GAMMA_POINT = KMesh()


@dataclass(frozen=True, eq=False)
class PairCells:
    """Says in which cell the second atom of a pair lies, if the first is in the home cell.

    The home cell holds the atoms where the user has them, not wrapped, so that a block of P keeps
    its cell as they move.
    """

    period: Period
    #: The user's lattice vectors, and the atoms' coordinates in them.
    cell: np.ndarray
    fractions: np.ndarray

    def cells(self, pairs: Pairs) -> np.ndarray:
        """For each pair, the number that `cell_numbers` gives to the cell of its second atom."""
        within = self.fractions[pairs.second] - self.fractions[pairs.first]
        vectors = np.rint(pairs.vectors @ np.linalg.inv(self.cell) - within)
        return cell_numbers(vectors.astype(np.int64), self.period)
