"""Many small positive definite systems, factorised once and solved together."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kspy.jit import bare_kernel
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.threads import map_threads, split, thread_count


class Factors:
    """A Cholesky factor for each group, packed, in single precision.

    Group g has `widths[g]` right-hand sides: the columns of a row-major block of a flat array,
    from `offsets[g]` to `offsets[g + 1]`.
    """

    def __init__(
        self, offsets: np.ndarray, widths: np.ndarray, factorise: Callable[[int], np.ndarray]
    ) -> None:
        """`factorise(g)` gives the lower Cholesky factor of group g."""
        self._offsets, self._widths = offsets, widths
        self._groups = np.flatnonzero(np.diff(offsets))
        heights = np.diff(offsets)[self._groups] // widths[self._groups]
        self._starts = np.append(0, np.cumsum(heights * (heights + 1) // 2))
        self._factors = np.empty(self._starts[-1], np.float32)
        map_threads(
            lambda k: _pack(factorise(self._groups[k]), self._factors[self._starts[k] :]),
            range(len(self._groups)),
        )

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Each group's inverse matrix times its right-hand sides, in single precision."""
        result, layout = np.zeros_like(vectors), (self._offsets, self._widths)
        map_threads(
            lambda s: _solve(
                self._groups[s], self._starts[s], self._factors, *layout, vectors, result,
                np.empty(np.diff(self._offsets).max(initial=0), np.float32),
            ),
            split(len(self._groups), 4 * thread_count()),
        )  # fmt: skip
        return result


def add_blocks(
    matrix: BlockMatrix,
    owners: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    local: np.ndarray,
) -> None:
    """Add the matrix's blocks among the ascending block rows `owners` to the dense `local`.

    Each of their functions has a place there, and a factor for its row and its column.
    """
    pattern, (rows, columns) = matrix.pattern, np.triu_indices(len(owners))
    blocks = pattern.find(owners[rows], owners[columns]), rows, columns
    starts = np.append(0, np.cumsum(pattern.sizes[owners]))
    _gather(*blocks, starts, places, factors, pattern.offsets, matrix.data, local)


@bare_kernel
def _gather(
    blocks: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
    data: np.ndarray,
    local: np.ndarray,
) -> None:
    for b in range(len(blocks)):
        if blocks[b] >= 0:
            at = offsets[blocks[b]]
            for i in range(starts[rows[b]], starts[rows[b] + 1]):
                for j in range(starts[columns[b]], starts[columns[b] + 1]):
                    local[places[i], places[j]] += factors[i] * factors[j] * data[at]
                    if rows[b] != columns[b]:
                        local[places[j], places[i]] += factors[i] * factors[j] * data[at]
                    at += 1


@bare_kernel
def _pack(lower: np.ndarray, packed: np.ndarray) -> None:
    for i in range(len(lower)):
        for j in range(i + 1):
            packed[i * (i + 1) // 2 + j] = lower[i, j]


@bare_kernel
def _solve(
    groups: np.ndarray,
    starts: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
    widths: np.ndarray,
    vectors: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    """Forward and back substitution, with each right-hand side contiguous in `work`."""
    for index in range(len(groups)):
        at, width = offsets[groups[index]], widths[groups[index]]
        height = (offsets[groups[index] + 1] - at) // width
        for i in range(height):
            row = factors[starts[index] + i * (i + 1) // 2 :]
            for k in range(width):
                vector, total = work[k * height :], np.float32(0)
                for j in range(i):
                    total += row[j] * vector[j]
                vector[i] = (vectors[at + i * width + k] - total) / row[i]
        for i in range(height - 1, -1, -1):
            row = factors[starts[index] + i * (i + 1) // 2 :]
            for k in range(width):
                vector = work[k * height :]
                result[at + i * width + k] = value = vector[i] / row[i]
                for j in range(i):
                    vector[j] -= value * row[j]
