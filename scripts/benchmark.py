"""Time kspy beside CP2K on the same mesh, and print the ratio and both programs' errors.

    python scripts/benchmark.py tests/references/si-64.yaml tests/references/al-108.yaml

CP2K is Debian's: apt-get install cp2k cp2k-data openmpi-bin libopenblas0-openmp. It runs on two
ranks, with the faster of its methods diag and ot; ot has no smearing, so it is tried only at 0 K.
--release names a folder with an earlier kspy. Dynamics runs with converged forces and as shadow
dynamics. The programs take turns, and times are the whole process's, or in dynamics the median
step's. Errors are against NAME.json beside the input or in reference/ there; --reference makes a
missing one with CP2K, slowly.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from measuring import (
    DEFAULT_GRIDS,
    Results,
    add_arguments,
    as_options,
    differences,
    run_kspy,
    run_release,
    save,
    take_turns,
)

from fits import ratio

from kspy.input.job import load_job


def run_peer(script: str, path: Path, overrides: list[str], *options: str) -> Results | str:
    """Its results, or why there are none."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(Path(__file__).with_name(script)), str(path), "-o", folder]
        done = subprocess.run(
            [*command, *as_options(overrides), *options], capture_output=True, text=True
        )
        if done.returncode:
            return done.stderr
        results = json.loads(Path(folder, "results.json").read_text())
    return results if results["converged"] else "it did not converge"


def required(results: Results | str) -> Results:
    if isinstance(results, str):
        raise SystemExit(f"The other program failed: {results}")
    return results


def seconds(results: Results) -> float:
    if "md" in results:
        return statistics.median(results["md"]["step_seconds"][1:])
    return results["timings"]["total"]


def fastest_cp2k(path: Path, overrides: list[str]) -> Results:
    settings = load_job(path, overrides).settings
    best = required(run_peer("run_cp2k.py", path, overrides))
    if settings.electronic_temperature == 0 and settings.task != "md":
        limit = str(math.ceil(seconds(best)))
        other = run_peer("run_cp2k.py", path, overrides, "--method", "ot", "--seconds", limit)
        best = best if isinstance(other, str) else min(best, other, key=seconds)
    return best


def reference_for(path: Path, options: argparse.Namespace) -> Results | None:
    for file in path.with_suffix(".json"), path.parent / "reference" / f"{path.stem}.json":
        if file.exists() and not options.set:
            return json.loads(file.read_text())
    if options.reference:
        return required(run_peer("run_cp2k.py", path, options.set, "--tight"))
    return None


def cp2k_runs(path: Path, options: argparse.Namespace) -> Iterator[Results]:
    """One run after another with the method that is given, or else with the faster one."""
    if not (method := options.method):
        yield (trial := fastest_cp2k(path, options.set))
        method = trial["method"]
    while True:
        yield required(run_peer("run_cp2k.py", path, options.set, "--method", method))


def run_all(path: Path, options: argparse.Namespace) -> dict[str, list[Results]]:
    programs: dict[str, Callable[[], Results]] = {}
    on_mesh = options.set
    if options.method != "none":
        first = next(runs := cp2k_runs(path, options))
        programs["CP2K"] = itertools.chain([first], runs).__next__
        on_mesh = [*options.set, f"mesh={first['mesh']}"]
    programs["kspy"] = lambda: run_kspy(path, on_mesh)
    if load_job(path, options.set).settings.task == "md":
        programs["shadow"] = lambda: run_kspy(path, [*on_mesh, "md.propagation=shadow"])
    if options.defaults:
        programs["defaults"] = lambda: run_kspy(path, [*options.set, *DEFAULT_GRIDS])
    if options.release:
        programs["release"] = lambda: run_release(options.release, path, on_mesh)
    if options.pyscf:
        programs["PySCF"] = lambda: required(run_peer("run_pyscf.py", path, on_mesh))
    return take_turns(programs, options.repeats)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("inputs", type=Path, nargs="+")
    parser.add_argument("--reference", action="store_true", help="make missing references")
    parser.add_argument("--pyscf", action="store_true", help="time PySCF's multigrid code too")
    parser.add_argument(
        "--method", choices=["diag", "ot", "none"], help="CP2K's, in place of a trial; or no CP2K"
    )
    parser.add_argument("--defaults", action="store_true", help="time kspy's default cutoff too")
    parser.add_argument("--release", type=Path, metavar="FOLDER")
    parser.add_argument("--repeats", type=int, default=3)
    add_arguments(parser)
    options = parser.parse_args()
    print(f"{'':34}seconds  SCF steps  error: energy/atom     force  over kspy")
    for path in options.inputs:
        runs = run_all(path, options)
        reference = None if "md" in runs["kspy"][0] else reference_for(path, options)
        rows = {}
        for program, own in runs.items():
            typical, times = sorted(own, key=seconds)[len(own) // 2], list(map(seconds, own))
            method = typical.get("method") or typical["solver"]
            on_mesh = reference if program != "defaults" else None
            errors = differences(typical, on_mesh) if on_mesh else None
            print(
                f"{path.stem:14}{program:9}{method:9}{seconds(typical):9.2f}"
                f"{typical['scf_iterations']:11}",
                "{:19.1e}{:10.1e}".format(*errors) if errors else " " * 29,
                ratio(times, list(map(seconds, runs["kspy"]))),
                flush=True,
            )
            rows[program] = {"method": method, "seconds": times, "errors": errors}
            if program in ("kspy", "shadow", "defaults"):
                rows[program] |= {key: typical[key] for key in ("timings", "peak_gb")}
        save(options, options.name or path.stem, rows)


if __name__ == "__main__":
    main()
