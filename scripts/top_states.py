"""Time how cs2cf finds the top states, against diagonalising the subspace, within one SCF.

python scripts/top_states.py tests/references/al-108.yaml --set repeat=[2,2,1]
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from measuring import add_arguments, save

from kspy.input.job import load_job, to_structure
from kspy.scf.engine import Engine
from kspy.solvers import cs2cf


def timed(seconds: list[float], function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
        return result

    return call


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("input", type=Path)
    add_arguments(parser)
    options = parser.parse_args()
    job = load_job(options.input, [*options.set, "solver=cs2cf"])
    structure = to_structure(job.atoms)
    calls: dict[str, list[float]] = {"top": [], "whole": []}
    with (
        mock.patch.object(cs2cf.TopStates, "split", timed(calls["top"], cs2cf.TopStates.split)),
        mock.patch.object(cs2cf, "diagonalise", timed(calls["whole"], cs2cf.diagonalise)),
    ):
        Engine(job.model, structure).compute(structure)
    medians = {name: statistics.median(seconds) for name, seconds in calls.items()}
    print("top states {top:.2f} s, whole subspace {whole:.2f} s".format(**medians))
    save(options, options.name or options.input.stem, medians)


if __name__ == "__main__":
    main()
