"""The report's HTML. All text passes through `escape`, and the page loads and runs nothing."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import yaml
from ase import units

from kspy.output.report.charts import Chart
from kspy.output.summary import gap_kind, largest_force, pressure_gpa

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2939; background: #f2f4f7;
  max-width: 76rem; margin: 0 auto; padding: 1.5rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin: 0; }
h2 { font-size: 1.05rem; margin: 0 0 .5rem; }
dl, figure, details, .note { background: #fff; border-radius: 8px; margin: 0; padding: 1rem; }
body, main, dl { display: grid; gap: 1rem; }
body { grid-template-columns: minmax(0, 1fr); }
main { grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr)); }
dl { grid-template-columns: repeat(auto-fill, minmax(13rem, 1fr)); }
dt, figcaption { color: #475467; font-size: .875rem; }
dd { margin: 0; font-weight: 600; font-variant-numeric: tabular-nums; }
img { width: 100%; }
pre { white-space: pre-wrap; }
summary { cursor: pointer; font-weight: 600; }
.note, .status { border-left: 4px solid #98a2b3; margin: 0; padding: .5rem 1rem; }
.good { border-color: #12b76a; }
.warning { border-color: #f79009; }
.bad { border-color: #d92d20; }
</style>
"""


def render(name: str, results: dict[str, Any], charts: Sequence[Chart], notes: list[str]) -> str:
    status, tone = _status(results)
    warnings = results.get("warnings") or []
    remarks = [
        ("bad", results.get("error")),
        *(("warning", text) for text in [*warnings, *notes]),
        *(("plain", text) for text in results.get("solver_notes") or [] if text not in warnings),
        ("plain", results.get("levels_note")),
    ]
    facts = (_tag("dt", key) + _tag("dd", value) for key, value in _facts(results).items())
    record = yaml.safe_dump(results["input"], sort_keys=False, allow_unicode=True)
    parts = [
        _HEAD + _tag("title", f"{name}: kspy report"),
        _tag("h1", name),
        _tag("p", f"{status} Computed by {results['program']}.", f"status {tone}"),
        *(_tag("p", text, f"note {tone}") for tone, text in remarks if text),
        _around("dl", (_around("div", [fact]) for fact in facts)),
        _around("main", map(_figure, charts)),
        _around("details", [_tag("summary", "Input, with every default"), _tag("pre", record)]),
    ]
    return "\n".join(parts) + "\n</html>\n"


def _tag(name: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def _around(name: str, markup: Iterable[str]) -> str:
    return f"<{name}>" + "\n".join(markup) + f"</{name}>"


def _figure(chart: Chart) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(chart.svg).decode()
    image = f'<img alt="{escape(chart.title)}" src="{source}">'
    return _around("figure", [_tag("h2", chart.title), image, _tag("figcaption", chart.caption)])


def _status(results: dict[str, Any]) -> tuple[str, str]:
    if results["status"] == "running":
        return "Running, unless it was killed; run kspy report again for later steps.", "plain"
    if results["status"] == "stopped":
        return "Stopped by a signal; continue it with --restart.", "warning"
    if results["status"] == "finished" and results["converged"]:
        return "Finished and converged.", "good"
    return ("Failed." if results["converged"] else "Not converged."), "bad"


def _facts(results: dict[str, Any]) -> dict[str, str]:
    """The headline numbers that are known so far."""
    facts = {
        "task": f"{results['input']['task']}, {results['input']['xc']}",
        "atoms, electrons": f"{results['n_atoms']}, {results['n_electrons']}",
        "basis functions": str(results["n_basis"]),
        "mesh": f"{' × '.join(map(str, results['mesh']))} ({results['cutoff_ry']:.0f} Ry)",
        "solver": results["solver"],
    }
    if (energy := results["free_energy_hartree"]) is not None:
        facts["free energy"] = f"{energy:.8f} hartree"
        facts["free energy in eV"] = f"{energy * units.Hartree:.6f} eV"
    if forces := results["forces_hartree_per_bohr"]:
        facts["largest force"] = f"{largest_force(forces) * units.Hartree / units.Bohr:.4f} eV/Å"
    if results["stress_hartree_per_bohr3"]:
        facts["pressure"] = f"{pressure_gpa(results):.3f} GPa"
    if (enthalpy := results.get("enthalpy_hartree")) is not None:
        facts["external pressure"] = results["input"]["pressure"]
        facts["enthalpy"] = f"{enthalpy:.8f} hartree"
        facts["volume"] = f"{results['volume_angstrom3']:.3f} Å³"
    if dipole := results["dipole_debye"]:
        facts["dipole"] = f"{np.linalg.norm(np.array(dipole, dtype=float)):.3f} debye"
    if (gap := results.get("gap_ev")) is not None:
        facts["gap"] = f"{gap:.3f} eV{gap_kind(results)}"
    if (results.get("n_kpoints") or 1) > 1:
        facts["k-points"] = " × ".join(map(str, results["kpoint_mesh"]))
    return facts
