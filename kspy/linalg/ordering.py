"""Orders of the atoms: one keeps a block-sparse factor small, another keeps tiles full."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.shared_blocks import largest_elements
from kspy.linalg.tiled import TILE

#: The widest supernode: wider ones feed BLAS better, but spend more on their diagonal blocks.
WIDEST = 128
#: So many rows of stored zeros cost less than one more supernode does in overhead.
SLACK = 128
#: An opened ring's multiplications count for so much: many are spared where the fill has decayed.
_RING_DISCOUNT = 0.8


@dataclass(frozen=True)
class Elimination:
    """The atoms in order of elimination, cut into supernodes. Atoms go by their place in it."""

    order: np.ndarray
    #: The first place of each supernode, then the number of atoms.
    firsts: np.ndarray
    #: For each supernode, the later places in which its columns of the factor are not zero.
    below: list[np.ndarray]
    #: The number of multiplications in a factorisation and a selected inversion.
    cost: float


def atom_graph(pattern: BlockPattern, lengths: np.ndarray | None = None) -> scipy.sparse.csr_array:
    """The atoms' graph: an edge each way for each off-diagonal block, of length 1 by default."""
    off = pattern.rows != pattern.columns
    ends = pattern.rows[off].astype(np.int32), pattern.columns[off].astype(np.int32)
    values = np.ones(len(ends[0])) if lengths is None else lengths[off]
    upper = scipy.sparse.csr_array((values, ends), shape=(len(pattern.sizes),) * 2)
    return upper + upper.T


def compact_order(overlap: BlockMatrix) -> np.ndarray:
    """An order in which the atoms of each tile overlap strongly, by METIS's recursive bisection."""
    import pymetis

    pattern = overlap.pattern.whole
    count = min(pattern.dimension // TILE, len(pattern.sizes))
    if count < 8 or (pattern.sizes[:-1] == TILE).all():
        return np.arange(len(pattern.sizes))
    largest = largest_elements(overlap)
    strongest = largest[pattern.rows != pattern.columns].max(initial=1e-300)
    bonds = atom_graph(pattern, np.floor(100 * np.minimum(largest, strongest) / strongest))
    bonds.eliminate_zeros()
    if not bonds.nnz:
        return np.arange(len(pattern.sizes))
    adjacency = pymetis.CSRAdjacency(bonds.indptr, bonds.indices)
    weights = {"vweights": pattern.sizes, "eweights": bonds.data.astype(int)}
    parts = pymetis.part_graph(count, adjacency, recursive=True, **weights)[1]
    return np.argsort(parts, kind="stable")


def plan_elimination(pattern: BlockPattern) -> Elimination:
    """The cheapest order of elimination: nested dissection, a band, or a ring cut open."""
    graph = atom_graph(pattern)
    orders = [csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)]
    ring = None
    if 0 < graph.nnz < graph.shape[0] * (graph.shape[0] - 1):
        orders.append(_nested_dissection(graph, pattern.sizes))
        ring = _opened_ring(graph)
    plans = [_supernodes(graph, pattern.sizes, order, WIDEST) for order in orders]
    best = min(plans, key=lambda plan: plan.cost)
    if ring is None:
        return best
    opened = _supernodes(graph, pattern.sizes, ring, WIDEST)
    return opened if _RING_DISCOUNT * opened.cost < best.cost else best


def _opened_ring(graph: scipy.sparse.csr_array) -> np.ndarray | None:
    """A band order that leaves one cross-section of a ring for last; None if there is no ring.

    A periodic tube is a ring: either half of it meets the other in two places. The fill that joins
    the band to the cross-section lies in each panel's last rows, and decays along the band.
    """
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    half = np.asarray(pymetis.part_graph(2, adjacency)[1]) == 0
    border = np.flatnonzero(half & (graph @ ~half > 0))
    count, labels = csgraph.connected_components(graph[border][:, border], directed=False)
    if count != 2:
        return None
    section = border[labels == np.bincount(labels).argmin()]
    rest = np.setdiff1d(np.arange(graph.shape[0]), section)
    band = csgraph.reverse_cuthill_mckee(graph[rest][:, rest], symmetric_mode=True)
    return np.append(rest[band], section)


def _nested_dissection(graph: scipy.sparse.csr_array, sizes: np.ndarray) -> np.ndarray:
    """METIS's order, with each subtree of the elimination tree made contiguous."""
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    order = np.asarray(pymetis.nested_dissection(adjacency, vweights=sizes)[0])
    root = len(order)
    parents = [rows[0] if len(rows) else root for rows in _supernodes(graph, sizes, order, 0).below]
    tree = scipy.sparse.csr_array((np.ones(root), (parents, range(root))), shape=(root + 1,) * 2)
    return order[csgraph.depth_first_order(tree, root, return_predecessors=False)[:0:-1]]


def _supernodes(
    graph: scipy.sparse.csr_array, sizes: np.ndarray, order: np.ndarray, widest: int
) -> Elimination:
    """Symbolic factorisation. An atom joins the supernode before it if few zeros are stored."""
    graph, sizes = graph[order][:, order], sizes[order]
    children: dict[int, list[np.ndarray]] = {}
    firsts, below, cost = [0], [], 0.0
    rows, width = np.empty(0, np.int32), 0
    for atom in range(len(order) + 1):
        if atom < len(order):
            neighbours = graph.indices[graph.indptr[atom] : graph.indptr[atom + 1]]
            own = _union_after(atom, [neighbours, *children.pop(atom, [])])
            joint = _union_after(atom, [own, rows])
            is_parent = len(rows) > 0 and rows[0] == atom
            own = joint if is_parent else own
            padding = sizes[joint].sum() - min(sizes[rows].sum(), sizes[own].sum())
            cheap = padding <= SLACK + 0.1 * sizes[joint].sum()
            if width == 0 or (cheap and width + sizes[atom] <= widest):
                rows, width = joint, width + sizes[atom]
                continue
        firsts.append(atom)
        below.append(rows)
        cost += 1.5 * width * (float(sizes[rows].sum()) + width) ** 2
        if atom < len(order):
            if len(rows) > 0 and not is_parent:
                children.setdefault(int(rows[0]), []).append(rows)
            rows, width = own, sizes[atom]
    return Elimination(order, np.array(firsts), below, cost)


def _union_after(atom: int, lists: list[np.ndarray]) -> np.ndarray:
    """The sorted union of some lists of places, without those up to `atom`."""
    merged = np.sort(np.concatenate(lists), kind="stable")
    return merged[(merged > atom) & (np.diff(merged, prepend=-1) > 0)]
