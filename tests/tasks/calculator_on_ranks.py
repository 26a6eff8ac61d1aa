"""Run by test_calculator_ranks.py on two ranks. Each writes what it got to a file of its own."""

import json
import sys
from pathlib import Path

from ase import Atoms
from mpi4py import MPI

from kspy import KSPy
from kspy.errors import InputError

rank, got = MPI.COMM_WORLD.rank, {}


def hydrogen(bond=0.74, **keywords):
    atoms = Atoms("H2", [(2, 2, 2), (2, 2, 2 + bond)], cell=[5, 5, 5], pbc=True)
    keywords = {"xc": "LDA", "cutoff": "100 Ry", "basis": "SZV-MOLOPT-SR-GTH"} | keywords
    atoms.calc = KSPy(**keywords, kpoints=[1, 1, 1], atomic_grids=False)
    return atoms


def ask(name, atoms, on_rank_1=lambda atoms: None):
    if rank == 1:
        on_rank_1(atoms)
    try:
        got[name] = atoms.get_potential_energy()
    except InputError as error:
        got[name] = str(error)


ask("positions", hydrogen([0.74, 0.80][rank]))
if sys.argv[2:] != ["first only"]:
    ask("number of atoms", hydrogen(), lambda atoms: atoms.extend(Atoms("He")))
    ask("elements", hydrogen(), lambda atoms: atoms.set_chemical_symbols("He2"))
    ask("cell", hydrogen(), lambda atoms: atoms.set_cell([5, 5, 6]))
    ask("pbc", hydrogen(), lambda atoms: atoms.set_pbc(False))
    ask("keyword xc", hydrogen(), lambda atoms: atoms.calc.set(xc="PBE"))
    ask("keyword scf.mixing", hydrogen(), lambda atoms: atoms.calc.set(scf={"mixing": 0.1}))
    atoms = hydrogen(0.74 + 1e-13 * rank, cutoff=["100 Ry", "50 Ha"][rank], solver="pexsi")
    ask("alike", atoms)
    atoms.positions[1, 2] = 2.8
    ask("one reset", atoms, lambda atoms: atoms.calc.reset())
    ask("one moved", atoms, lambda atoms: atoms.rattle())  # rank 0 has its answer, and ends
Path(sys.argv[1], f"{rank}.json").write_text(json.dumps(got))
