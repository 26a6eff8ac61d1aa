"""The Chebyshev polynomials of H in tiles, by CheSS's recursion on a fixed pattern."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.tiled import TILE, TileMatrix, combine
from kspy.linalg.tiled.ownership import sum_over_ranks
from kspy.linalg.tiled.probes import norm, probes, spectrum_ends
from kspy.linalg.tiled.products import Term
from kspy.linalg.tiled.sieve import Sieve
from kspy.solvers.foe import chebyshev
from kspy.solvers.foe.chebyshev import Function, Interval, Spectrum
from kspy.solvers.foe.root import InverseRoot

_SOURCES = 256  # tiles whose distances to all others are held at once


class Recursion:
    """T_(k+1) = 2 T_k A - T_(k-1), with A = Z^T H Z scaled to [-1, 1], in place of `Expansion`.

    A polynomial of high degree does not decay, so each row of tiles is confined to those within
    the radius. No polynomial is kept: the moments take half a product for each term, and each
    function of H takes one.
    """

    def __init__(
        self, root: InverseRoot, hamiltonian: BlockMatrix, radius: float, threshold: float
    ) -> None:
        root.prepare(threshold, np.float64)
        self._root, self._threshold, self._hamiltonian = root, threshold, root.tiles(hamiltonian)
        self._reduced = root.reduce(self._hamiltonian, Sieve(threshold))
        self._one = TileMatrix.identity(hamiltonian.pattern.dimension)
        self._within = _within(self._reduced, radius)
        self.cut = self._within.nnz < self._within.shape[0] ** 2
        #: The most functions that one row reaches.
        self.largest = min(TILE * int(np.diff(self._within.indptr).max()), self._one.shape[0])
        self.ends = spectrum_ends(self._reduced, 24)

    def estimate_ends(self) -> Interval:
        return self.ends

    def expand(
        self, bounds: Interval, terms: int, likely: Function | None = None
    ) -> Spectrum | None:
        """The moments of at least so many polynomials. None if the bounds are too narrow."""
        if not bounds[0] < self.ends[0] <= self.ends[1] < bounds[1]:
            return None
        self._bounds, self._terms, width = bounds, terms + terms % 2, bounds[1] - bounds[0]
        mapped = [(2 / width, self._reduced), (-sum(bounds) / width, self._one)]
        self._scaled, size = combine(mapped, 0.0, symmetric=True), self._one.shape[0]
        moments, first = [], self._scaled.trace()
        for polynomial, following in self._pairs():  # T_2k = 2 T_k^2 - 1, and so on
            moments += [
                2 * polynomial.dot(polynomial) - size,
                2 * polynomial.dot(following) - first,
            ]
            if not moments[-2] < 1.01 * size:  # a level lies outside the bounds
                self.ends = bounds
                return None
        return Spectrum(np.array(moments), bounds)

    def _pairs(self) -> Iterator[tuple[TileMatrix, TileMatrix]]:
        """T_k and T_(k+1), for half of the terms."""
        earlier, last = self._one, self._sum([(1.0, self._scaled)])
        for _ in range(self._terms // 2):
            yield earlier, last
            earlier, last = last, self._sum([(2.0, last, self._scaled), (-1.0, earlier)])

    def _sum(self, terms: list[Term]) -> TileMatrix:
        return combine(terms, self._threshold, within=self._within)

    def evaluate(self, function: Function, pattern: BlockPattern) -> tuple[BlockMatrix, float]:
        """f(H) on the pattern of S, by Clenshaw's recurrence, and its error's Frobenius norm.

        The error comes from the same series on a few vectors, where nothing is cut.
        """
        vectors, (lower, upper) = probes(self._one.shape[0]), self._bounds
        sums, exact = list[TileMatrix](), (np.zeros_like(vectors),) * 2
        series = chebyshev.series(function, self._bounds, self._terms)
        for k in range(self._terms - 1, -1, -1):
            twice, terms = 2.0 if k else 1.0, list[Term]([(series[k], self._one)])
            terms += [(twice, last, self._scaled) for last in sums[:1]]
            sums = [self._sum(terms + [(-1.0, earlier) for earlier in sums[1:]]), *sums[:1]]
            image = 2 * self._root.apply_reduced(self._hamiltonian, exact[0])
            image = (image - (upper + lower) * exact[0]) / (upper - lower)
            exact = series[k] * vectors + twice * image - exact[1], exact[0]
        result = combine([(0.5, sums[0]), (0.5, sums[0].T)], 0.0, symmetric=True)
        error = np.hypot(norm(result.apply(vectors) - exact[0]), norm(self._root.defect(exact[0])))
        return self._root.restore(result, Sieve(self._threshold)), float(error)

    def release(self) -> None:
        """Do nothing: unlike `Expansion`, this keeps no polynomials."""


def _within(matrix: TileMatrix, radius: float) -> scipy.sparse.csr_array:
    """The pattern of the tiles within a radius of each row, where a step is -ln(coupling) long."""
    graph = sum_over_ranks(matrix.norm_matrix()).astype(float)
    largest = graph.data[np.not_equal(*graph.tocoo().coords)].max(initial=1e-300)
    graph.data = -np.log(np.clip(0.4 * graph.data / largest, 1e-30, 0.5))
    count = graph.shape[0]
    parts = [
        scipy.sparse.csr_array(np.isfinite(csgraph.dijkstra(graph, indices=sources, limit=radius)))
        for sources in np.array_split(np.arange(count), -(-count // _SOURCES))
    ]
    return scipy.sparse.vstack(parts, format="csr")
