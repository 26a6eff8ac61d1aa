"""Supernodal LDL^T of a real or complex symmetric matrix, and selected inversion.

Nothing is pivoted. H - zS needs no pivoting when Im z > 0, since every Schur complement then
has a definite imaginary part; for real z the caller watches the pivots.
"""

from __future__ import annotations

import numpy as np

from kspy.jit import kernel
from kspy.linalg.supernodes import Link, Supernodes

#: The value that stands for zero in single precision, where fill-in would decay into the slow
#: subnormal numbers.
_FLOOR = 1e-15 + 1e-15j


class Factor:
    """The memory for one matrix, which becomes its factor and then part of its inverse."""

    def __init__(self, nodes: Supernodes, dtype: type) -> None:
        self._nodes = nodes
        self.values: np.ndarray = np.empty(nodes.offsets[-1], dtype)
        self._panels = [
            self.values[start:stop].reshape(-1, width)
            for start, stop, width in zip(
                nodes.offsets, nodes.offsets[1:], nodes.widths, strict=False
            )
        ]
        self._scratch: np.ndarray = np.empty(nodes.heights.max() * nodes.widths.max(), dtype)

    def _block(self, rows: int, columns: int) -> np.ndarray:
        return self._scratch[: rows * columns].reshape(rows, columns)

    def factorise(
        self,
        where: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
        weight: complex,
        negligible: float = 0.0,
    ) -> np.ndarray:
        """Factor first + weight * second, whose elements lie at `where`. Returns the pivots.

        A panel then holds the inverse of its diagonal block of L, and below it the rest of L.
        Its last rows count as zero while all their elements are below `negligible`. The factor and
        the inverse are then exact for a matrix that differs by those elements.
        """
        self.values.fill(_FLOOR if self.values.dtype == np.complex64 else 0)
        weight = complex(weight) if np.iscomplexobj(self.values) else float(weight.real)
        _assemble(self.values, where, first, second, weight)
        self._pivots = []
        #: For each panel, how many of the rows below its diagonal block are not zero.
        self._kept = []
        with np.errstate(all="ignore"):  # a zero pivot shows in what is returned
            for panel, links in zip(self._panels, self._nodes.links, strict=True):
                width = panel.shape[1]
                kept = _rows_that_count(panel[width:], negligible)
                self._kept.append(kept)
                diagonal, below = panel[:width], panel[width : width + kept]
                pivots = np.empty(width, panel.dtype)
                _factor_diagonal(diagonal, pivots)
                self._pivots.append(pivots)
                scaled = below @ diagonal.T
                np.multiply(scaled, 1 / pivots, out=below)
                for target, start, stop, rows in _links_above(links, kept):
                    update = self._block(kept - start, stop - start)
                    np.matmul(below[start:], scaled[start:stop].T, out=update)
                    _subtract(self._panels[target], rows[: kept - start], update)
        return np.concatenate(self._pivots)

    def invert(self) -> None:
        """Replace the factor by the same elements of the inverse G, from the last panel back.

        For a supernode J and the rows R below it, with X = L_RJ L_JJ^-1:
        G_RJ = -G_RR X and G_JJ = L_JJ^-T D^-1 L_JJ^-1 - X^T G_RJ.
        """
        for node in reversed(range(len(self._panels))):
            panel = self._panels[node]
            width, kept = panel.shape[1], self._kept[node]
            diagonal, below = panel[:width], panel[width:]
            solved = below[:kept] @ diagonal
            below.fill(0)
            for target, start, stop, rows in _links_above(self._nodes.links[node], kept):
                known = self._block(len(rows), stop - start)
                _gather(self._panels[target], rows, known)
                below[start:] -= known @ solved[start:stop]
                below[start:stop] -= known[stop - start : kept - start].T @ solved[stop:]
            inverse = (diagonal.T / self._pivots[node]) @ diagonal - solved.T @ below[:kept]
            diagonal[:] = (inverse + inverse.T) / 2


def _links_above(links: list[Link], kept: int) -> list[Link]:
    """The links that start within a panel's first `kept` rows, cut off at the end of those."""
    return [link._replace(stop=min(link.stop, kept)) for link in links if link.start < kept]


@kernel
def _rows_that_count(block: np.ndarray, negligible: float) -> int:
    """The number of rows up to the last with an element that is not below `negligible`."""
    for row in range(len(block), 0, -1):
        small = 0
        for element in block[row - 1]:
            small += abs(element.real) + abs(element.imag) < negligible
        if small < block.shape[1]:
            return row
    return 0


@kernel
def _assemble(
    values: np.ndarray, where: np.ndarray, first: np.ndarray, second: np.ndarray, weight: complex
) -> None:
    for k in range(len(where)):
        values[where[k]] = first[k] + weight * second[k]


@kernel
def _factor_diagonal(block: np.ndarray, pivots: np.ndarray) -> None:
    """Replace a symmetric block, given by its lower triangle, by the inverse of its unit L."""
    for i in range(len(pivots)):
        row = block[i]
        for j in range(i - 1, -1, -1):  # row i of L D, from the rows of L^-1 above it
            total = row[j]
            for k in range(j):
                total += row[k] * block[j, k]
            row[j] = total
        pivot = row[i]
        for j in range(i):
            multiplier = np.divide(row[j], pivots[j])
            pivot -= multiplier * row[j]
            row[j] = -multiplier
            for k in range(j):
                row[k] -= multiplier * block[j, k]
        pivots[i] = pivot
        row[i] = 1
        for j in range(i + 1, len(pivots)):
            row[j] = 0


@kernel
def _subtract(panel: np.ndarray, rows: np.ndarray, update: np.ndarray) -> None:
    width, first = update.shape[1], rows[0]
    for i in range(len(rows)):
        if rows[width - 1] - first == width - 1:
            run = panel[rows[i], first:]
            for j in range(width):
                run[j] -= update[i, j]
        else:
            for j in range(width):
                panel[rows[i], rows[j]] -= update[i, j]


@kernel
def _gather(panel: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows)):
        for j in range(out.shape[1]):
            out[i, j] = panel[rows[i], rows[j]]
