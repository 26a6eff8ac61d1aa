"""The solvers as a library: arguments, options, plug-ins, and the dense algebra beneath."""

import os
import re
import subprocess
import sys
from pathlib import Path

import dense_checks
import numpy as np
import pytest
from eigenproblems import exact, insulator_levels, metal_levels, with_levels

from kspy.solvers import Session, SolverError, density_matrix

H, S = with_levels(insulator_levels())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.triu(H), S, 24), "not symmetric"),
        ((H, np.where(S > 0.3, np.inf, S), 24), "not finite"),
        ((H[:-1], S, 24), "square"),
        ((H[:-1, :-1], S, 24), "rows"),
        ((H + 1j, S, 24), "Hermitian"),
        ((H, S, 0), "above zero"),
        ((H, S, 122), "states to fill"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(SolverError, match=cause):
        density_matrix(*arguments)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("cs2cf", {"top_states": "lobpcg", "plain_steps": 1}),
        ("cs2cf", {"single_precision": False, "plain_steps": 1}),
        *(("omm", {"flavour": flavour}) for flavour in ("overlap", "kinetic", "cholesky")),
        ("ucg", {"preconditioner": "InvOvl"}),
        ("ucg", {"preconditioner": "InvOvl", "hessian_steps": 3}),
        ("ucg", {"hessian_steps": 3}),
    ],
)
@pytest.mark.parametrize(
    ("levels", "kT"), [(insulator_levels(200, 40), 0), (metal_levels(200), 3e-3)]
)
def test_every_option_gives_the_same_answer(solver, options, levels, kT):
    hamiltonian, overlap = with_levels(levels)
    session = Session(overlap, solver, kinetic=hamiltonian + overlap, **options)
    for size in (1e-3, 1e-4, 0):
        matrix = hamiltonian + size * np.diag(np.cos(np.arange(200)))
        result = session.solve(matrix, 80, kT)
    assert exact(matrix, overlap, 80, kT).error(result.density) < 1e-8
    assert not result.notes


@pytest.mark.parametrize(("n", "k"), [(1, 1), (65, 1), (210, 70)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_dense_algebra_is_numpys(n, k, dtype):
    dense_checks.check_algebra(n, k, dtype)


def test_tiles_multiply_like_the_whole():
    dense_checks.check_superblocks()


def test_the_manuals_plug_in_runs_an_scf(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "solver-library.md").read_text()
    (tmp_path / "my_solver.py").write_text(re.search(r"(?s)# my_solver.py\n(.*?)```", page)[1])
    (record := tmp_path / "my_solver-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: my-solver\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[kspy.solvers]\nplain = my_solver:Plain\n")
    code = (
        "from ground_states import ground_state, skewed\n"
        "for name in ('plain', 'diag'):\n"
        "    state = ground_state(skewed(), cutoff=60, electronic_temperature=3000, solver=name)\n"
        "    spin = dict(multiplicity='free', charge=1, electronic_temperature=600, basis='SZ')\n"
        "    free = ground_state(skewed(), cutoff=60, solver=name, **spin)\n"
        "    assert state.solver == name\n"
        "    print(state.free_energy, *state.forces[0], free.free_energy, *free.forces[0])"
    )
    paths = os.pathsep.join([str(tmp_path), str(Path(__file__).parents[1])])
    environment = os.environ | {"PYTHONPATH": paths}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    np.testing.assert_allclose(*np.loadtxt(printed.splitlines()), atol=1e-8)
