"""The inverse root Z of the overlap matrix, in tiles: Z^T S Z = 1."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.ordering import compact_order
from kspy.linalg.tiled import TileMatrix, Tiling, combine, product
from kspy.linalg.tiled.probes import norm, probes, spectrum_ends
from kspy.linalg.tiled.products import Term
from kspy.linalg.tiled.sieve import Sieve
from kspy.solvers.base import SINGULAR_OVERLAP, SolverError
from kspy.solvers.foe import chebyshev

_WIDEST = 200  # the ratio of the ends of the interval on which x^(-1/2) is expanded
_STRIDE = 4  # polynomials that are held at once, so that only every fourth term costs a product
_MOST_REFINEMENTS = 13  # each gains a factor of 3.5 on the lowest eigenvalue of Z^T S Z
_MOST_CARRIES = 30  # changes of S after which Z has strayed from the symmetric, sparsest root


class InverseRoot:
    """S^(-1/2) as a Chebyshev series, as in CheSS, and then refined.

    With d = 1 - Z^T S Z, a refinement is Z <- Z (1 + d/2 + 3d^2/8), which cubes the error
    (Niklasson, Phys. Rev. B 70, 193102). It supplies the lowest eigenvalues of an ill-conditioned
    S, for which the series would be too long, and it carries Z over to the next S.
    """

    def __init__(self) -> None:
        self._order: np.ndarray | None = None
        self._root: TileMatrix | None = None
        self._carries = 0
        #: The number of times that Z has changed.
        self.version = 0

    def set_overlap(self, overlap: BlockMatrix) -> None:
        if self._order is None or not np.array_equal(overlap.pattern.sizes, self._sizes):
            self._order, self._root = compact_order(overlap), None
        self._sizes: np.ndarray = overlap.pattern.sizes
        self._tiling, self._blocks = Tiling(overlap.pattern, self._order), overlap
        self._threshold, self._carries = np.inf, self._carries + 1

    def prepare(self, threshold: float, dtype: DTypeLike) -> None:
        """Make Z as accurate as products with this filter threshold are, unless it already is."""
        if self._root and self._threshold <= threshold and self._root.dtype == dtype:
            return
        self._overlap = self._tiling.to_tiles(self._blocks, dtype)
        root, self._root = self._root, None
        if root and self._carries <= _MOST_CARRIES:
            root = self._refined(root.astype(dtype), threshold, 4)
        else:
            root = None
        if root is None:
            self._carries = 0
            root = self._refined(self._expanded(threshold), threshold, _MOST_REFINEMENTS)
        if root is None:
            raise SolverError(SINGULAR_OVERLAP)
        self._root, self._threshold, self.version = root, threshold, self.version + 1

    @property
    def root(self) -> TileMatrix:
        assert self._root is not None
        return self._root

    def _expanded(self, threshold: float) -> TileMatrix:
        """A first Z: the Chebyshev series of S^(-1/2), which is rough if S is ill-conditioned."""
        overlap = self._overlap
        lowest, highest = spectrum_ends(overlap, 24)
        if lowest <= 0:
            raise SolverError(SINGULAR_OVERLAP)
        bounds = max(0.9 * lowest, highest / _WIDEST), 1.03 * highest
        accuracy = threshold if 0.9 * lowest > highest / _WIDEST else 0.01
        terms = chebyshev.terms_needed(
            lambda x: (x / highest) ** -0.5, bounds, max(accuracy, 1e-14)
        )
        series = chebyshev.series(lambda x: x**-0.5, bounds, terms + -terms % _STRIDE)
        one, width = TileMatrix.identity(overlap.shape[0], overlap.dtype), bounds[1] - bounds[0]
        mapped = [(2 / width, overlap), (-sum(bounds) / width, one)]
        powers = [one, combine(mapped, threshold, symmetric=True)]
        while len(powers) <= _STRIDE:
            step: list[Term] = [(2.0, powers[1], powers[-1]), (-1.0, powers[-2])]
            powers.append(combine(step, threshold, symmetric=True))
        giant, sums = powers.pop(), list[TileMatrix]()
        for j, row in reversed(list(enumerate(chebyshev.fold_series(series, _STRIDE)))):
            step = list(zip(row, powers, strict=True))  # Clenshaw's recurrence in `giant`
            step += [(2.0 if j else 1.0, giant, last) for last in sums[:1]]
            step += [(-1.0, earlier) for earlier in sums[1:]]
            sums = [combine(step, threshold, symmetric=True), *sums[:1]]
        return sums[0]

    def _refined(self, root: TileMatrix, threshold: float, steps: int) -> TileMatrix | None:
        """Z, refined to the filter's accuracy; None if so many steps do not reach that."""
        size = root.shape[0]
        one, vectors = TileMatrix.identity(size, root.dtype), probes(size)
        allowed = 3 * threshold * np.sqrt(size)
        for _ in range(steps):
            terms: list[Term] = [
                (1.0, one),
                (-1.0, root.T, product(self._overlap, root, threshold)),
            ]
            defect = combine(terms, threshold, symmetric=True)
            del terms
            twice = defect.apply(defect.apply(vectors))
            left = 5 / 8 * norm(defect.apply(twice))
            if not left < np.sqrt(size):
                return None
            terms = [(0.5, defect)]
            if norm(twice) > allowed:
                terms.append((3 / 8, defect, defect))
            change = combine(terms, threshold, symmetric=True)
            root = combine([(1.0, root), (1.0, root, change)], threshold)
            if left <= allowed:
                return root
        return None

    def defect(self, vectors: np.ndarray) -> np.ndarray:
        """(1 - Z^T S Z) times vectors."""
        return vectors - self.apply_reduced(self._overlap, vectors)

    def apply_reduced(self, matrix: TileMatrix, vectors: np.ndarray) -> np.ndarray:
        """Z^T A Z times vectors, with nothing filtered."""
        return self.root.T.apply(matrix.apply(self.root.apply(vectors)))

    def tiles(self, matrix: BlockMatrix) -> TileMatrix:
        """A matrix on the pattern of S, in tiles of Z's order and precision."""
        return self._tiling.to_tiles(matrix, self.root.dtype)

    def reduce(self, matrix: TileMatrix, sieve: Sieve) -> TileMatrix:
        """Z^T A Z: an operator in the orthonormal basis."""
        half = sieve.combine([(1.0, sieve.given(matrix), self.root)])
        return sieve.combine([(1.0, self.root.T, half)], symmetric=True)

    def restore(self, matrix: TileMatrix, sieve: Sieve) -> BlockMatrix:
        """Z X Z^T on the pattern of S: a density matrix in the basis of S."""
        half, within = sieve.combine([(1.0, self.root, matrix)]), self._tiling.present
        whole = product(half, self.root.T, sieve.threshold, symmetric=True, within=within)
        del half
        return self._tiling.to_blocks(whole)
