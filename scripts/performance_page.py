"""Fill the manual's tables, and draw its picture, from the figures that scripts/measure.sh stored.

A table stands below a line `<!-- table: NAME -->`, and is made by the function of that name here.
"""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import fits
import matplotlib
import numpy as np
from ase.data import atomic_numbers
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
_PEERS = {"CP2K": "CP2K at 400 Ry", "release": "kspy 0.1.0 at its default, 800 Ry"}
_NAMES = {"si-64": "64 silicon atoms", "al-108": "108 aluminium atoms", "water-32": "32 waters"}
_BASES = "DZP", "TZDP"
_TRAFFIC = "FFTs", "mesh halos", "tiles and blocks", "repeated"
_PAIRS_PER_ATOM = 330  # in liquid water with the default basis, by `count_pairs`

Figures = dict[str, Any]
Rows = Iterator[list[Any]]


def load() -> Figures:
    figures = {path.stem: json.loads(path.read_text()) for path in DOCS.glob("figures/*.json")}
    for own in figures.values():
        del own["format_version"]
    return figures


def defaults(figures: Figures) -> Rows:
    yield ["case", "kspy, s", "its peak, GB", "peer", "peer, s", "ratio"]
    bulk = {case: runs for case, runs in figures["peers"].items() if "defaults" in runs}
    pairs = [(case, runs["defaults"], _PEERS["CP2K"], runs["CP2K"]) for case, runs in bulk.items()]
    pairs += [(case, r["kspy"], "PySCF", r["PySCF"]) for case, r in figures["molecules"].items()]
    for case, own, name, peer in pairs:
        ours, theirs = own["seconds"], peer["seconds"]
        cells = [case, f"{median(ours):.1f}", f"{own['peak_gb']:.2f}", name]
        yield [*cells, f"{median(theirs):.1f}", fits.ratio(theirs, ours)]


def default_errors(figures: Figures) -> Rows:
    yield ["water-32", "hartree per atom", "hartree/bohr"]
    for name, run in figures["default_errors"]["water-32"].items():
        yield [_PEERS.get(name, name), *(f"{abs(error):.1e}" for error in run["errors"])]


def peers(figures: Figures) -> Rows:
    yield ["case", "kspy, s", "peer", "peer, s", "ratio", "kspy's errors", "peer's errors"]
    for case, runs in figures["peers"].items():
        for own, name in itertools.product(("kspy", "shadow"), ("CP2K", "PySCF", "release")):
            if own in runs and name in runs:
                both = runs[own], runs[name]
                label = "kspy 0.1.0" if name == "release" else f"{name} {both[1]['method']}"
                yield [
                    case + ", shadow" * (own == "shadow"),
                    f"{median(both[0]['seconds']):.2f}",
                    label,
                    f"{median(both[1]['seconds']):.1f}",
                    fits.ratio(both[1]["seconds"], both[0]["seconds"]),
                    *(", ".join(f"{abs(e):.0e}" for e in run["errors"] or ()) for run in both),
                ]


def kpoint_peers(figures: Figures) -> Rows:
    yield ["case", "kspy, s", "its peak, GB", "CP2K, s", "ratio"]
    for case, runs in figures["kpoint_peers"].items():
        ours, theirs, peak = (
            runs["kspy"]["seconds"],
            runs["CP2K"]["seconds"],
            runs["kspy"]["peak_gb"],
        )
        cells = [case, f"{median(ours):.2f}", f"{peak:.2f}", f"{median(theirs):.1f}"]
        yield [*cells, fits.ratio(theirs, ours)]


def kpoint_starts(figures: Figures) -> Rows:
    yield [
        "solver",
        "first step, cold",
        "from the k-point before",
        "whole SCF, cold",
        "from the one before",
    ]
    for solver, runs in figures["kpoint_starts"]["silicon"].items():
        cells = (runs[start][part] for part in ("first", "whole") for start in ("cold", "borrowed"))
        yield [solver, *(f"{count:.1f}" for count in cells)]


def costs(figures: Figures) -> Rows:
    yield ["case", "solver", "largest costs"]
    runs = {
        case + ", shadow" * (name == "shadow"): own[name]
        for case, own in figures["peers"].items()
        for name in ("kspy", "shadow")
        if name in own
    }
    for case, (run, *_) in ((k, own.values()) for k, own in figures["solvers"].items()):
        runs.setdefault(case, run | {"method": run["solver"]})
    for case, run in runs.items():
        parts = {k: v for k, v in run["timings"].items() if k not in ("total", "hamiltonian")}
        total = run["timings"]["total"]
        parts["start-up"] = total - sum(parts.values())
        largest = sorted(parts, key=parts.__getitem__)[:-4:-1]
        yield [case, run["method"], ", ".join(f"{k} {parts[k] / total:.0%}" for k in largest)]


