"""The error of shadow dynamics' forces, against converged ones at the same geometries.

python scripts/shadow_errors.py inputs/silicon-md.yaml --set md.steps=40 --set md.timestep=1
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

from measuring import add_arguments, run_dynamics, save

import numpy as np
from ase import units

from kspy.input.job import load_job, to_structure
from kspy.output.frame import FORCE_UNIT
from kspy.scf.engine import Engine
from kspy.tasks.converged_scf import converge


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("--every", type=int, default=10, help="how many steps lie between checks")
    add_arguments(parser)
    options = parser.parse_args()
    job = load_job(options.input, ["task=md", "md.propagation=shadow", *options.set])
    atoms, structure = job.atoms.copy(), to_structure(job.atoms)
    frames = run_dynamics(job, Engine(job.model, structure))[options.every :: options.every]
    engine, exact = Engine(replace(job.model, shadow=False), structure), []
    for frame in frames:
        atoms.positions = frame.positions
        exact.append(converge(engine, to_structure(atoms), "previous").forces)
    unit = FORCE_UNIT * units.Bohr / units.Hartree
    errors = unit * np.array([frame.forces for frame in frames]) - exact
    figures = {
        "force": float(np.sqrt(np.mean(np.square(exact)))),
        "error": float(np.sqrt(np.mean(errors**2))),
        "largest": float(np.abs(errors).max()),
        "excess": float(np.vdot(errors, exact) / np.vdot(exact, exact)),
    }
    print(", ".join(f"{name} {value:.1e}" for name, value in figures.items()))
    save(options, options.name or options.input.stem, figures)


if __name__ == "__main__":
    main()
