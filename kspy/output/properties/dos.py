"""The density of states: whole, and projected on each element's angular momenta."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import units

from kspy.output.files import replacing
from kspy.output.properties.levels import lacks_memory, projected_levels
from kspy.scf.model import Model
from kspy.scf.records import Electrons

VERSION = 1
#: The standard deviation of each level's Gaussian, and the step in energy, in eV.
BROADENING, _STEP = 0.1, 0.025
PROJECTED = "pdos.dat"


def broadened(levels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energies in eV, and the electrons per eV as [spin, curve, energy].

    The levels are [spin, level] in hartree, and their weights [spin, curve, level].
    """
    centres, reach = levels * units.Hartree, round(6 * BROADENING / _STEP)
    points = np.rint(centres / _STEP).astype(int)[..., None] + np.arange(-reach, reach + 1)
    heights = np.exp(-0.5 * ((points * _STEP - centres[..., None]) / BROADENING) ** 2)
    heights *= 2 / len(levels) / (BROADENING * math.sqrt(2 * math.pi))
    energies = np.arange(points.min(), points.max() + 1) * _STEP
    curves = [
        [np.bincount(where.ravel(), (own * w[:, None]).ravel(), len(energies)) for w in rows]
        for where, own, rows in zip(points - points.min(), heights, weights, strict=True)
    ]
    return energies, np.array(curves)


def density_of_states(results: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray] | None:
    """Energies in eV and each spin's electrons per eV, if the results hold levels."""
    if not (found := results.get("levels_hartree") or results.get("kpoint_levels_hartree")):
        return None
    by_point = np.array(results.get("kpoint_weights") or [1.0])
    levels = np.array(found, float).reshape(len(found), -1)
    weights = np.repeat(by_point, levels.shape[1] // len(by_point))
    energies, curves = broadened(levels, np.tile(weights, (len(levels), 1, 1)))
    return energies, curves[:, 0]


def write_density_of_states(folder: Path, results: Mapping[str, Any]) -> list[Path]:
    if (found := density_of_states(results)) is None:
        return []
    spins = [""] if len(found[1]) == 1 else ["up_", "down_"]
    names = [f"{spin}states_per_ev" for spin in spins]
    return [_write(folder / "dos.dat", "density of states", names, *found)]


def write_projected_density_of_states(
    folder: Path, model: Model, symbols: Sequence[str], electrons: Electrons
) -> list[Path]:
    points, weights = model.kpoints.points()
    if lacks_memory(electrons.overlap.pattern.dimension, 2 * len(points), "The projections"):
        return []
    labels = [
        f"{symbol}_{'spdfghi'[shell.l]}"
        for symbol in symbols
        for shell in model.species[symbol].shells
        for _ in range(shell.size)
    ]
    groups = list(dict.fromkeys(labels))
    members = 1.0 * (np.array(groups)[:, None] == np.array(labels))
    levels, parts = projected_levels(points, electrons.overlap, electrons.hamiltonians, members)
    parts = (parts * weights[:, None] / weights.sum()).reshape(*parts.shape[:2], -1)
    energies, curves = broadened(levels.reshape(len(levels), -1), parts)
    spins = [""] if len(levels) == 1 else ["_up", "_down"]
    names = [group + spin for spin in spins for group in groups]
    title = "projected density of states in states per eV"
    return [_write(folder / PROJECTED, title, names, energies, curves.reshape(len(names), -1))]


def read_projected_density_of_states(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The energies, and the curves by name."""
    lines = path.read_text().splitlines()
    energies, *curves = np.loadtxt(lines, ndmin=2).T
    return energies, dict(zip(lines[2].split()[2:], curves, strict=True))


def _write(
    path: Path, title: str, names: list[str], energies: np.ndarray, curves: np.ndarray
) -> Path:
    header = (
        f"kspy {title}, format_version {VERSION}\n"
        f"Gaussians with a standard deviation of {BROADENING} eV\nenergy_ev {' '.join(names)}"
    )
    with replacing(path) as draft:
        np.savetxt(draft, np.vstack([energies, curves]).T, fmt="%12.6f", header=header)
    return path
