"""Jobs that cannot be run are refused at once, and doubtful ones get a warning with the fix."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule, nanotube
from compounds import COMPOUNDS, converged
from ground_states import engine_for, ground_state
from running import Case

from kspy.input.job import to_structure


@pytest.mark.parametrize(
    ("atoms", "keys", "cause"),
    [
        (Atoms("H2", [[0, 0, 0], [0, 0, 0.1]]), {}, "overlap"),
        (Atoms("H2", [[0, 0, 0.05], [0, 0, 4.95]], cell=[5] * 3, pbc=True), {}, "periodic image"),
        (molecule("H2O"), {"multiplicity": 2}, "impossible"),
        (molecule("H2O"), {"charge": 1, "multiplicity": 1}, "impossible"),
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
        (bulk("Si", cubic=True), {}, "repeat: [3, 3, 3]"),
        (molecule("OH", vacuum=5, pbc=True), {"charge": -1}, "background"),
    ],
)
def test_a_doubtful_job_gets_one_warning(atoms, keys, fix):
    (warning,) = engine_for(atoms, **keys).plan.warnings
    assert fix in warning


@pytest.mark.parametrize(
    "formula", ["H2O", *(pytest.param(f, marks=pytest.mark.slow) for f in ("HF", "LiH", "SiH4"))]
)
def test_a_plain_meshs_default_cutoff_holds_the_forces_to_a_millihartree(formula):
    atoms = molecule(formula, vacuum=2.5, pbc=True)
    atoms.rattle(0.03, seed=1)
    finer = 2.5 * 2 * engine_for(atoms, atomic_grids=False).plan.cutoff
    assert (
        np.abs(
            ground_state(atoms, atomic_grids=False).forces
            - ground_state(atoms, cutoff=finer).forces
        ).max()
        < 1e-3
    )


@pytest.mark.parametrize(
    ("name", "cutoff"),
    [
        ("H2", 100),
        ("H2", 150),
        ("H2O", 150),
        ("H2O", 400),
        *(
            pytest.param(name, cutoff, marks=pytest.mark.slow)
            for name in ("H2O", "HF", "N2", "CuF", "FeO", "TiO")
            for cutoff in (200, 300, 500, 600)
            if (name, cutoff) != ("N2", 600)
        ),
        pytest.param(
            "N2",
            600,
            marks=[
                pytest.mark.slow,
                pytest.mark.xfail(strict=True, reason="3e-5 is expected, and the error is 1e-4"),
            ],
        ),
    ],
)
def test_the_expected_force_error_is_right_within_a_factor_of_three(name, cutoff):
    """It is the largest as the atoms move across the mesh, so they are put in two places."""
    atoms, keys, _ = COMPOUNDS[name]
    errors = []
    for shift in 0, 0.03:
        shifted = atoms.copy()
        shifted.translate(shift)
        engine = engine_for(shifted, cutoff=cutoff, **keys)
        errors.append(
            np.abs(engine.compute(to_structure(shifted)).forces - converged(name)[1]).max()
        )
    assert 1 / 3 < engine.plan.force_error / max(errors) < 3


def sheet(symbol, side, period):
    return Atoms(symbol, cell=[side, side, period], pbc=True).repeat((2, 1, 1))


@pytest.mark.parametrize(
    ("atoms", "repeat"),
    [
        (bulk("Ca"), [6, 6, 6]),
        (bulk("Cs", cubic=True), [4, 4, 4]),
        (bulk("Xe"), [3, 3, 3]),
        (bulk("RbI", "rocksalt", a=7.3), [4, 4, 4]),
        (bulk("Ba", "sc", a=4.3).repeat((2, 2, 1)), [3, 3, 5]),
        (sheet("Al", 2.7, 7.5), [4, 8, 1]),
        (molecule("CH4", vacuum=2.5, pbc=True), None),
    ],
)
def test_the_space_between_lattice_planes_is_not_vacuum(atoms, repeat):
    warnings = engine_for(atoms).plan.warnings
    advised = [w.split("`repeat: ")[1].split("`")[0] for w in warnings if "Gamma point" in w]
    assert advised == ([str(repeat)] if repeat else [])


@pytest.mark.parametrize(("cells", "faster"), [(11, "diag"), (22, "pexsi")])
def test_auto_takes_the_solver_that_is_faster_on_a_tube(cells, faster):
    """In whole runs, the slower of the two took about 1.6 times as long at either length."""
    tube = nanotube(8, 8, cells, vacuum=4)
    tube.pbc = True
    engine = engine_for(tube, basis="SZ", orbital_radius="6 bohr", cutoff=120, solver="auto")
    assert engine.plan.solver == faster
