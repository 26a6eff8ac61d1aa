"""The part of a periodic mesh that a rank's orbitals reach, and its exchange with the slabs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from kspy.grid.mesh import Mesh, shares_of
from kspy.parallel.world import world

#: The same points along one axis, as a slice of a region and as a slice of a slab.
_Run = tuple[slice, slice]


def _cover(starts: np.ndarray, lengths: np.ndarray, period: int) -> tuple[int, int]:
    """The start and the length of the shortest arc of a ring that holds all the given arcs."""
    reached = (np.arange(period) - starts[:, None]) % period < lengths[:, None]
    return shortest_arc(reached.any(axis=0))


def shortest_arc(marked: np.ndarray) -> tuple[int, int]:
    """The start and the length of the shortest stretch of a ring that holds its marked points."""
    points, period = np.flatnonzero(marked), len(marked)
    if len(points) in (0, period):
        return 0, len(points)
    steps = np.diff(points, prepend=points[-1] - period)
    return int(points[steps.argmax()]), int(period + 1 - steps.max())


def _runs(start: int, length: int, period: int, within: slice) -> Iterator[_Run]:
    """Where a stretch of a ring lies within a range: before it wraps around, and after."""
    for first in start, start - period:
        low = max(first, within.start)
        high = max(low, min(first + length, within.stop))
        yield slice(low - first, high - first), slice(low - within.start, high - within.start)


class Region:
    """The block of a mesh's points that this rank's subgrids reach.

    It may wrap around the cell. One rank alone has the whole mesh.
    """

    def __init__(self, mesh: Mesh, boxes: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """`boxes` has the corner and the shape of each subgrid that the region must hold."""
        self._mesh, own = mesh, [(0, points) for points in mesh.shape]
        if world().size > 1:
            starts, lengths = np.reshape(boxes, (-1, 2, 3)).transpose(1, 2, 0)
            own = list(map(_cover, starts, lengths, mesh.shape))
        self.corner, self.shape = np.transpose(own)
        self._all = world().allgather(own)

    def _pieces(self, turn: int) -> tuple[list[slice], list[slice]]:
        """The planes that this rank exchanges with each other one, as two lists of slices.

        The first has this region's planes that lie in each rank's slab, and the second this slab's
        planes that lie in each rank's region. `turn` is 0 before a region wraps around, and 1
        after.
        """
        planes, own = self._mesh.shape[0], self._all[world().rank]
        inside = [list(_runs(*own[0], planes, slab))[turn][0] for slab in shares_of(planes)]
        return inside, [list(_runs(*box[0], planes, self._mesh.slab))[turn][1] for box in self._all]

    def _windows(self, rank: int) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        """Pairs of indices that pick the same points from a rank's region and from the mesh."""
        axes = zip(self._all[rank][1:], self._mesh.shape[1:], strict=True)
        for y, z in itertools.product(*(_runs(*own, n, slice(0, n)) for own, n in axes)):
            yield (slice(None), y[0], z[0]), (slice(None), y[1], z[1])

    def _buffers(self, parts: list[np.ndarray], own: np.ndarray) -> list[np.ndarray]:
        sizes = ((len(p), box[1][1], box[2][1]) for p, box in zip(parts, self._all, strict=True))
        return [own if r == world().rank else np.empty(s, own.dtype) for r, s in enumerate(sizes)]

    def to_slab(self, values: np.ndarray) -> np.ndarray:
        """This rank's slab of the sum of all ranks' values on their regions."""
        if world().size == 1:
            return values
        slab = self._mesh.slab_of_zeros(values.dtype)
        for inside, outside in map(self._pieces, range(2)):
            parts, sent = [slab[planes] for planes in outside], [values[p] for p in inside]
            received = self._buffers(parts, sent[world().rank])
            world().exchange(sent, received)
            for rank, part in enumerate(parts):
                for source, target in self._windows(rank):
                    part[target] += received[rank][source]
        return slab

    def from_slabs(self, slab: np.ndarray) -> np.ndarray:
        """The values on this region, from each rank's on its slab."""
        if world().size == 1:
            return slab
        values = np.empty(self.shape, slab.dtype)
        for inside, outside in map(self._pieces, range(2)):
            parts, received = [slab[planes] for planes in outside], [values[p] for p in inside]
            sent = self._buffers(parts, received[world().rank])
            for rank, part in enumerate(parts):
                for target, source in self._windows(rank):
                    sent[rank][target] = part[source]
            world().exchange(sent, received)
        return values
