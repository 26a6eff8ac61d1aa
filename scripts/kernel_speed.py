"""The innermost grid kernels' rate on one core: python scripts/kernel_speed.py INPUT.yaml ...

Only the multiply-adds at each point of each box are counted, not padding or set-up. The time is
all of the kernels'.
"""

import argparse
import os
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

from measuring import add_arguments, save

import numpy as np

from kspy.grid.patches import Patch
from kspy.input.job import load_job, to_structure
from kspy.parallel.threads import thread_count
from kspy.scf.engine import Engine


def rates(path: Path, overrides: list[str]) -> dict[str, float]:
    """In GFlop/s, over a first SCF step and the forces."""
    flops: Counter[str] = Counter()
    seconds: dict[str, float] = {}
    run = Patch._run

    def counted(
        patch: Patch, family: Any, degree: int, rows: Any, boxes: Any, cut: float, values: Any
    ) -> None:
        run(
            patch, family, degree, rows, boxes, np.inf, values
        )  # loads the kernel, and does nothing
        start, name = time.perf_counter(), family.__name__
        run(patch, family, degree, rows, boxes, cut, values)
        seconds[name] = seconds.get(name, 0.0) + time.perf_counter() - start
        roots = np.sqrt(np.maximum(boxes.depths - cut, 0))[:, None]
        points = np.prod(2 * roots * patch.level.windows.extents[boxes.windows], axis=1).sum()
        flops[name] += int(2 * (degree + 1 + patch.level.skewed) * points)

    job = load_job(path, [*overrides, "scf.max_iterations=1"])
    structure = to_structure(job.atoms)
    with mock.patch.object(Patch, "_run", counted):
        Engine(job.model, structure).compute(structure)
    return {name: flops[name] / seconds[name] / 1e9 for name in flops}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="+")
    add_arguments(parser)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    thread_count.cache_clear()
    for path in options.inputs:
        found = rates(path, options.set)
        print(path.stem, *(f"{name} {rate:.1f} GFlop/s" for name, rate in found.items()))
        save(options, options.name or path.stem, found)


if __name__ == "__main__":
    main()
