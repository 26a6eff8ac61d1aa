"""Run by test_calculator_ranks.py on one rank and on two. It does not import mpi4py itself."""

import json
import sys
from pathlib import Path

import ase.io
from ase import Atoms
from ase.optimize import BFGS
from ase.parallel import world
from ase.vibrations import Vibrations

assert world.size == 1  # ASE has settled on a serial world before kspy is loaded

from kspy import KSPy  # noqa: E402

folder = Path(sys.argv[1])
atoms = Atoms("H2", [(2, 2, 2), (2, 2, 2.8)], cell=[4, 4, 4], pbc=True)
keys = {"xc": "LDA", "cutoff": 60, "atomic_grids": False, "basis": "SZV-MOLOPT-SR-GTH"}
atoms.calc = KSPy(**keys, multiplicity=1, kpts=(2, 1, 1), directory=folder / "new", txt="h2.txt")
BFGS(atoms, trajectory=folder / "relax.traj").run(steps=2)
vibrations = Vibrations(atoms, indices=[1], name=folder / "vibrations")
vibrations.run()
world.barrier()
got = {
    "frequency": vibrations.get_frequencies()[-1].real,
    "frames": len(ase.io.read(folder / "relax.traj", ":")),
    "logs": (folder / "new/h2.txt").read_text().count("basis functions"),
}
if world.rank == world.size - 1:  # the others do not ask
    got["level"] = atoms.calc.get_eigenvalues()[0]
    (folder / "got.json").write_text(json.dumps(got))
