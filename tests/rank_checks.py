"""Run under mpiexec: prints the energy and forces of a few small systems with each solver."""

import json
import sys

from ase import Atoms
from ground_states import ground_state, skewed

from kspy.input.job import job_from_keywords
from kspy.parallel.world import world

SYSTEMS = {
    "crystal": (skewed("SiSi", 5.4).repeat((3, 2, 1)), {"mesh": [27, 20, 9], "xc": "PBE"}),
    "radical": (Atoms("H2", [[0, 0, 0], [0.3, 0.4, 0.9]]), {"charge": 1, "multiplicity": 2}),
    "atomic grids": (
        Atoms("OH", [[0, 0, 0], [0.4, 0.5, 0.7]], cell=[3.5, 4, 4.5], pbc=True),
        {"multiplicity": 2, "atomic_grids": True, "cutoff": 150, "basis": "SZ"},
    ),
    "a polar magnet": (
        Atoms("MnS", [[0, 0, 0], [1.8, 0.7, 0.8]], cell=[7.5, 4.5, 4.5], pbc=True),
        {
            "moments": {"Mn": 5},
            "hubbard_u": {"Mn": 3},
            "dipole_correction": True,
            "basis": "SZ",
            "cutoff": 100,
        },
    ),
    "a van der Waals molecule with a ghost": (
        Atoms("H3", [[0, 0, 0], [0.4, 0.5, 0.4], [1, 1, 1]]),
        {"xc": "vdW-DF2", "ghosts": [3], "basis": "SZ"},
    ),
    "an open shell": (
        Atoms("SH", [[0, 0, 0], [0.5, 0.8, 1]]),
        {"multiplicity": 2, "basis": "SZ", "electronic_temperature": 600},
    ),
    "a slab": (  # of eight ranks, some get no pair of atoms
        Atoms("LiH", [[0, 0, 0], [1.6, 0.3, 0.2]], cell=[12, 4, 4], pbc=True),
        {"basis": "SZ"},
    ),
    "covalent tails": (  # more tails than filled states, so atoms have preconditioners too
        skewed("SiSi", 5.4).repeat((5, 1, 1)),
        {"adaptive_basis": {"radius": 3.5}, "basis": "DZ", "electronic_temperature": 0},
    ),
    "adaptive basis": (
        Atoms("HF", [[0, 0, 0], [0.9, 0.2, 0.1]], cell=[2.6, 4, 4], pbc=True).repeat((4, 1, 1)),
        {"adaptive_basis": {"radius": 3.5}, "basis": "DZ", "electronic_temperature": 300},
    ),
}


def results(solvers, *names):
    found = {}
    for name in names:
        atoms, keywords = SYSTEMS[name]
        keywords = {"basis": "DZP", "cutoff": 40, "electronic_temperature": 3000, **keywords}
        atoms = job_from_keywords(atoms, keywords).atoms  # with its ghosts
        for solver in solvers.split():
            state = ground_state(atoms, precision="tight", solver=solver, **keywords)
            found[f"{name} {solver}"] = [state.free_energy, *state.forces.ravel().tolist()]
    return found


if __name__ == "__main__":
    text = json.dumps(results(*sys.argv[1:]))
    if world().rank == 0:
        print(text)
