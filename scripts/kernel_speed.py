"""The innermost grid kernels' rates on one core, beside that of a large matrix product.

    python scripts/kernel_speed.py INPUT.yaml ...

For boxes, only the multiply-adds at each point are counted, not padding or set-up. An FFT of n real
points counts as 2.5 n log2(n). The time is all of the kernels'.
"""

import argparse
import math
import os
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from measuring import add_arguments, save

import numpy as np
from threadpoolctl import threadpool_limits

from kspy.grid.mesh import Mesh
from kspy.grid.subgrids import PlacedProducts, Subgrid, Tier
from kspy.input.job import load_job, to_structure
from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.parallel.threads import thread_count
from kspy.scf.engine import Engine


def peak(dtype: type) -> float:
    """GFlop/s of the best of a few products of two large matrices."""
    matrix, seconds = Matrix.random((2000, 2000), 0, dtype), []
    with threadpool_limits(1):
        for _ in range(3):
            start = time.perf_counter()
            dense.product(matrix, matrix)
            seconds.append(time.perf_counter() - start)
    return 2 * 2000**3 / min(seconds) / 1e9


def rates(path: Path, overrides: list[str]) -> dict[str, list[float]]:
    """For each kernel and precision, GFlop/s and seconds over a whole SCF and the forces."""
    flops: dict[str, float] = defaultdict(float)
    seconds: dict[str, float] = defaultdict(float)

    def counted(function: Callable[..., Any], count: Callable[..., tuple[str, float]]) -> Any:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            taken, (name, operations) = time.perf_counter() - start, count(*arguments)
            flops[name], seconds[name] = flops[name] + operations, seconds[name] + taken
            return result

        return call

    def boxes(
        subgrid: Subgrid,
        family: Any,
        degree: int,
        _: Any,
        placed: PlacedProducts,
        cut: float,
        tier: Tier,
        *__: Any,
    ) -> tuple[str, float]:
        depths, extents = placed.gaussians.depths, subgrid.level.windows[tier.precision].extents
        roots = np.sqrt((depths - cut) * (depths > tier.shallowest) * (depths <= tier.deepest))
        points = np.prod(2 * roots[:, None] * extents[placed.gaussians.windows], axis=1).sum()
        name = f"{family.__name__} {np.dtype(tier.precision)}"
        return name, 2 * (degree + 1 + subgrid.level.skewed) * points

    def fft(mesh: Mesh, array: np.ndarray, *_: Any) -> tuple[str, float]:
        points = math.prod(mesh.shape)
        return f"FFT {array.real.dtype}", 2.5 * points * math.log2(points)

    job = load_job(path, overrides)
    structure = to_structure(job.atoms)
    Engine(job.model, structure).compute(structure)  # loads the kernels
    with (
        mock.patch.object(Subgrid, "_run", counted(Subgrid._run, boxes)),
        mock.patch.object(Mesh, "forward", counted(Mesh.forward, fft)),
        mock.patch.object(Mesh, "_backward", counted(Mesh._backward, fft)),
    ):
        Engine(job.model, structure).compute(structure)
    return {name: [flops[name] / seconds[name] / 1e9, seconds[name]] for name in sorted(flops)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="+")
    add_arguments(parser)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    thread_count.cache_clear()
    for path in options.inputs:
        found = rates(path, options.set)
        print(path.stem, *(f"{name} {rate:.1f} GFlop/s" for name, (rate, _) in found.items()))
        save(options, options.name or path.stem, found)
    peaks = {np.dtype(dtype).name: peak(dtype) for dtype in (np.float32, np.float64)}
    print("peak", peaks)
    save(options, "peak", peaks)


if __name__ == "__main__":
    main()
