"""Relaxation on the pair engine."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms
from pair_engine import morse
from running import Case, crystal, pairs  # noqa: F401
from scipy.optimize import minimize_scalar

from kspy.input.job import to_structure


def relax(folder, atoms=None, **settings):
    return Case(folder, atoms, task="relax", relax={"fmax": 1e-4, **settings})


def minimum(build, bounds):
    """The length at which `build(length)` has the lowest energy."""
    found = minimize_scalar(lambda x: morse(to_structure(build(x)))[0], bounds=bounds)
    return found.x


@pytest.mark.parametrize("optimizer", ["bfgs", "lbfgs"])
def test_three_atoms_find_the_equilateral_triangle(tmp_path, optimizer):
    case = relax(tmp_path, Atoms("Si3", [[0, 0, 0], [2.4, 0, 0], [1, 2.7, 0]]), optimizer=optimizer)
    assert case.run() == 0
    bond = minimum(lambda length: Atoms("Si2", [[0, 0, 0], [length, 0, 0]]), (2, 3))
    assert case.final.get_all_distances()[[0, 0, 1], [1, 2, 2]] == pytest.approx(bond, abs=1e-4)
    results = case.results
    assert results["converged"] and results["relax"]["converged"]
    forces = results["relax"]["max_force_ev_per_angstrom"]
    assert forces[-1] < 1e-4 <= min(forces[:-1])
    assert results["relax"]["steps"] + 1 == len(forces) == len(case.read())


def test_a_strained_cell_finds_the_lattice_constant(tmp_path):
    atoms = crystal()
    atoms.set_cell(atoms.cell @ [[1.06, 0.02, 0], [0.02, 0.99, 0], [0, 0, 1]], scale_atoms=True)
    case = relax(tmp_path, atoms, cell=True)
    assert case.run() == 0
    constant = minimum(lambda length: ase.build.bulk("Si", "fcc", a=length), (3.3, 4))
    side = constant / np.sqrt(2)
    assert case.final.cell.cellpar() == pytest.approx([2 * side, 2 * side, side, 60, 60, 60], 1e-4)
    assert case.read("box/edges")[-1] == pytest.approx(case.final.cell.array)
    assert not case.results["warnings"]


def test_selective_dynamics_holds_atoms_and_their_forces_do_not_count(tmp_path):
    atoms = crystal(rattle=0.15)
    atoms.set_constraint(FixAtoms([0, 1]))
    case = relax(tmp_path)
    ase.io.write(tmp_path / "POSCAR", atoms)
    assert case.run("structure=POSCAR") == 0
    assert case.final.positions[:2] == pytest.approx(atoms.positions[:2], abs=1e-7)
    assert list(case.final.constraints[0].index) == [0, 1]
    forces = np.linalg.norm(case.results["forces_hartree_per_bohr"], axis=1)
    assert forces[:2].min() > 1e-3 and forces[2:].max() < 2e-6


def test_running_out_of_steps_is_status_3(tmp_path, capsys):
    case = relax(tmp_path, max_steps=2)
    assert case.run() == 3
    assert "relax.max_steps" in capsys.readouterr().err
    results = case.results
    assert not results["converged"]
    assert (results["relax"]["steps"], results["relax"]["converged"]) == (2, False)
    assert case.final.positions == pytest.approx(case.read()[2], abs=1e-7)
