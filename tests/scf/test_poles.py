"""PEXSI on a real metal, against diagonalisation of the same H."""

from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ground_states import engine_for

from kspy.input.job import to_structure
from kspy.solvers.pexsi import Pexsi

TUBE = Path(__file__).parents[2] / "inputs" / "structures" / "cnt-8-8.xyz"


def test_forty_poles_do_what_the_papers_eighty_do(monkeypatch):
    monkeypatch.setattr(Pexsi, "residual_share", 1e-8)  # a first step asks for little
    atoms = ase.io.read(TUBE).repeat((1, 1, 3))  # puts the Fermi point at Gamma
    keys = {"basis": "SZ", "xc": "LDA", "cutoff": 50, "scf": {"max_iterations": 1}}
    exact, found = (
        engine_for(atoms, solver=solver, **keys).compute(to_structure(atoms))
        for solver in ("diag", {"name": "pexsi", "poles": 40})
    )
    assert exact.terms["entropy"] < -1e-6
    assert abs(found.free_energy - exact.free_energy) * units.Hartree < 4e-6
    assert np.abs(found.forces - exact.forces).mean() * units.Hartree / units.Bohr < 2e-6
