"""Which rank works on which pairs of atoms: space is cut into one box-shaped domain for each."""

from __future__ import annotations

import numpy as np

from kspy.parallel.world import world
from kspy.system.neighbours import Pairs
from kspy.system.structure import Structure

_BINS_PER_BOHR = 64


def pairs_in_my_domain(structure: Structure, pairs: Pairs, costs: np.ndarray) -> np.ndarray:
    """The indices of the pairs whose midpoints lie in this rank's domain.

    The ranks are halved again and again, and each time their pairs are cut across the longest
    edge, so that the two costs are as the numbers of ranks. All images of a pair stay together.
    The arithmetic is in integers, so that all ranks find the same cuts.
    """
    keys, key_of_pair = np.unique(pairs.first * len(structure) + pairs.second, return_inverse=True)
    weights = np.bincount(key_of_pair, np.ceil(1e4 * costs + 0.1))
    places = _midpoints(structure, *np.divmod(keys, len(structure)))
    inside, ranks = np.arange(len(keys)), range(world().size)
    while len(ranks) > 1 and len(inside):
        # The mesh's slabs lie across the first axis, which therefore wins a near tie.
        axis = np.argmax(np.ptp(places[:, inside], axis=1) * [1.05, 1, 1])
        inside = inside[np.argsort(places[axis, inside], kind="stable")]
        half, running = len(ranks) // 2, np.cumsum(weights[inside])
        cut = np.searchsorted(running, running[-1] * half // len(ranks))
        if world().rank in ranks[:half]:
            inside, ranks = inside[:cut], ranks[:half]
        else:
            inside, ranks = inside[cut:], ranks[half:]
    if world().total(inside.sum() + len(inside)) != len(keys) * (len(keys) + 1) // 2:
        raise RuntimeError("the ranks do not agree on who has which pair of atoms")
    return np.flatnonzero(np.isin(key_of_pair, inside, kind="table"))


def _midpoints(structure: Structure, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The middle of each pair's nearest image, in bins along each cell vector: (axis, pair)."""
    if structure.cell is None:
        atoms = np.floor(_BINS_PER_BOHR * structure.positions.T).astype(np.int32)
        return (atoms[:, first] + atoms[:, second]) // 2
    periods = np.ceil(_BINS_PER_BOHR * np.linalg.norm(structure.cell, axis=1)).astype(np.int32)
    fractions = structure.positions @ np.linalg.inv(structure.cell)
    atoms, periods = world().broadcast(((fractions * periods).T.astype(np.int32), periods[:, None]))
    steps = (atoms[:, second] - atoms[:, first] + periods // 2) % periods - periods // 2
    return (atoms[:, first] + steps // 2) % periods
