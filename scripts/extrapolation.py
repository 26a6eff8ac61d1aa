"""Compare ways of carrying P from one time step to the next, by SCF steps and by drift.

python scripts/extrapolation.py inputs/silicon-md.yaml --set md.steps=200 --set md.timestep=2.5
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from measuring import add_arguments, run_dynamics, save

import numpy as np
from ase import units

from kspy.input.job import load_job, to_structure
from kspy.linalg.blocks import BlockMatrix
from kspy.scf.engine import Engine
from kspy.scf.guess import DensityMatrixHistory, PolynomialDensityMatrixHistory


class Aspc(PolynomialDensityMatrixHistory):
    """The predictor of Kolafa, J. Comput. Chem. 25, 335 (2004)."""

    def weights(self, overlap: BlockMatrix, noise: float) -> list[float]:
        n = len(self)
        scale = math.comb(2 * n - 2, n - 1)
        return [(-1) ** (m + 1) * m * math.comb(2 * n, n - m) / scale for m in range(1, n + 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    add_arguments(parser, named=False)
    options = parser.parse_args()
    job = load_job(options.input, ["task=md", *options.set])
    schemes = {
        "fitted to S": DensityMatrixHistory,
        "polynomial": PolynomialDensityMatrixHistory,
        "ASPC": Aspc,
    }
    print(f"{'':20}{'SCF steps':>10}{'drift, hartree/atom/ps':>25}")
    for name, scheme in schemes.items():
        frames = run_dynamics(job, Engine(job.model, to_structure(job.atoms), scheme()))
        steps, energies = np.transpose(
            [(f.observables["scf_iterations"], f.observables["conserved_energy"]) for f in frames]
        )
        picoseconds = [frame.time / 1000 for frame in frames]
        drift = np.polyfit(picoseconds, energies / units.Hartree / len(job.atoms), 1)[0]
        mean = steps[len(steps) // 10 + 1 :].mean()
        print(f"{name:20}{mean:10.2f}{drift:25.1e}", flush=True)
        save(options, name, {"steps": mean, "drift": drift})


if __name__ == "__main__":
    main()
