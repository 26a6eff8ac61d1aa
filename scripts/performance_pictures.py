"""The pictures of docs/performance.md, from the stored figures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

Figures = dict[str, Any]

SYSTEMS = {
    "cnt-8-8": "carbon tube",
    "graphene-72": "graphene",
    "bnnt-8-0": "boron nitride tube",
    "water-64": "liquid water",
}


def peers(figures: Figures) -> Figure:
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(figures))
    for shift, program in (-0.2, "CP2K"), (0.2, "kspy"):
        seconds = [np.median(runs[program]["seconds"]) for runs in figures.values()]
        axes.bar_label(axes.bar(places + shift, seconds, 0.4, label=program), fmt="%.1f")
    axes.set(xticks=places, xticklabels=list(figures), ylabel="seconds", ymargin=0.1)
    axes.legend()
    return figure


def scaling(figures: Figures) -> Figure:
    figure = Figure(figsize=(7, 5), layout="constrained")
    for axes, (case, title) in zip(figure.subplots(2, 2).flat, SYSTEMS.items(), strict=True):
        curves = {key.split()[1]: rows for key, rows in figures.items() if key.split()[0] == case}
        sizes = sorted({row["atoms"] for rows in curves.values() for row in rows})
        for solver, rows in curves.items():
            atoms, seconds = np.transpose([(row["atoms"], row["total"]) for row in rows])
            (line,) = axes.loglog(atoms, seconds, "o-", label=solver)
            if solver == "diag":
                ends = np.array([atoms[-1], sizes[-1]])
                axes.plot(ends, seconds[-1] * (ends / ends[0]) ** 3, ":", color=line.get_color())
        axes.set(title=title, xlabel="atoms", ylabel="seconds for an SCF")
        axes.set_xticks(sizes, map(str, sizes))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend()
    return figure


def searches(figures: Figures) -> Figure:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    by_step, by_basis = figure.subplots(1, 2)
    name, largest = list(figures.items())[-1]
    for variant, counts in largest["searches"].items():
        by_step.plot(range(1, len(counts) + 1), counts, ".-", label=variant)
        means = [np.mean(basis["searches"][variant]) for basis in figures.values()]
        by_basis.plot(list(figures), means, ".-")
    by_step.set(xlabel=f"SCF step, in {name}", ylabel="line searches", ylim=0)
    by_basis.set(xlabel="basis", ylabel="mean over the SCF", ylim=0)
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def draw(figures: Figures, folder: Path) -> None:
    style = {"svg.hashsalt": "kspy", "svg.fonttype": "none", "legend.frameon": False}
    with matplotlib.rc_context(style | {"font.size": 9}):  # type: ignore[arg-type]
        for picture in peers, scaling, searches:
            path = folder / f"{picture.__name__}.svg"
            picture(figures[path.stem]).savefig(path, metadata={"Date": None, "Creator": None})
