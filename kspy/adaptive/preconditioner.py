"""An estimate of the inverse curvature of the energy by the amplitudes Y, centre by centre.

A change of a function costs about its kinetic energy, plus a gap: A = a K + b S, with the kinetic
matrix K. What the neighbours' own orbitals T can undo of a change costs nothing, since the solver
mixes them in. So on a centre's support the curvature is taken as the Schur complement

    e (A_BB - A_BT A_TT^-1 A_TB) e + stiffness.
"""

from __future__ import annotations

import numpy as np

from kspy.adaptive.support import Support
from kspy.jit import bare_kernel
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.threads import map_threads, split, thread_count
from kspy.parallel.world import world

_KINETIC, _OVERLAP = 0.8, 0.35  # a, and b in hartree
#: Added to A_TT, in hartree. In a diffuse basis, T would undo some changes almost wholly, and the
#: steps along those would be far too long.
_SHIFT = 0.08


class Preconditioner:
    """Holds a Cholesky factor for each of this rank's centres, packed, in single precision."""

    def __init__(
        self, support: Support, overlap: BlockMatrix, kinetic: BlockMatrix, stiffness: float
    ) -> None:
        between = support.orthonormal.between
        curvature = between(kinetic).scaled(_KINETIC).add(between(overlap).scaled(_OVERLAP))
        self._offsets, self._widths = support.offsets[support.pointers], support.centres.widths
        self._mine = np.flatnonzero(np.diff(self._offsets))[world().rank :: world().size].copy()
        heights = np.diff(self._offsets)[self._mine] // self._widths[self._mine]
        self._starts = np.append(0, np.cumsum(heights * (heights + 1) // 2))
        self._factors = np.empty(self._starts[-1], np.float32)

        def factorise(index: int) -> None:
            sites = slice(*support.pointers[self._mine[index] :][:2])
            atoms, height = support.atoms[sites], heights[index]
            sizes, counts = support.orthonormal.sizes[atoms], support.centres.counts[atoms]
            starts = np.append(0, np.cumsum(sizes))
            in_tail = np.arange(starts[-1]) >= np.repeat(starts[:-1] + counts, sizes)
            factors = np.where(in_tail, np.repeat(support.envelope[sites], sizes), 1.0)
            places = np.argsort(np.argsort(in_tail, kind="stable"))  # every T before every B
            rows, columns = np.triu_indices(len(atoms))
            blocks = curvature.pattern.find(atoms[rows], atoms[columns]), rows, columns
            local = np.diag(np.where(np.sort(in_tail), stiffness, _SHIFT))
            _gather(
                *blocks, starts, places, factors, curvature.pattern.offsets, curvature.data, local
            )
            factor = np.linalg.cholesky(local)[-height:, -height:]
            _pack(factor, self._factors[self._starts[index] :])

        map_threads(factorise, range(len(self._mine)))
        #: A, between the T and B of all atoms.
        self.curvature = BlockMatrix(curvature.pattern, curvature.data.astype(np.float32))

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        """The inverse curvature times a gradient, in single precision."""
        result = np.zeros_like(gradient)
        layout = self._offsets, self._widths
        map_threads(
            lambda s: _solve(
                self._mine[s], self._starts[s], self._factors, *layout, gradient, result,
                np.empty(np.diff(self._offsets).max(), np.float32),
            ),
            split(len(self._mine), 4 * thread_count()),
        )  # fmt: skip
        return world().sum(result)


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
    """Add some atoms' blocks to a dense matrix; each function has a place and a factor."""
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
    centres: np.ndarray,
    starts: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
    widths: np.ndarray,
    gradient: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    """Forward and back substitution, with each function's amplitudes contiguous in `work`."""
    for index in range(len(centres)):
        at, width = offsets[centres[index]], widths[centres[index]]
        height = (offsets[centres[index] + 1] - at) // width
        for i in range(height):
            row = factors[starts[index] + i * (i + 1) // 2 :]
            for k in range(width):
                vector, total = work[k * height :], np.float32(0)
                for j in range(i):
                    total += row[j] * vector[j]
                vector[i] = (gradient[at + i * width + k] - total) / row[i]
        for i in range(height - 1, -1, -1):
            row = factors[starts[index] + i * (i + 1) // 2 :]
            for k in range(width):
                vector = work[k * height :]
                result[at + i * width + k] = value = vector[i] / row[i]
                for j in range(i):
                    vector[j] -= value * row[j]
