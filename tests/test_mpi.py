"""Several ranks give what one gives."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from launcher import missing, mpiexec
from rank_checks import SYSTEMS, results
from running import Case

HERE, slow = Path(__file__).parent, pytest.mark.slow
SOLVERS = "diag cs2cf omm ucg pexsi foe"


def launch(ranks, *arguments, **environment):
    done = mpiexec(ranks, *arguments, **environment)
    if "ScaLAPACK, which cannot be used: none was found" in done.stderr:
        missing("ScaLAPACK")
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=slow), pytest.param(4, marks=slow)])
def test_dense_algebra_and_solvers(ranks):
    assert launch(ranks, HERE / "dense_checks.py").count("checked") == ranks


@pytest.mark.parametrize("ranks", [3, pytest.param(8, marks=slow)])
def test_shares_of_matrices_meshes_and_checkpoints(ranks, tmp_path):
    assert launch(ranks, HERE / "share_checks.py", tmp_path).count("checked") == ranks


@pytest.mark.parametrize(
    ("ranks", "solvers", "systems"),
    [
        (2, SOLVERS, ["crystal"]),
        (3, "diag pexsi", ["radical"]),
        (2, "diag foe", ["atomic grids", "adaptive basis"]),
        (2, "diag", ["an open shell", "a van der Waals molecule with a ghost"]),
        pytest.param(3, SOLVERS, ["crystal", "radical"], marks=slow),
        pytest.param(3, "diag cs2cf", ["a polar magnet", "an open shell"], marks=slow),
        pytest.param(4, SOLVERS, ["atomic grids", "adaptive basis"], marks=slow),
        pytest.param(8, SOLVERS, ["a slab", "crystal"], marks=slow),
        pytest.param(3, "diag foe", ["covalent tails"], marks=slow),
        pytest.param(8, "foe", ["adaptive basis"], marks=slow),
    ],
)
def test_every_solver_gives_the_serial_energy_and_forces(ranks, solvers, systems):
    found = json.loads(launch(ranks, HERE / "rank_checks.py", solvers, *systems, timeout=900))
    for name, (energy, *forces) in results(solvers, *systems).items():
        assert found[name][0] == pytest.approx(energy, abs=1e-9 * len(forces) / 3), name
        np.testing.assert_allclose(found[name][1:], forces, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(("compiler", "width"), [("cc", "256"), ("no-such-compiler", "0")])
def test_pblas_panels_widen_if_there_is_a_compiler(compiler, width):
    if width != "0" and not shutil.which(compiler):
        pytest.skip("no C compiler is installed")
    assert launch(2, HERE / "panel_checks.py", CC=compiler).split() == [width]


@pytest.mark.parametrize(
    ("atomic_grids", "propagation", "solver"),
    [
        (False, "converged", "cs2cf"),
        (True, "converged", "auto"),
        (False, "shadow", "auto"),
        pytest.param(False, "converged", "ucg", marks=slow),
        pytest.param(False, "converged", "foe", marks=slow),
    ],
)
def test_dynamics_goes_on_with_another_number_of_ranks(tmp_path, atomic_grids, propagation, solver):
    atoms = bulk("MgO", "rocksalt", a=4.2) if atomic_grids else bulk("Si").repeat((2, 1, 1))
    atoms.rattle(0.05, seed=2)
    md = {"steps": 6, "timestep": 1 if propagation == "shadow" else 2, "propagation": propagation}
    keys = {"cutoff": 60, "task": "md", "md": md, "properties": ["cube"]}
    keys |= {"cutoff": None} if atomic_grids else {"solver": solver}
    whole, broken = (Case(tmp_path / name, atoms, **keys) for name in ("whole", "broken"))
    assert whole.run() == broken.run("md.steps=2") == 0
    launch(2, "-m", "kspy", *broken.arguments("md.steps=4", "--restart"))
    if solver != "auto":
        launch(3, "-m", "kspy", *broken.arguments("md.steps=5", "--restart"))
    assert broken.run("--restart") == 0
    broken.assert_follows(whole)
    assert propagation == "converged" or max(broken.results["md"]["scf_iterations"][2:]) <= 2


@slow
def test_the_adaptive_basis_goes_on_with_another_number_of_ranks(tmp_path):
    atoms, keys = SYSTEMS["adaptive basis"]
    keys = keys | {"solver": "foe", "task": "md", "md": {"steps": 5, "timestep": 0.5}}
    whole, broken = (Case(tmp_path / name, atoms, **keys) for name in ("whole", "broken"))
    assert whole.run() == broken.run("md.steps=1") == 0
    launch(2, "-m", "kspy", *broken.arguments("md.steps=2", "--restart"))
    launch(3, "-m", "kspy", *broken.arguments("md.steps=4", "--restart"))
    assert broken.run("--restart") == 0
    broken.assert_follows(whole, 1e-6)


@pytest.mark.parametrize("solver", ["diag", pytest.param("ucg", marks=slow)])
def test_ranks_share_out_the_kpoints(tmp_path, solver):
    atoms = bulk("Si")
    atoms.rattle(0.05, seed=2)
    keys = {"basis": "DZP", "cutoff": 60, "kpoints": [3, 1, 1], "solver": solver, "task": "md"}
    keys |= {"md": {"steps": 4, "timestep": 2}, "properties": ["bands"]}
    whole, broken = (Case(tmp_path / name, atoms, **keys) for name in ("whole", "broken"))
    assert whole.run() == broken.run("md.steps=1") == 0
    launch(3, "-m", "kspy", *broken.arguments("md.steps=2", "--restart"))  # one rank has no point
    launch(2, "-m", "kspy", *broken.arguments("--restart"))
    broken.assert_follows(whole, 1e-6)
    assert broken.results["bands"]["gap_ev"] == pytest.approx(
        whole.results["bands"]["gap_ev"], abs=1e-3
    )


def test_a_missing_scalapack_gets_one_message_with_the_fix(tmp_path):
    case = Case(tmp_path, bulk("Si"), cutoff=60, solver="diag")
    done = mpiexec(2, "-m", "kspy", *case.arguments(), KSPY_SCALAPACK=str(tmp_path / "none.so"))
    assert done.returncode == 2 and done.stderr.count("Install ScaLAPACK") == 1
