"""The report's pictures."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from ase import units
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kspy.output.report.distribution import Distribution
from kspy.output.summary import second_half_mean

GREY = "#667085"
#: How to draw a list of `md`: its key, name and unit, and the decimals of its mean.
_TEMPERATURE = "temperature_k", "temperature", "K", 0
_VOLUME = "volume_angstrom3", "volume", "Å³", 2
_PRESSURE = "pressure_gpa", "pressure", "GPa", 3


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    svg: bytes


def from_results(results: dict[str, Any]) -> list[Chart]:
    """Every picture for which the job has numbers so far."""
    charts = []
    if (md := results.get("md")) and md["time_fs"]:
        charts += [_energies(md, results["n_atoms"]), _mean_chart(md, *_TEMPERATURE)]
        if "volume_angstrom3" in md:
            charts += [_mean_chart(md, *_VOLUME), _mean_chart(md, *_PRESSURE)]
    if (relax := results.get("relax")) and relax["free_energy_hartree"]:
        charts += _relaxation(relax)
    if results["scf"]["residual"]:
        charts.append(_convergence(results["scf"], results["scf_tolerance"]))
    if (results.get("timings") or {}).get("total"):
        charts.append(_timings(results["timings"]))
    return charts


def new_axes(x: str, y: str, *, counted: bool = False) -> Axes:
    axes = Figure(figsize=(5.6, 3.4), layout="constrained").subplots()
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e4e7ec")
    axes.ticklabel_format(useOffset=False)
    if counted:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return axes


def chart_of(axes: Axes, title: str, caption: str) -> Chart:
    if axes.get_legend_handles_labels()[1]:
        axes.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1), borderpad=0)
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "kspy", "svg.fonttype": "path"}):
        axes.figure.figure.savefig(svg, format="svg", metadata={"Date": None})
    return Chart(title, caption, svg.getvalue())


def _numbers(values: list[float | None]) -> np.ndarray:
    return np.array(values, dtype=float)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _marker(values: np.ndarray) -> str:
    return "." if len(values) <= 60 else ""


def _convergence(scf: dict[str, list[float | None]], tolerance: float) -> Chart:
    axes = new_axes("SCF step", "", counted=True)
    residuals, energies = _numbers(scf["residual"]), _numbers(scf["free_energy_hartree"])
    steps = np.arange(1, len(residuals) + 1)
    changes = np.abs(np.diff(energies, prepend=np.nan))
    axes.plot(steps, _positive(residuals), marker=".", label="residual")
    axes.plot(steps, _positive(changes), marker=".", label="energy change (hartree)")
    axes.axhline(tolerance, color=GREY, linestyle="--", label="tolerance")
    axes.set_yscale("log")
    return chart_of(axes, "SCF convergence", f"The last SCF recorded, with {len(steps)} steps.")


def _timings(timings: dict[str, float]) -> Chart:
    main = ("hamiltonian", "solver", "forces", "output")
    parts = {name: timings.get(name) or 0.0 for name in main}
    total = timings["total"]
    parts["start-up, other"] = max(total - sum(parts.values()), 0.0)
    axes = new_axes("seconds", "")
    bars = axes.barh(list(parts), list(parts.values()), height=0.6)
    axes.bar_label(bars, [f" {seconds / total:.0%}" for seconds in parts.values()])
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.yaxis.grid(False)
    finer = [f"{name} {s:.2f} s" for name, s in timings.items() if name not in (*main, "total")]
    within = f" Within these: {', '.join(finer)}." if finer else ""
    return chart_of(axes, "Where the time went", f"{total:.1f} s in all.{within}")


def _relaxation(relax: dict[str, Any]) -> list[Chart]:
    under_pressure = "enthalpy_hartree" in relax
    name = "enthalpy" if under_pressure else "free energy"
    energies = _numbers(relax[f"{name.replace(' ', '_')}_hartree"]) * units.Hartree
    forces = _numbers(relax["max_force_ev_per_angstrom"])
    upper = new_axes("step", f"change of {name} (eV)", counted=True)
    upper.plot(energies - energies[0], marker=_marker(energies))
    lower = new_axes("step", "largest force (eV/Å)", counted=True)
    lower.plot(forces, marker=_marker(forces))
    if forces.min() > 0:
        lower.set_yscale("log")
    title = "Relaxation: enthalpy" if under_pressure else "Relaxation: energy"
    charts = [
        chart_of(upper, title, f"{energies[-1] - energies[0]:+.4f} eV so far."),
        chart_of(lower, "Relaxation: force", f"{forces[-1]:.3g} eV/Å at the last step."),
    ]
    if under_pressure:
        pressures, axes = (
            _numbers(relax["pressure_gpa"]),
            new_axes("step", "pressure (GPa)", counted=True),
        )
        axes.plot(pressures, marker=_marker(pressures))
        caption = (
            f"{pressures[-1]:.3f} GPa at the last step, in {relax['volume_angstrom3'][-1]:.3f} Å³."
        )
        charts.append(chart_of(axes, "Relaxation: pressure", caption))
    return charts


def _energies(md: dict[str, Any], atoms: int) -> Chart:
    times = _numbers(md["time_fs"])
    axes = new_axes("time (fs)", "change per atom (meV)")
    for label, key in (("potential", "free"), ("kinetic", "kinetic"), ("conserved", "conserved")):
        energies = _numbers(md[f"{key}_energy_hartree"]) / atoms
        changes = (energies - energies[0]) * 1000 * units.Hartree
        axes.plot(times, changes, label=label, marker=_marker(times))
    caption = "Too few steps to fit a drift."
    if len(times) > 2:
        conserved = _numbers(md["conserved_energy_hartree"]) / atoms
        drift = np.polyfit(times / 1000, conserved - conserved[0], 1)[0]
        caption = (
            f"The conserved energy has a fitted drift of {drift:.1e} hartree per atom per ps, "
            f"and a standard deviation of {conserved.std():.1e} hartree per atom."
        )
    return chart_of(axes, "Dynamics: energy", caption)


def _mean_chart(md: dict[str, Any], key: str, name: str, unit: str, decimals: int) -> Chart:
    values = _numbers(md[key])
    axes = new_axes("time (fs)", f"{name} ({unit})")
    axes.plot(md["time_fs"], values, marker=_marker(values))
    caption = f"The mean of the second half is {second_half_mean(md[key]):.{decimals}f} {unit}."
    return chart_of(axes, f"Dynamics: {name}", caption)


def distribution(found: Distribution) -> Chart:
    axes = new_axes("distance (Å)", "g(r)" if found.periodic else "neighbours per Å")
    for pair, curve in found.curves.items():
        axes.plot(found.radii, curve, label=pair)
    steps = found.steps
    caption = f"The mean of {len(steps)} frames, from step {steps[0]} to step {steps[-1]}."
    heights = np.array(list(found.curves.values()))
    beyond_bonds = heights[:, found.radii > 1.7].max()
    if 0 < 3 * beyond_bonds < heights.max():
        axes.set_ylim(0, 1.5 * beyond_bonds)
        caption += f" The peaks of short bonds are cut off; the highest is {heights.max():.0f}."
    return chart_of(axes, "Radial distribution", caption)
