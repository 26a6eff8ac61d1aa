"""A stand-in for the SCF engine: a Morse potential, so that a step takes a millisecond.

`python -m pair_engine run ...` is the kspy command with it in place.
"""

import os
import signal
import time
from dataclasses import replace

import numpy as np

from kspy.parallel.world import world
from kspy.scf.records import GroundState, Plan, Step
from kspy.system.neighbours import find_pairs

DEPTH, STIFFNESS, BOND, RANGE = 0.02, 0.8, 5.0, 8.5


def morse(structure):
    """Energy, forces and dE/d(strain), with the potential faded out smoothly at RANGE."""
    pairs = find_pairs(structure, RANGE)[len(structure) :]
    r = pairs.distances
    decay, fade = np.exp(-STIFFNESS * (r - BOND)), 1 - (r / RANGE) ** 8
    bare, slope = DEPTH * decay * (decay - 2), -2 * DEPTH * STIFFNESS * decay * (decay - 1)
    slope = slope * fade**3 - 24 * bare * fade**2 * (1 - fade) / r
    gradients = (slope / r)[:, None] * pairs.vectors
    forces = np.zeros_like(structure.positions)
    np.add.at(forces, pairs.first, gradients)
    np.add.at(forces, pairs.second, -gradients)
    return float(bare @ fade**3), forces, gradients.T @ pairs.vectors


class PairEngine:
    #: Scales an error in the forces that depends on all earlier geometries, as an SCF's does.
    residue = 0.0
    #: Whether the SCF of the nth geometry converges from this guess.
    converges = staticmethod(lambda geometry, guess: True)
    #: Called in the middle of the nth geometry's SCF.
    mishap = staticmethod(lambda geometry: None)

    def __init__(self, model, structure):
        self.model, atoms = model, len(structure)
        solver = "diag" if model.solver == "auto" else model.solver
        self.plan = Plan(atoms, 4 * atoms, 4 * atoms, (8, 8, 8), 50.0, 1e-6, solver, "", 10**6, ())
        self.timings = {"hamiltonian": 0.0, "solver": 0.0, "forces": 0.0}
        self._history = np.zeros((atoms, 3))
        self._geometries = 0

    def use_mesh(self, shape):
        self.plan = replace(self.plan, mesh=shape)

    def adopt(self, model, structure, cutoff):
        self.model, self.plan = model, replace(self.plan, cutoff=cutoff or self.plan.cutoff)

    def compute(self, structure, on_step=None, guess="previous"):
        energy, forces, strain = morse(structure)
        converged = self.converges(self._geometries, guess)
        steps = (
            Step(1, energy + 1e-3, 1e-2, 0.0),
            Step(2, energy, 1e-7 if converged else 0.5, 0.0),
        )
        self.mishap(self._geometries)
        for step in steps:
            world().allgather(None)
            if on_step:
                on_step(step)
        forces += self.residue * np.sin(self._history) + (0 if converged else 1)
        if converged:
            self._history = 0.9 * self._history + structure.positions
            self._geometries += 1
        periodic = structure.cell is not None
        return GroundState(
            converged=converged,
            steps=steps,
            free_energy=energy,
            energy=energy + 0.01 * np.cos(structure.positions).sum(),
            terms={"pairs": energy},
            chemical_potentials=(None,),
            forces=forces,
            stress=strain / abs(np.linalg.det(structure.cell)) if periodic else None,
            dipole=None if periodic else np.array([0.0, 0.0, 1.0]),
            solver=self.plan.solver,
            notes=(),
            likely_cause="" if converged else "Raise scf.max_iterations.",
        )

    def save(self):
        return {"history": self._history, "count/geometries": np.array(self._geometries)}

    def load(self, saved):
        self._history, self._geometries = saved["history"], int(saved["count/geometries"])


def _mishap_on_one_rank(geometry):
    """PAIR_MISHAP is "rank geometry kind"."""
    rank, when, kind = os.environ["PAIR_MISHAP"].split()
    if (world().rank, geometry) == (int(rank), int(when)):
        if kind == "memory":
            raise MemoryError("on one rank")
        os.kill(os.getpid(), signal.SIGKILL if kind == "kill" else signal.SIGTERM)
        time.sleep(60 if kind == "stuck" else 0)


if __name__ == "__main__":
    from kspy.cli import main
    from kspy.tasks import setup

    PairEngine.residue = 1e-4
    if "PAIR_MISHAP" in os.environ:
        PairEngine.mishap = staticmethod(_mishap_on_one_rank)
    setup.Engine = PairEngine
    raise SystemExit(main())
