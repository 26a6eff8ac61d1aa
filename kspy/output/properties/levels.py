"""Dense diagonalisation of the final H: whether it fits in memory, and the states' projections."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np
import psutil

from kspy.linalg.bloch import BlochSums
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.memory import memory_limit
from kspy.parallel.threads import map_threads, thread_count
from kspy.solvers.stacked import StackedBases, adjoint, batches

log = logging.getLogger(__name__)


def lacks_memory(size: int, points: int, what: str) -> str | None:
    """A warning, which is logged too, if H cannot be diagonalised at so many k-points."""
    needed = 8 * size**2 * (8 if points == 1 else 16 * min(points, thread_count()))
    free = min(
        psutil.virtual_memory().available, memory_limit() - psutil.Process().memory_info().rss
    )
    if needed <= free:
        return None
    note = (
        f"{what} were left out: diagonalising H ({size} functions) needs {needed / 1e9:.1f} GB, "
        f"and {free / 1e9:.1f} GB are free. Use a machine with more memory, or ask for `matrices` "
        "and find the levels you need from those."
    )
    log.warning("%s", note)
    return note


def projected_levels(
    points: np.ndarray,
    overlap: BlockMatrix,
    hamiltonians: Sequence[BlockMatrix],
    members: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`levels_at`, and each state's weights [spin, group, k-point, state] in groups of functions.

    A function's weight in a state c is Loewdin's, |S^1/2 c|^2. `members` is [group, function].
    """
    sums = BlochSums(overlap.pattern, points)
    metric, *tables = map(sums.table, (overlap, *hamiltonians))

    def one(batch: slice) -> tuple[np.ndarray, np.ndarray]:
        overlaps = sums.dense_at(metric, batch)
        bases, (values, vectors) = StackedBases(overlaps), np.linalg.eigh(overlaps)
        root = vectors * np.sqrt(values.clip(0))[:, None, :] @ adjoint(vectors)
        del overlaps, vectors
        levels, projections = [], []
        for table in tables:
            found, states = bases.states(sums.dense_at(table, batch))
            levels.append(found)
            projections.append(
                (members @ np.abs(root @ bases.coefficients(states)) ** 2).swapaxes(0, 1)
            )
        return np.array(levels), np.array(projections)

    parts = zip(*map_threads(one, batches(len(points), sums.folded.dimension)), strict=True)
    levels, projections = (np.concatenate(part, axis=-2) for part in parts)
    kept = np.isfinite(levels).all(axis=(0, 1))
    return levels[..., kept], projections[..., kept]
