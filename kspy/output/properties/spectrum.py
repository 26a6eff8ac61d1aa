"""The Kohn-Sham levels, and from them the gap and the density of states."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.linalg
from ase import units

from kspy.linalg.blocks import BlockMatrix
from kspy.output.files import replacing
from kspy.parallel.memory import memory_limit
from kspy.scf.records import Electrons
from kspy.solvers.orthonormal import DEPENDENT

log = logging.getLogger(__name__)

VERSION = 1
#: The standard deviation of each level's Gaussian, and the step in energy, in eV.
BROADENING, _STEP = 0.1, 0.025
_EDGE_KEYS = ("gap_hartree", "gap_ev", "homo_hartree", "lumo_hartree", "spin_gaps_hartree")


def spectrum_results(
    electrons: Electrons, solver: str, *, free_spin: bool = False
) -> dict[str, Any]:
    """Null for everything, with a warning, if dense matrices do not fit in memory."""
    size = electrons.overlap.pattern.dimension
    needed = 5 * 8 * size**2
    free = min(
        psutil.virtual_memory().available, memory_limit() - psutil.Process().memory_info().rss
    )
    if needed > free:
        note = (
            f"The gap and the density of states were left out: diagonalising H ({size} functions) "
            f"needs {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Use a machine with "
            "more memory, or ask for `matrices` and find the levels you need from those."
        )
        log.warning("%s", note)
        return dict.fromkeys((*_EDGE_KEYS, "levels_hartree")) | {"levels_note": note}
    note = (
        f"The levels come from one dense diagonalisation of the final H ({size} functions); "
        f"the energy and the forces come from the solver {solver}."
    )
    log.info("%s", note)
    levels = [_levels(hamiltonian, electrons.overlap) for hamiltonian in electrons.hamiltonians]
    overlap = electrons.overlap
    counts = [matrix.on(overlap.pattern).dot(overlap) for matrix in electrons.density_matrices]
    if free_spin:  # the lowest levels count as full, whatever their spin
        lowest = np.argsort(np.concatenate(levels), kind="stable")[: round(sum(counts))]
        states = [float(np.sum(lowest // len(levels[0]) == spin)) for spin in range(2)]
    else:
        states = [round(count) * len(levels) / 2 for count in counts]
    return _edges(levels, states) | {"levels_hartree": levels, "levels_note": note}


def _levels(hamiltonian: BlockMatrix, overlap: BlockMatrix) -> list[float]:
    """Without the nearly dependent combinations of functions, as in the solvers."""
    metric = overlap.to_dense()
    scales = metric.diagonal() ** -0.5
    metric *= scales
    metric *= scales[:, None]
    if scipy.linalg.eigvalsh(metric)[0] >= DEPENDENT:
        return scipy.linalg.eigvalsh(hamiltonian.to_dense(), overlap.to_dense()).tolist()
    values, vectors = scipy.linalg.eigh(metric, subset_by_value=(DEPENDENT, np.inf))
    vectors *= scales[:, None] / np.sqrt(values)
    return scipy.linalg.eigvalsh(vectors.T @ hamiltonian.to_dense() @ vectors).tolist()


def _edges(levels: list[list[float]], states: list[float]) -> dict[str, Any]:
    """Each spin's lowest `states` levels count as full; a half-full one is on both edges."""
    channels = list(zip(levels, states, strict=True))
    highest = [own[math.ceil(n) - 1] if n else -math.inf for own, n in channels]
    lowest = [own[int(n)] if n < len(own) else math.inf for own, n in channels]
    gap = max(min(lowest) - max(highest), 0.0)
    gaps = [_known(above - below) for above, below in zip(lowest, highest, strict=True)]
    values = map(_known, (gap, gap * units.Hartree, max(highest), min(lowest)))
    return dict(zip(_EDGE_KEYS, [*values, gaps], strict=True))


def _known(energy: float) -> float | None:
    return energy if math.isfinite(energy) else None


def density_of_states(levels: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    """Energies in eV, and for each spin channel the electrons per eV, from levels in hartree."""
    centres = np.array(levels) * units.Hartree
    reach = round(6 * BROADENING / _STEP)
    points = np.rint(centres / _STEP).astype(int)[..., None] + np.arange(-reach, reach + 1)
    heights = np.exp(-0.5 * ((points * _STEP - centres[..., None]) / BROADENING) ** 2)
    heights *= 2 / len(levels) / (BROADENING * math.sqrt(2 * math.pi))
    energies = np.arange(points.min(), points.max() + 1) * _STEP
    curves = [
        np.bincount(where.ravel(), weights.ravel(), len(energies))
        for where, weights in zip(points - points.min(), heights, strict=True)
    ]
    return energies, np.array(curves)


def write_density_of_states(folder: Path, levels: Sequence[Sequence[float]]) -> Path:
    energies, curves = density_of_states(levels)
    columns = "states_per_ev" if len(curves) == 1 else "up_states_per_ev down_states_per_ev"
    header = (
        f"kspy density of states, format_version {VERSION}\n"
        f"Gaussians with a standard deviation of {BROADENING} eV\nenergy_ev {columns}"
    )
    path = folder / "dos.dat"
    with replacing(path) as draft:
        np.savetxt(draft, np.vstack([energies, curves]).T, fmt="%12.6f", header=header)
    return path
