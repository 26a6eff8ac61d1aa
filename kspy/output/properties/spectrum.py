"""The levels on the mesh of k-points, and the gap between the full and the empty ones."""

from __future__ import annotations

import logging
import math
from typing import Any

import numpy as np
from ase import units

from kspy.output.properties.levels import lacks_memory
from kspy.scf.levels import levels_at
from kspy.scf.records import Electrons
from kspy.system.kpoints import GAMMA_POINT, KMesh

log = logging.getLogger(__name__)

_EDGE_KEYS = ("gap_hartree", "gap_ev", "homo_hartree", "lumo_hartree", "spin_gaps_hartree")
_KPOINT_KEYS = ("gap_is_direct", "direct_gap_ev", "homo_kpoint", "lumo_kpoint")
_SAME_LEVEL = 1e-5  # hartree, within which a gap counts as the least direct one


def spectrum_results(
    electrons: Electrons, solver: str, *, free_spin: bool = False, kpoints: KMesh = GAMMA_POINT
) -> dict[str, Any]:
    """The keys of the gap and the levels; null, with a warning, if H does not fit in memory."""
    size, (points, weights) = electrons.overlap.pattern.dimension, kpoints.points()
    results = dict.fromkeys((*_EDGE_KEYS, *_KPOINT_KEYS, "levels_hartree"))
    if note := lacks_memory(size, len(points), "The gap and the density of states"):
        return results | {"levels_note": note}
    where = "" if kpoints.is_gamma else " at each k-point"
    note = (
        f"The levels come from one dense diagonalisation of the final H ({size} functions){where}; "
        f"the energy and the forces come from the solver {solver}."
    )
    log.info("%s", note)
    levels = levels_at(points, electrons.overlap, electrons.hamiltonians)
    results |= band_edges(levels, weights, points, filled_states(electrons, free_spin))
    if kpoints.is_gamma:
        results |= dict.fromkeys(_KPOINT_KEYS) | {"levels_hartree": levels[:, 0].tolist()}
    else:
        results |= {"kpoints": points.tolist(), "kpoint_weights": (weights / kpoints.size).tolist()}
        results["kpoint_levels_hartree"] = levels.tolist()
    return results | {"levels_note": note}


def filled_states(electrons: Electrons, free_spin: bool) -> list[float]:
    """The number of full states in one cell: of each spin, or of both if the spin is free."""
    overlap = electrons.overlap
    counts = [matrix.on(overlap.pattern).dot(overlap) for matrix in electrons.density_matrices]
    if free_spin:
        return [round(sum(counts))]
    return [round(2 * count) * len(counts) / 4 for count in counts]


def band_edges(
    levels: np.ndarray, weights: np.ndarray, points: np.ndarray, states: list[float]
) -> dict[str, Any]:
    """The gap of levels [spin, k-point, state], of which the lowest `states` count as full.

    A level that is partly full is on both edges. In a metal the k-points differ in their numbers
    of full levels, and the gap is zero.
    """
    spins, size = len(levels), levels.shape[2]
    full = np.zeros(levels.shape)
    for group, count in zip(np.split(np.arange(spins), len(states)), states, strict=True):
        order = np.argsort(levels[group], axis=None, kind="stable")
        own = np.tile(np.repeat(weights, size), len(group))[order]
        occupations = np.clip((count * weights.sum() - np.cumsum(own)) / own + 1, 0, 1)
        full[group] = occupations[np.argsort(order)].reshape(-1, *levels.shape[1:])
    tops = np.where(full > 0, levels, -np.inf).max(axis=2)
    bottoms = np.where(full < 1, levels, np.inf).min(axis=2)
    metallic = np.ptp(full.sum(axis=2), axis=1) > 0
    spin_gaps = np.where(metallic, 0.0, bottoms.min(axis=1) - tops.max(axis=1))
    homo, lumo = float(tops.max()), float(bottoms.min())
    gap = 0.0 if metallic.any() else max(lumo - homo, 0.0)
    values = map(_known, (gap, gap * units.Hartree, homo, lumo))
    results = dict(zip(_EDGE_KEYS, [*values, list(map(_known, spin_gaps.tolist()))], strict=True))
    if not 0 < gap < math.inf:
        return results | dict.fromkeys(_KPOINT_KEYS)
    tops, bottoms = tops.max(axis=0), bottoms.min(axis=0)
    nearest = int(np.argmin(bottoms - tops))
    direct = float(bottoms[nearest] - tops[nearest])
    is_direct = direct < gap + _SAME_LEVEL
    where = points[[nearest] * 2 if is_direct else [tops.argmax(), bottoms.argmin()]].tolist()
    found = is_direct, direct * units.Hartree, *where
    return results | dict(zip(_KPOINT_KEYS, found, strict=True))


def _known(energy: float) -> float | None:
    return energy if math.isfinite(energy) else None
