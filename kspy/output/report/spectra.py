"""The report's pictures of the levels: densities of states, and bands."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from ase import units

from kspy.output.properties.dos import (
    BROADENING,
    density_of_states,
    read_projected_density_of_states,
)
from kspy.output.report.charts import GREY, Chart, chart_of, new_axes

_ENERGY = "energy above the highest full level (eV)"
_DEEPEST, _HIGHEST = -35.0, 10.0  # eV below the highest full level, and above the lowest empty one


def _curves(
    results: dict[str, Any], energies: np.ndarray, curves: dict[str, np.ndarray], title: str
) -> Chart:
    """A chart of densities of states near the gap. Those of spin down are drawn downwards."""
    energies = energies - results["homo_hartree"] * units.Hartree
    shown = (energies > _DEEPEST) & (energies < (results["gap_ev"] or 0) + _HIGHEST)
    axes, colours = new_axes(_ENERGY, "states per eV"), dict[str, str]()
    for name, curve in curves.items():
        group = name.removesuffix("_up").removesuffix("_down").replace("_", " ")
        label = group if group and group not in colours else None
        colour = colours.setdefault(group, f"C{len(colours)}")
        heights = -curve[shown] if name.endswith("down") else curve[shown]
        axes.plot(energies[shown], heights, color=colour, label=label, linewidth=1)
        axes.fill_between(energies[shown], heights, color=colour, alpha=0.2)
    axes.axvline(0, color=GREY, linestyle="--", linewidth=1)
    where = "at the k-points" if results.get("kpoints") else "at the Gamma point"
    caption = f"The levels {where} near the gap, each broadened by {BROADENING} eV."
    down = any(name.endswith("down") for name in curves)
    return chart_of(axes, title, caption + " Spin down is below the axis." * down)


def states(results: dict[str, Any]) -> Chart | None:
    if (found := density_of_states(results)) is None:
        return None
    names = [""] if len(found[1]) == 1 else ["spin up", "spin down"]
    return _curves(results, found[0], dict(zip(names, found[1], strict=True)), "Density of states")


def projected_states(results: dict[str, Any], path: Path) -> Chart:
    return _curves(results, *read_projected_density_of_states(path), "Projected density of states")


def bands(results: dict[str, Any], path: Path) -> Chart:
    from ase.io.jsonio import read_json

    structure, edges = read_json(path), results["bands"]
    distances, ticks, names = structure.get_labels()
    energies = structure.energies - structure.reference
    axes = new_axes("", _ENERGY)
    top = (edges["gap_ev"] or 0) + _HIGHEST
    stretches = np.split(np.arange(len(distances)), 1 + np.flatnonzero(np.diff(distances) == 0))
    for spin, levels in enumerate(energies):
        levels = levels[:, (levels.min(axis=0) < top) & (levels.max(axis=0) > _DEEPEST)]
        for part in stretches:
            lines = axes.plot(distances[part], levels[part], color=f"C{spin}", linewidth=1)
        if len(energies) == 2 and lines:
            lines[0].set_label(("spin up", "spin down")[spin])
    labels: dict[float, list[str]] = {}
    for tick, name in zip(ticks, names, strict=True):
        labels.setdefault(round(tick, 9), []).append("Γ" if name == "G" else name.replace("$", ""))
    axes.set_xticks(list(labels), ["|".join(both) for both in labels.values()])
    bottom = energies[energies > _DEEPEST].min() - 1
    axes.set(xlim=(0, distances[-1]), ylim=(bottom, top))
    axes.axhline(0, color=GREY, linestyle="--", linewidth=1)
    caption = "The bands cross the Fermi level."
    if edges["gap_ev"]:
        kind = "direct" if edges["gap_is_direct"] else "indirect"
        caption = f"Over this path and the mesh, the gap is {edges['gap_ev']:.3f} eV, and {kind}."
    return chart_of(axes, "Band structure", caption)