def kernels(figures: Figures) -> Rows:
    cases = {case: own for case, own in figures["kernels"].items() if case != "peak"}
    yield ["kernel", "precision", *cases]
    for name in sorted({name for own in cases.values() for name in own}, key=str.lower):
        kernel, precision = name.split()
        peak, runs = (
            figures["kernels"]["peak"][precision],
            (own.get(name) for own in cases.values()),
        )
        cells = (f"{r[0]:.0f} ({r[0] / peak:.0%}), {r[1]:.2f} s" if r else "" for r in runs)
        yield [kernel, "single" if precision == "float32" else "double", *cells]


def solvers(figures: Figures) -> Rows:
    times = "solver, s", "`diag` over that", "whole run, s", "`diag` over that"
    yield ["case", "functions", "solver", "SCF steps", *times, "peak, GB", "difference"]
    for case, runs in figures["solvers"].items():
        for name, run in runs.items():
            compared = name not in ("diag", "larger")
            label = re.sub(r"\d+$", str(run["n_atoms"]), case) if name == "larger" else case
            solver = run["solver"] + " (`auto`)" * (name == "auto")
            cells = [label, run["n_basis"], solver, run["scf_iterations"]]
            for key in "solver_seconds", "seconds":
                gain = fits.ratio(runs["diag"][key], run[key]) if compared else ""
                cells += [f"{median(run[key]):.0f}", gain]
            difference = f"{abs(run['errors'][0]):.0e}" if compared else ""
            yield [*cells, f"{run['peak_gb']:.1f}", difference]


def contraction(figures: Figures) -> Rows:
    yield ["system", "functions", "energy", "its estimate", "largest force"]
    for case, run in figures["contraction"].items():
        functions = f"{run['n_basis']}, {run['n_adaptive_basis']}"
        errors = run["errors"][0], run["estimate"], run["errors"][1]
        yield [case, functions, *(f"{error:.1e}" for error in errors)]


def large(figures: Figures) -> Rows:
    yield ["system", "functions", "SCF steps", "seconds", "`solver`", "peak, GB", "planned, GB"]
    runs = {case: run for case, run in figures["large"].items() if "n_adaptive_basis" in run}
    for case, run in sorted(runs.items(), key=lambda item: item[1]["n_basis"]):
        cells = [case, f"{run['n_basis']}, {run['n_adaptive_basis']}", run["scf_iterations"]]
        seconds = f"{run['seconds']:.0f}", f"{run['solver_seconds'] / run['seconds']:.0%}"
        yield [*cells, *seconds, f"{run['peak_gb']:.1f}", f"{run['expected_gb']:.1f}"]


def large_peers(figures: Figures) -> Rows:
    yield ["run", "SCF steps", "seconds", "peak, GB", "energy, hartree per atom"]
    for name, run in sorted(figures["large_peers"].items()):
        cost = f"{run['seconds']:.0f}", f"{run['peak_gb']:.1f}"
        yield [name, run["scf_iterations"], *cost, f"{run['energy'] / run['n_atoms']:.5f}"]


def contracted_solvers(figures: Figures) -> Rows:
    yield ["solver", "cold, s", "warm, s", "band energy per state", "largest element of p"]
    for name, run in figures["contracted_solvers"].items():
        if "stopped_after" in run:
            yield [name, f"over {run['stopped_after']:.0f} for both", "", "", ""]
            continue
        errors = ("" if name == "diag" else f"{abs(error):.0e}" for error in run["errors"])
        yield [name, f"{run['cold']:.0f}", f"{run['warm']:.0f}", *errors]


def ranks(figures: Figures) -> Rows:
    yield ["water-256", "1 rank, s", "2 ranks, s", "ratio"]
    for part in "total", "hamiltonian", "solver", "forces":
        one, two = (
            [runs[k]["timings"][part] for runs in figures["ranks"].values()] for k in (0, 1)
        )
        name = "whole process" if part == "total" else part
        yield [name, f"{median(one):.1f}", f"{median(two):.1f}", fits.ratio(one, two)]


