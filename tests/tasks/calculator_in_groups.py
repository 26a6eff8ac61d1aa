"""Run by test_calculator_ranks.py on three ranks, which work in groups that change."""

import json
import sys
from pathlib import Path

from ase import Atoms
from mpi4py import MPI

from kspy import KSPy
from kspy.errors import InputError

rank, got = MPI.COMM_WORLD.rank, {}


def hydrogen(bond, comm):
    atoms = Atoms("H2", [(2, 2, 2), (2, 2, 2 + bond)], cell=[5, 5, 5], pbc=True)
    plain = {"cutoff": "100 Ry", "kpoints": [1, 1, 1], "atomic_grids": False}
    atoms.calc = KSPy(xc="LDA", basis="SZV-MOLOPT-SR-GTH", comm=comm, **plain)
    return atoms


low, high = (MPI.COMM_WORLD.Split(rank >= first) for first in (2, 1))
both = hydrogen([0.74, 0.74, 0.80][rank], low), hydrogen([0.74, 0.80, 0.80][rank], high)
low.Free()
got["groups"] = [atoms.get_potential_energy() for atoms in both]
got["parameters"] = both[0].calc.todict()
if rank == 0:
    got["alone"] = hydrogen(0.80, MPI.COMM_SELF).get_potential_energy()
if rank == 1:  # its partner does not come
    both[1].rattle()
    try:
        both[1].get_potential_energy()
    except InputError as error:
        got["left"] = str(error)
Path(sys.argv[1], f"{rank}.json").write_text(json.dumps(got))
