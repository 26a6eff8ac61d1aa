"""Write docs/performance.md and its pictures from the figures that scripts/measure.sh stored."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from string import Template
from typing import Any

import fits
from performance_pictures import SYSTEMS, Figures, draw

DOCS = Path(__file__).parents[1] / "docs"
SOLVERS = "diag", "cs2cf", "omm", "ucg", "pexsi", "foe"
_PEERS = {"CP2K": "CP2K at 400 Ry", "release": "kspy 0.1.0 at its default, 800 Ry"}

Rows = Iterator[list[Any]]


def load() -> Figures:
    figures = {path.stem: json.loads(path.read_text()) for path in DOCS.glob("figures/*.json")}
    for own in figures.values():
        del own["format_version"]
    return figures


def defaults(figures: Figures) -> Rows:
    yield ["case", "atoms", "kspy's cutoff, peak", "peer", "peer, s", "kspy, s", "ratio"]
    for case, runs in figures["defaults"].items():
        own = runs["kspy"]
        for name, peer in runs.items():
            if name != "kspy":
                used = f"{own['cutoff_ry']:.0f} Ry, {own['peak_gb']:.2f} GB"
                cells = [case, own["n_atoms"], used, _PEERS.get(name, name)]
                times = peer["seconds"], own["seconds"]
                yield [*cells, *(f"{t:.2f}" for t in times), f"**{times[0] / times[1]:.1f}**"]


def default_errors(figures: Figures) -> Rows:
    yield ["water-32", "hartree per atom", "hartree/bohr"]
    for name, run in figures["defaults"]["water-32"].items():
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


def costs(figures: Figures) -> Rows:
    yield ["case", "solver", "largest costs"]
    runs = {case: own["kspy"] for case, own in figures["peers"].items()}
    for case, (run, *_) in ((k, own.values()) for k, own in figures["subspace"].items()):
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
        peak, rates = figures["kernels"]["peak"][precision], (own[name] for own in cases.values())
        cells = (f"{rate:.0f} ({rate / peak:.0%}), {seconds:.2f} s" for rate, seconds in rates)
        yield [kernel, "single" if precision == "float32" else "double", *cells]


def subspace(figures: Figures) -> Rows:
    times = "solver, s", "`diag` over that", "whole run, s", "`diag` over that"
    yield ["case", "functions", "solver", *times, "peak, GB", "difference"]
    for case, runs in figures["subspace"].items():
        for name, run in runs.items():
            cells = [case, run["n_basis"], run["solver"] + " (`auto`)" * (name == "auto")]
            for key in "solver_seconds", "seconds":
                gain = fits.ratio(runs["diag"][key], run[key])
                cells += [f"{median(run[key]):.1f}", gain * (name != "diag")]
            yield [
                *cells,
                f"{run['peak_gb']:.1f}",
                f"{abs(run['errors'][0]):.0e}" * (name != "diag"),
            ]


def scaling(figures: Figures) -> Rows:
    yield ["system", "solver", "atoms", "growth", "level with `diag` at", "error per atom"]
    for key, runs in figures["scaling"].items():
        case, solver = key.rsplit(" ", 1)
        if case in SYSTEMS and solver != "diag":
            dense = figures["scaling"][f"{case} diag"]
            atoms, seconds = ([run[name] for run in runs] for name in ("atoms", "total"))
            error = [text for run in runs if (text := fits.error(run, dense))][-1]
            cells = [SYSTEMS[case], solver, f"{atoms[0]} to {atoms[-1]}"]
            yield [*cells, fits.growth(atoms, seconds), fits.crossover(runs, dense), error]


def tubes(figures: Figures) -> Rows:
    yield ["atoms", "functions", "solver, s", "whole run, s", "peak, GB"]
    for (run,) in figures["tubes"].values():
        seconds = f"{run['solver_seconds']:.0f}", f"{run['seconds']:.0f}"
        yield [run["n_atoms"], run["n_basis"], *seconds, f"{run['peak_gb']:.1f}"]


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


def large_fields(runs: dict[str, Any]) -> dict[str, str]:
    waters, release = [runs[f"water-{n}"] for n in (512, 1024, 2048)], runs["release"]
    atoms = [run["n_atoms"] for run in waters]
    return {
        "large_time": fits.growth(atoms, [run["seconds"] for run in waters]),
        "large_memory": fits.growth(atoms, [run["peak_gb"] for run in waters]),
        "release_cost": f"{release['seconds']:.0f} s and {release['peak_gb']:.1f} GB",
        "release_ratio": f"{waters[1]['seconds'] / release['seconds']:.1f}",
    }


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


def _whole_run(run: dict[str, Any]) -> str:
    if "stopped_after" in run:
        return f"over {int(run['stopped_after'])}"
    return f"**{run['seconds']:.1f}**" if run["auto"] else f"{run['seconds']:.1f}"


def choices(figures: Figures) -> Rows:
    yield ["case", *SOLVERS, "`auto` over the fastest", "largest differences"]
    for case, runs in figures["choices"].items():
        cells = {run["solver"]: _whole_run(run) for run in runs}
        done = [run for run in runs if "seconds" in run]
        (chosen,) = (run["seconds"] for run in runs if run["auto"])
        loss = chosen / min(run["seconds"] for run in done)
        errors = (max(abs(run["errors"][k]) for run in done) for k in (0, 1))
        compared = [f"{loss:.2f}", ", ".join(f"{e:.0e}" for e in errors)]
        yield [case, *(cells[name] for name in SOLVERS), *(compared if done[1:] else ["", ""])]


def ranks(figures: Figures) -> Rows:
    yield ["what is timed", "1 rank, s", "2 ranks, s", "ratio", "s in the model"]
    whole = {name: runs for name, runs in figures["ranks"].items() if name != "water-256"}
    times = {name: [run["seconds"] for run in runs] for name, runs in whole.items()}
    times["`omm` on water-256"] = [run["solver_seconds"] for run in figures["ranks"]["water-256"]]
    for solver in "pexsi", "foe":
        rows = [figures["scaling"][f"ranks {n} {solver}"][0] for n in (1, 2)]
        times[f"`{solver}` on a tube of {rows[0]['atoms']} atoms"] = [r["total"] for r in rows]
    for name, (one, two) in times.items():
        yield [name, f"{one:.1f}", f"{two:.1f}", f"**{one / two:.2f}**", f"{2 * two / one - 1:.2f}"]


def memory(figures: Figures) -> Rows:
    yield ["case", "ranks", "largest peak, GB", "of one rank's"]
    for case, runs in sorted(figures["memory"].items()):
        for run in runs:
            share = run["peak_gb"] / runs[0]["peak_gb"]
            yield [case, run["ranks"], f"{run['peak_gb']:.2f}", f"{share:.2f}"]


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


def table(rows: Rows) -> str:
    head, *body = rows
    lines = [head, ["---"] * len(head), *body]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def page(figures: Figures) -> str:
    makers = [defaults, default_errors, peers, costs, kernels, drifts, extrapolation, choices]
    makers += [subspace, scaling, tubes, ranks, memory, contraction, large, contracted_solvers]
    makers += [large_peers, shadow_errors]
    fields = {make.__name__: table(make(figures)) for make in makers}
    fields |= large_fields(figures["large"])
    waters = [figures["subspace"][case]["ucg"] for case in ("water-32", "water-256")]
    fields["hamiltonian_growth"] = fits.growth(
        [run["n_atoms"] for run in waters],
        [run["timings"]["hamiltonian"] / run["scf_iterations"] for run in waters],
    )
    runs = [run for (run,) in figures["tubes"].values()]
    fields["tube_growth"] = fits.growth(
        [run["n_atoms"] for run in runs], [run["solver_seconds"] for run in runs]
    )
    metal = figures["top_states"]["al-432"]
    fields["top_gain"] = f"{metal['whole'] / metal['top']:.1f}"
    prose = Path(__file__).with_name("performance.md.in").read_text(encoding="utf-8")
    return Template(prose).substitute(fields)


if __name__ == "__main__":
    stored = load()
    (DOCS / "performance.md").write_text(page(stored), encoding="utf-8")
    draw(stored, DOCS / "figures")
