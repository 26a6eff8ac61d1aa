"""Jobs that cannot be run are refused at once, and doubtful ones get a warning with the fix."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ground_states import engine_for, ground_state
from running import Case


@pytest.mark.parametrize(
    ("atoms", "keys", "cause"),
    [
        (Atoms("H2", [[0, 0, 0], [0, 0, 0.1]]), {}, "overlap"),
        (Atoms("H2", [[0, 0, 0.05], [0, 0, 4.95]], cell=[5] * 3, pbc=True), {}, "periodic image"),
        (molecule("H2O"), {"multiplicity": 2}, "impossible"),
        (molecule("H2O"), {"charge": 1}, "impossible"),
        (molecule("H2O"), {"charge": 8}, "leaves none"),
        (molecule("H2"), {"charge": -4}, "cannot hold"),
        (molecule("H2O"), {"cutoff": 90000}, "memory"),
        (bulk("Si"), {"repeat": [30] * 3, "solver": "diag", "cutoff": 5}, "memory"),
    ],
)
def test_an_impossible_job_ends_with_status_2(tmp_path, capsys, atoms, keys, cause):
    case = Case(tmp_path, atoms, **keys)
    assert case.run() == 2
    assert cause in capsys.readouterr().err and not case.folder.exists()


@pytest.mark.parametrize(
    ("atoms", "keys", "fix"),
    [
        (molecule("H2O"), {"cutoff": 100}, "cutoff:"),
        (bulk("Si", cubic=True), {}, "repeat: [2, 2, 2]"),
        (molecule("OH", vacuum=5, pbc=True), {"charge": -1}, "background"),
    ],
)
def test_a_doubtful_job_gets_one_warning(atoms, keys, fix):
    (warning,) = engine_for(atoms, **keys).plan.warnings
    assert fix in warning


@pytest.mark.parametrize(
    "formula", ["H2O", *(pytest.param(f, marks=pytest.mark.slow) for f in ("HF", "LiH", "SiH4"))]
)
def test_the_default_cutoff_holds_the_forces_to_a_millihartree(formula):
    atoms = molecule(formula, vacuum=2.5, pbc=True)
    atoms.rattle(0.03, seed=1)
    finer = 2.5 * 2 * engine_for(atoms).plan.cutoff
    assert (
        np.abs(ground_state(atoms).forces - ground_state(atoms, cutoff=finer).forces).max() < 1e-3
    )
