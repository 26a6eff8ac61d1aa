"""Where each element of a supernodal factor lies in memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kspy.jit import kernel
from kspy.linalg.blocks import BlockPattern
from kspy.linalg.ordering import plan_elimination
from kspy.linalg.ranges import ranges


class Link(NamedTuple):
    """Where a supernode updates a later one: its rows start:stop are the target's columns.

    The rows are counted from below its diagonal block.
    """

    target: int
    start: int
    stop: int
    #: The rows of the target's panel that match all rows from `start` on. The first
    #: stop - start of them are also the matching columns.
    rows: np.ndarray


class Supernodes:
    """A factor's layout: a row-major panel for each supernode, with its diagonal block first."""

    def __init__(self, pattern: BlockPattern) -> None:
        plan = plan_elimination(pattern)
        starts = np.concatenate([[0], np.cumsum(pattern.sizes[plan.order])])
        self._firsts = starts[plan.firsts]
        self.widths = np.diff(self._firsts)
        self._owner = np.repeat(np.arange(len(self.widths)), self.widths)
        self._place = np.argsort(functions_of(pattern.starts, plan.order))
        self._rows = [
            functions_of(starts, np.append(np.arange(first, stop), below))
            for first, stop, below in zip(plan.firsts, plan.firsts[1:], plan.below, strict=False)
        ]
        self.heights = np.array([len(rows) for rows in self._rows])
        self.offsets = np.concatenate([[0], np.cumsum(self.widths * self.heights)])
        self.links = [self._links(node) for node in range(len(self.widths))]

    def _links(self, node: int) -> list[Link]:
        below = self._rows[node][self.widths[node] :]
        targets, starts = np.unique(self._owner[below], return_index=True)
        edges = [*starts.tolist(), len(below)]
        return [
            Link(target, start, stop, np.searchsorted(self._rows[target], below[start:]))
            for target, start, stop in zip(targets.tolist(), edges, edges[1:], strict=False)
        ]

    def locate(self, pattern: BlockPattern) -> np.ndarray | None:
        """Where each stored element lies in the panels, or None if one has no place there."""
        rows, columns = pattern.coordinates()
        pointers = np.concatenate([[0], np.cumsum(self.heights)])
        where = np.empty(pattern.stored, np.int64)
        layout = self._owner, self._firsts, self.offsets, pointers, np.concatenate(self._rows)
        return where if _locate(rows, columns, self._place, *layout, where) else None


def functions_of(starts: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """The indices of these atoms' functions, atom by atom."""
    return ranges(starts[atoms], starts[atoms + 1] - starts[atoms])


@kernel
def _locate(
    rows: np.ndarray,
    columns: np.ndarray,
    place: np.ndarray,
    owner: np.ndarray,
    firsts: np.ndarray,
    offsets: np.ndarray,
    pointers: np.ndarray,
    panel_rows: np.ndarray,
    where: np.ndarray,
) -> bool:
    for k in range(len(where)):
        row, column = max(place[rows[k]], place[columns[k]]), min(place[rows[k]], place[columns[k]])
        node = owner[column]
        low, high = pointers[node], pointers[node + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if panel_rows[middle] < row:
                low = middle + 1
            else:
                high = middle
        if panel_rows[low] != row:
            return False
        width = firsts[node + 1] - firsts[node]
        where[k] = offsets[node] + (low - pointers[node]) * width + column - firsts[node]
    return True
