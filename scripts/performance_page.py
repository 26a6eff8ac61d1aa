"""Write docs/performance.md and its pictures from the figures that scripts/measure.sh stored."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from performance_pictures import SYSTEMS, Figures, draw

DOCS = Path(__file__).parents[1] / "docs"

Rows = Iterator[list[Any]]


def load() -> Figures:
    figures = {path.stem: json.loads(path.read_text()) for path in DOCS.glob("figures/*.json")}
    for own in figures.values():
        del own["format_version"]
    return figures


def exponent(sizes: list[int], seconds: list[float]) -> str:
    return f"N^{np.polyfit(np.log(sizes), np.log(seconds), 1)[0]:.2f}"


def peers(figures: Figures) -> Rows:
    yield ["case", "peer", "peer, s", "kspy, s", "ratio", "peer's errors", "kspy's errors"]
    for case, runs in figures["peers"].items():
        for name, peer in runs.items():
            if name != "kspy":
                both = peer, runs["kspy"]
                yield [
                    case,
                    f"{name} {peer['method']}",
                    *(f"{run['seconds']:.1f}" for run in both),
                    f"**{peer['seconds'] / runs['kspy']['seconds']:.1f}**",
                    *(", ".join(f"{abs(e):.0e}" for e in run["errors"] or ()) for run in both),
                ]


def costs(figures: Figures) -> Rows:
    yield ["case", "solver", "largest costs"]
    runs = {case: own["kspy"] for case, own in figures["peers"].items()}
    runs["water-256"] = figures["subspace"]["water-256"]["ucg"] | {"method": "ucg"}
    for case, run in runs.items():
        parts = {k: v for k, v in run["timings"].items() if k not in ("total", "hamiltonian")}
        total = run["timings"].get("total", sum(parts.values()))
        parts["start-up"] = total - sum(parts.values())
        largest = sorted(parts, key=parts.__getitem__)[:-4:-1]
        yield [case, run["method"], ", ".join(f"{k} {parts[k] / total:.0%}" for k in largest)]


def kernels(figures: Figures) -> Rows:
    yield ["case", "collocate, GFlop/s", "integrate, GFlop/s"]
    for case, rates in figures["kernels"].items():
        yield [case, f"{rates['collocator']:.1f}", f"{rates['integrator']:.1f}"]


def subspace(figures: Figures) -> Rows:
    yield ["case", "functions", "solver", "seconds", "`diag`, s", "ratio", "peak, GB"]
    for case, runs in figures["subspace"].items():
        for name, run in runs.items():
            if name != "diag":
                times = run["seconds"], runs["diag"]["seconds"]
                cells = [case, runs["diag"]["functions"], name, *(f"{t:.1f}" for t in times)]
                yield [*cells, f"**{times[1] / times[0]:.2f}**", f"{run['peak_gb']:.1f}"]


def scaling(figures: Figures) -> Rows:
    yield ["system", "solver", "atoms", "growth", "level with `diag` at", "error per atom"]
    for key, rows in figures["scaling"].items():
        case, solver = key.rsplit(" ", 1)
        if case in SYSTEMS and solver != "diag":
            dense = figures["scaling"][f"{case} diag"][-1]
            atoms, seconds = [row["atoms"] for row in rows], [row["steps"][-1] for row in rows]
            gains = dense["steps"][-1] * (np.array(atoms) / dense["atoms"]) ** 3 / seconds
            slope, offset = np.polyfit(np.log(atoms), np.log(gains), 1)
            crossing = np.exp(-offset / slope)
            near = slope > 0 and crossing < 3 * atoms[-1]
            level = f"{round(crossing, -2):.0f} atoms" if near else "no size in reach"
            error = rows[atoms.index(dense["atoms"])]["energy_per_atom"] - dense["energy_per_atom"]
            sizes = f"{atoms[0]} to {atoms[-1]}"
            yield [SYSTEMS[case], solver, sizes, exponent(atoms, seconds), level, f"{error:.0e}"]


def tubes(figures: Figures) -> Rows:
    yield ["atoms", "functions", "solver, s", "whole run, s", "peak, GB"]
    for (run,) in figures["tubes"].values():
        seconds = f"{run['solver_seconds']:.0f}", f"{run['seconds']:.0f}"
        yield [run["n_atoms"], run["n_basis"], *seconds, f"{run['peak_gb']:.1f}"]


def choices(figures: Figures) -> Rows:
    yield ["case", "`auto` takes", "`auto`, s", "`diag`, s"]
    for case, runs in figures["choices"].items():
        yield [case, runs[0]["solver"], *(f"{run['seconds']:.1f}" for run in runs)]


def ranks(figures: Figures) -> Rows:
    yield ["what is timed", "1 rank, s", "2 ranks, s", "ratio"]
    times = {
        "water-64, the whole process": [run["seconds"] for run in figures["ranks"]["water-64"]],
        "`omm` on water-128": [run["solver_seconds"] for run in figures["ranks"]["water-128"]],
    }
    for solver in "pexsi", "foe":
        rows = [figures["scaling"][f"ranks {n} {solver}"][0] for n in (1, 2)]
        times[f"`{solver}` on a tube of {rows[0]['atoms']} atoms"] = [r["total"] for r in rows]
    for name, (one, two) in times.items():
        yield [name, f"{one:.1f}", f"{two:.1f}", f"**{one / two:.2f}**"]


def memory(figures: Figures) -> Rows:
    yield ["case", "ranks", "largest peak, GB", "of one rank's"]
    for case in "si-216", "si-512":
        for run in figures["ranks"][case]:
            share = run["peak_gb"] / figures["ranks"][case][0]["peak_gb"]
            yield [case, run["ranks"], f"{run['peak_gb']:.2f}", f"{share:.2f}"]


def extrapolation(figures: Figures) -> Rows:
    yield ["extrapolation of P", "SCF steps", "drift, hartree per atom per ps"]
    for name, run in figures["extrapolation"].items():
        yield [name, f"{run['steps']:.2f}", f"{run['drift']:.1e}"]


def table(rows: Rows) -> str:
    head, *body = rows
    lines = [head, ["---"] * len(head), *body]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def page(figures: Figures) -> str:
    makers = peers, costs, kernels, subspace, scaling, tubes, choices, ranks, memory, extrapolation
    fields = {make.__name__: table(make(figures)) for make in makers}
    waters = [figures["subspace"][case]["ucg"] for case in ("water-32", "water-256")]
    fields["hamiltonian_growth"] = exponent(
        [run["atoms"] for run in waters], [run["hamiltonian_step"] for run in waters]
    )
    runs = [run for (run,) in figures["tubes"].values()]
    fields["tube_growth"] = exponent(
        [run["n_atoms"] for run in runs], [run["solver_seconds"] for run in runs]
    )
    metal = figures["subspace"]["al-432"]["cs2cf"]
    fields["top_gain"] = f"{metal['whole_states_seconds'] / metal['top_states_seconds']:.1f}"
    prose = Path(__file__).with_name("performance.md.in").read_text(encoding="utf-8")
    return Template(prose).substitute(fields)


if __name__ == "__main__":
    stored = load()
    (DOCS / "performance.md").write_text(page(stored), encoding="utf-8")
    draw(stored, DOCS / "figures")