def memory(figures: Figures) -> Rows:
    yield ["system", "ranks", "largest peak, GB", "less a tiny job's, over one rank's"]
    tiny = {run["ranks"]: run["peak_gb"] for run in figures["memory"]["si-8"]}
    for case in "si-512", "water-1024":
        runs = figures["memory"][case]
        net = [run["peak_gb"] - tiny[run["ranks"]] for run in runs]
        for run, own in zip(runs, net, strict=True):
            yield [case, run["ranks"], f"{run['peak_gb']:.2f}", f"{own / net[0]:.2f}"]


def traffic(figures: Figures) -> Rows:
    yield ["ranks", "atoms", *_TRAFFIC, "messages", "collectives", "computing, s", "peak, GB"]
    for count, run in figures["traffic"].items():
        sizes = (f"{run[f'{kind} bytes'] / 1e9:.2f}" for kind in _TRAFFIC)
        calls = f"{_messages(run):,}", f"{run['collectives']:,}"
        cost = f"{run['computing seconds']:.0f}", f"{run['peak_gb']:.2f}"
        yield [count, run["n_atoms"], *sizes, *calls, *cost]


def _messages(run: Figures) -> int:
    return sum(run[f"{kind} messages"] for kind in _TRAFFIC)


def projection(figures: Figures) -> Rows:
    """From 16 ranks to 1,024, at as many atoms for each. docs/mpi.md gives the assumptions."""
    run, count = figures["traffic"]["16"], 1024
    gb = {kind: run[f"{kind} bytes"] / 1e9 for kind in _TRAFFIC}
    local = gb["FFTs"] + 4 * (gb["mesh halos"] + gb["tiles and blocks"])
    repeated, messages = gb["repeated"] * count / 16, _messages(run) * (count - 1) / 15
    pairs, calls = _PAIRS_PER_ATOM * run["n_atoms"] * count / 16, run["collectives"]
    parts = [
        ("computing a rank's share", "as on 16 ranks", run["computing seconds"]),
        ("listing all pairs of atoms", f"{pairs / 1e6:.0f} million, at 1 µs", pairs * 1e-6),
        ("FFTs, halos, tiles and blocks", f"{local:.0f} GB, at 10 GB/s", local / 10),
        ("repeated data", f"{repeated:.0f} GB, at 10 GB/s", repeated / 10),
        ("messages", f"{messages / 1e6:.1f} million, at 5 µs", messages * 5e-6),
        ("collectives", f"{calls:,}, at 2 µs for each rank", calls * count * 2e-6),
    ]
    yield ["part", "for each rank", "seconds"]
    for name, amount, seconds in *parts, ("the whole run", "", sum(part[2] for part in parts)):
        yield [name, amount, f"{seconds:.0f}"]


def drifts(figures: Figures) -> Rows:
    yield ["run", "drift per ps", "of the modified energy", "deviation", "SCF steps per step"]
    for name, run in figures["drifts"].items():
        energies = (f"{run[k]:.1e}" if k in run else "" for k in ("drift", "modified", "deviation"))
        yield [name, *energies, f"{run['steps']:.1f}"]


def shadow_errors(figures: Figures) -> Rows:
    yield ["run", "rms force", "rms error", "largest error", "excess"]
    for name, run in figures["shadow_errors"].items():
        sizes = (f"{run[key]:.1e}" for key in ("force", "error", "largest"))
        yield [name, *sizes, f"{run['excess']:.2%}"]


def extrapolation(figures: Figures) -> Rows:
    yield ["extrapolation of P", "SCF steps", "drift, hartree per atom per ps"]
    for name, run in figures["extrapolation"].items():
        yield [name, f"{run['steps']:.2f}", f"{run['drift']:.1e}"]


def hard_systems(figures: Figures) -> Rows:
    steps = "SCF steps: median", "most"
    yield ["group", "cases", "converged", "rescued", *steps, "peer converged", "above the peer"]
    cases, peers = figures["hard_systems"], figures["hard_peers"]
    for group in dict.fromkeys(run["group"] for run in cases.values()):
        runs = {name: run for name, run in cases.items() if run["group"] == group}
        counts = [sum(run[key] for run in runs.values()) for key in ("converged", "rescued")]
        taken = [run["steps"] for run in runs.values()]
        tried = [peers[name]["converged"] for name in runs if name in peers]
        above = [run["above_peer"] for run in runs.values() if run["above_peer"] is not None]
        peer = f"{sum(tried)} of {len(tried)}", f"{max(above):.0e}" if above else ""
        yield [group, len(runs), *counts, f"{median(taken):.0f}", max(taken), *peer]


