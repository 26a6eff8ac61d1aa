"""Against CP2K on the same mesh. Each file in tests/references says how it was made."""

import json
from pathlib import Path

import numpy as np
import pytest

from kspy.input.job import load_job, to_structure
from kspy.scf.engine import Engine

FOLDER = Path(__file__).parents[1] / "references"
QUICK = "si-8", "si-16-skew", "al-1"
CASES = [
    pytest.param(path.stem, marks=[pytest.mark.slow] * (path.stem not in QUICK))
    for path in sorted(FOLDER.glob("*.json"))
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("precision", "energy", "force"), [("normal", 1e-6, 2e-5), ("tight", 5e-7, 1e-5)]
)
def test_energy_and_forces_are_cp2ks(case, precision, energy, force):
    expected = json.loads((FOLDER / f"{case}.json").read_text())
    job = load_job(FOLDER / f"{case}.yaml", [f"mesh={expected['mesh']}", f"precision={precision}"])
    structure = to_structure(job.atoms)
    state = Engine(job.model, structure).compute(structure)
    assert state.converged
    assert abs(state.free_energy - expected["free_energy_hartree"]) < energy * len(structure)
    if moment := expected.get("magnetic_moment_bohr_magneton"):
        assert state.moments.sum() == pytest.approx(moment, abs=0.01)
    assert np.abs(state.forces - expected["forces_hartree_per_bohr"]).max() < force
