"""Between each atom's basis functions and some combinations B of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kspy.jit import bare_kernel, kernel
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.threads import map_threads, split, thread_count


class Combinations:
    """A matrix B for each kind of atom, whose columns combine that atom's basis functions.

    B is sparse, since unlike l and m do not mix, so it is kept as a list of elements.
    """

    def __init__(self, of_kinds: Sequence[np.ndarray], kinds: np.ndarray) -> None:
        self._kinds = kinds
        #: How many functions, and how many combinations, each atom has.
        self._full, self.sizes = np.array([b.shape for b in of_kinds])[kinds].T.copy()
        self._pointers = np.cumsum([0, *map(np.count_nonzero, of_kinds)])
        self._rows, self._columns = np.hstack([np.nonzero(b) for b in of_kinds])
        self._values = np.concatenate([b[b != 0] for b in of_kinds])

    def expand(self, atoms: np.ndarray, widths: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """B Y for consecutive row-major blocks Y, given each one's atom and number of columns."""
        return self._times(atoms, widths, blocks, transposed=False)

    def project(self, atoms: np.ndarray, widths: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """B^T X for consecutive row-major blocks X, given each one's atom and number of columns."""
        return self._times(atoms, widths, blocks, transposed=True)

    def _times(
        self, atoms: np.ndarray, widths: np.ndarray, blocks: np.ndarray, transposed: bool
    ) -> np.ndarray:
        sides = [(self._rows, self._full[atoms]), (self._columns, self.sizes[atoms])]
        (rows, heights), (columns, depths) = sides[::-1] if transposed else sides
        result, matrices = np.zeros(heights @ widths), (self._pointers, rows, columns, self._values)
        _multiply(matrices, self._kinds[atoms], heights, depths, widths, blocks, result)
        return result

    def between(self, matrix: BlockMatrix) -> BlockMatrix:
        """B^T A B: a matrix A between the basis functions, taken to the combinations."""
        old, matrices = matrix.pattern, (self._pointers, self._rows, self._columns, self._values)
        result = BlockMatrix.zeros(old.with_sizes(self.sizes))
        sizes, offsets = (self._full, self.sizes), (old.offsets, result.pattern.offsets)
        map_threads(
            lambda s: _sandwich(
                matrices, self._kinds, *sizes, old.rows[s], old.columns[s],
                offsets[0][s], offsets[1][s], matrix.data, result.data,
            ),
            split(len(old.rows), 4 * thread_count()),
        )  # fmt: skip
        return result


@bare_kernel
def _multiply(
    matrices: tuple,
    kinds: np.ndarray,
    heights: np.ndarray,
    depths: np.ndarray,
    widths: np.ndarray,
    blocks: np.ndarray,
    result: np.ndarray,
) -> None:
    pointers, rows, columns, values = matrices
    source = target = 0
    for block in range(len(kinds)):
        width = widths[block]
        for e in range(pointers[kinds[block]], pointers[kinds[block] + 1]):
            to, origin = target + rows[e] * width, source + columns[e] * width
            for k in range(width):
                result[to + k] += values[e] * blocks[origin + k]
        source, target = source + depths[block] * width, target + heights[block] * width


@kernel
def _sandwich(
    matrices: tuple,
    kinds: np.ndarray,
    full: np.ndarray,
    sizes: np.ndarray,
    firsts: np.ndarray,
    seconds: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    data: np.ndarray,
    result: np.ndarray,
) -> None:
    pointers, rows, columns, values = matrices
    half = np.empty((sizes.max(), full.max()))
    for block in range(len(firsts)):
        a, b = firsts[block], seconds[block]
        half[: sizes[a]] = 0.0
        for e in range(pointers[kinds[a]], pointers[kinds[a] + 1]):
            for j in range(full[b]):
                half[columns[e], j] += values[e] * data[sources[block] + rows[e] * full[b] + j]
        for e in range(pointers[kinds[b]], pointers[kinds[b] + 1]):
            for i in range(sizes[a]):
                result[targets[block] + i * sizes[b] + columns[e]] += values[e] * half[i, rows[e]]