def relative_costs(figures: Figures) -> Rows:
    yield ["case", "seconds", "without, s", "ratio"]
    for case, runs in figures["relative_costs"].items():
        both = runs["with"]["seconds"], runs["without"]["seconds"]
        yield [case, *(f"{median(own):.1f}" for own in both), fits.ratio(*both)]


def volumes(figures: Figures) -> Rows:
    yield ["", "crystals", "median", "90th percentile", "largest", "the worst"]
    for lanthanides, label in (False, "but Ce to Lu"), (True, "Ce to Lu"):
        for basis, errors in figures["volumes"].items():
            own = {name: e for name, e in errors.items() if _is_lanthanide(name) == lanthanides}
            if not own:
                continue
            sizes = np.percentile(np.abs(list(own.values())), [50, 90, 100])
            worst = sorted(own, key=lambda name: -abs(own[name]))[: 3 if lanthanides else 8]
            named = ", ".join(f"{name} {own[name]:+.1f}" for name in worst)
            yield [f"`{basis}`, {label}", len(own), *(f"{size:.2f}" for size in sizes), named]


def _is_lanthanide(crystal: str) -> bool:
    return 58 <= atomic_numbers[crystal.split()[0]] <= 71


def atomisation(figures: Figures) -> Rows:
    yield ["", "molecules", "mean size", "the worst"]
    for basis in _BASES:
        own = figures["accuracy_of_molecules"][f"{basis} atomisation"]
        worst = sorted(own, key=lambda name: -abs(own[name]))[:6]
        named = ", ".join(f"{name} {own[name]:+.1f}" for name in worst)
        yield [f"`{basis}`", len(own), f"{np.abs(list(own.values())).mean():.1f}", named]


def _by_basis(errors: Figures, digits: int) -> Rows:
    yield ["", *errors[_BASES[0]]]
    for basis in _BASES:
        yield [f"`{basis}`", *(f"{error:+z.{digits}f}" for error in errors[basis].values())]


def hydrogen_bonds(figures: Figures) -> Rows:
    return _by_basis({b: figures["accuracy_of_molecules"][f"{b} binding"] for b in _BASES}, 2)


def solids(figures: Figures) -> Rows:
    return _by_basis(figures["solids"], 3)


def default_kpoints(figures: Figures) -> Rows:
    yield ["kspy finds", "crystal, and its error in meV per atom"]
    groups: dict[str, list[str]] = {}
    for name, run in figures["default_kpoints"].items():
        groups.setdefault(run["material"], []).append(f"{name} {run['error_mev']:+z.1f}")
    yield from ([material, ", ".join(errors)] for material, errors in groups.items())


def table(rows: Rows) -> str:
    head, *body = rows
    lines = [head, ["---"] * len(head), *body]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def filled(page: str, figures: Figures) -> str:
    def remade(match: re.Match[str]) -> str:
        make: Callable[[Figures], Rows] = globals()[match[2]]
        return f"{match[1]}{table(make(figures))}\n"

    return re.sub(r"(<!-- table: (\w+) -->\n\n)(?:\|.*\n)+", remade, page)


def draw_peers(runs_by_case: Figures, path: Path) -> None:
    style = {"svg.hashsalt": "kspy", "svg.fonttype": "none", "font.size": 9}
    with matplotlib.rc_context(style):  # type: ignore[arg-type]
        figure = Figure(figsize=(7, 1.9), layout="constrained")
        axes, places = figure.subplots(), np.arange(len(runs_by_case))
        for shift, program, colour in (-0.2, "CP2K", "0.7"), (0.2, "kspy", "C0"):
            seconds = [median(runs[program]["seconds"]) for runs in runs_by_case.values()]
            bars = axes.barh(places + shift, seconds, 0.4, color=colour)
            axes.bar_label(bars, fmt=f" {program}, %.1f s")
        axes.set(yticks=places, yticklabels=[_NAMES[case] for case in runs_by_case], xticks=[])
        axes.set(title="Energy and forces on two cores, on the same mesh", xmargin=0.18)
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        figure.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    stored = load()
    for page in DOCS.glob("*.md"):
        page.write_text(filled(page.read_text(encoding="utf-8"), stored), encoding="utf-8")
    draw_peers({case: stored["peers"][case] for case in _NAMES}, DOCS / "figures" / "peers.svg")
