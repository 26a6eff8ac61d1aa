"""Count what MPI ranks send in whole runs of water, with 32 molecules for each rank.

    python scripts/traffic.py CASES --ranks 2 4 8 16

The runs use the adaptive basis and `foe`, so all traffic goes through kspy's communicator. Each
figure is that of the rank with the most. Computing time is a rank's processor time outside MPI, so
the ranks may outnumber the cores.
"""

from __future__ import annotations

import argparse
import json
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

from measuring import add_arguments, on_ranks, save

from large_systems import write_input

from kspy.cli import main as kspy
from kspy.parallel.world import world

_WATERS_PER_RANK = 32
#: The kind of a message, by the innermost of these functions or files on the way to it.
_KINDS = {
    "sum": "repeated",
    "mesh.py": "FFTs",
    "spectral_derivatives.py": "FFTs",
    "regions.py": "mesh halos",
}
_COLLECTIVES = "Reduce", "Bcast", "Alltoall", "bcast", "allgather"


def _kind(frame: FrameType | None) -> str:
    while frame:
        for name in frame.f_code.co_name, Path(frame.f_code.co_filename).name:
            if name in _KINDS:
                return _KINDS[name]
        frame = frame.f_back
    return "tiles and blocks"


class Counting:
    """Stands in for an mpi4py communicator, and counts each kind's bytes and messages."""

    def __init__(self, ranks: Any) -> None:
        self._ranks, self.counts = ranks, Counter[str]()

    def __getattr__(self, name: str) -> Any:
        def counted(*arguments: Any) -> Any:
            result = getattr(self._ranks, name)(*arguments)
            if name in _COLLECTIVES:
                self.counts["collectives"] += 1
                self.counts["repeated bytes"] += _size(
                    arguments[-1] if name[0].isupper() else result
                )
            elif name in ("Isend", "sendrecv"):
                kind = _kind(sys._getframe(1))
                self.counts[f"{kind} messages"] += 1
                self.counts[f"{kind} bytes"] += _size(arguments[0])
            return result

        return counted


def _size(item: Any) -> int:
    return getattr(item, "nbytes", None) or len(pickle.dumps(item, protocol=5)) * (item is not None)


def count(path: Path) -> None:
    """Run the job as one of the ranks. Rank 0 writes the counts beside the input."""
    ranks: Any = world()
    ranks._ranks, depth, waiting = (counting := Counting(ranks._ranks)), 0, 0.0

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            nonlocal depth, waiting
            depth, start = depth + 1, time.process_time()
            result = method(*arguments)
            depth -= 1
            waiting += (time.process_time() - start) * (depth == 0)
            return result

        return call

    for name in "sum", "broadcast", "allgather", "alltoall", "send_arrays", "exchange":
        setattr(ranks, name, timed(getattr(ranks, name)))
    if kspy(
        ["run", str(path), "--quiet", "--force", "--set=adaptive_basis=true", "--set=solver=foe"]
    ):
        ranks.abort(1)
    own: dict[str, float] = {**counting.counts, "computing seconds": time.process_time() - waiting}
    own["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    every = ranks.allgather(own)
    if ranks.rank == 0:
        most = {key: max(each.get(key, 0) for each in every) for key in sorted(set().union(*every))}
        path.with_suffix(".json").write_text(json.dumps(most))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16])
    add_arguments(parser, named=False)
    options = parser.parse_args()
    if world().size > 1:
        return count(options.cases)
    for ranks in options.ranks:
        with tempfile.TemporaryDirectory() as folder:
            path = write_input(f"water-{_WATERS_PER_RANK * ranks}", options.cases, Path(folder))
            subprocess.run(on_ranks(ranks, __file__, str(path)), check=True)
            results = json.loads((path.with_suffix(".out") / "results.json").read_text())
            figures = json.loads(path.with_suffix(".json").read_text())
        figures |= {key: results[key] for key in ("n_atoms", "scf_iterations", "mesh")}
        print(ranks, figures, flush=True)
        save(options, str(ranks), figures)


if __name__ == "__main__":
    main()
