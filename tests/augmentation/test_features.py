"""Atomic grids with the other features, and what the user is told of them."""

import json
import logging

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.io.cube import read_cube_data
from ase.units import Bohr
from compounds import COMPOUNDS, boxed
from ground_states import engine_for, ground_state
from hypothesis import given, settings
from hypothesis import strategies as st
from running import Case

from kspy.cli import main
from kspy.errors import InputError
from kspy.input.job import job_from_keywords, to_structure
from kspy.scf import planning

MINIMAL = {"basis": "SZV-MOLOPT-SR-GTH"}


@pytest.mark.parametrize(
    ("keys", "used"),
    [
        ({}, True),
        ({"atomic_grids": "Auto"}, True),
        ({"cutoff": 300}, True),
        ({"mesh": [40, 40, 40]}, True),
        ({"atomic_grids": "no"}, False),
        ({"atomic_grids": False, "cutoff": 300}, False),
        ({"atomic_grids": True, "mesh": [40, 40, 40]}, True),
    ],
)
def test_atomic_grids_are_used_unless_they_are_turned_off(keys, used):
    atoms = boxed("H2O", 4.2)
    found = planning.plan(
        job_from_keywords(atoms, keys | {"pseudo": "GTH-PBE"}).model, to_structure(atoms)
    )
    assert (found.atomic_grids, found.spheres) == (used, ("H", "O") * used)


def test_a_bad_value_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r"atomic_grids.*auto, true or false"):
        engine_for(boxed("H2O", 4.2), atomic_grids="gapw")


def test_a_soft_element_needs_no_grid():
    plan = engine_for(bulk("Si")).plan
    assert (plan.atomic_grids, plan.spheres, 2 * plan.cutoff) == (True, (), 150)


@pytest.mark.parametrize("solver", ["cs2cf", "omm", "ucg", "pexsi", "foe"])
def test_every_solver_agrees_with_diag(solver):
    keys = {"basis": "DZ", "electronic_temperature": 3000}
    atoms = boxed("H2O", 4.2)
    found, expected = (ground_state(atoms, solver=name, **keys) for name in (solver, "diag"))
    assert found.free_energy == pytest.approx(expected.free_energy, abs=1e-6)
    np.testing.assert_allclose(found.forces, expected.forces, atol=2e-5)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(order=st.permutations(range(3)), shift=st.tuples(*[st.floats(-9, 9)] * 3))
def test_order_and_translation_change_nothing(order, shift):
    atoms = boxed("H2O", 4.2)
    expected = ground_state(atoms, **MINIMAL)
    atoms.translate(shift)
    found = ground_state(atoms[order], **MINIMAL)
    assert found.free_energy == pytest.approx(expected.free_energy, abs=3e-6)
    np.testing.assert_allclose(found.forces, expected.forces[order], atol=3e-5)


def test_dynamics_restarts_on_its_path_and_its_record_gives_it_again(tmp_path):
    keys = {"task": "md", "md": {"steps": 5}, "properties": ["cube"]}
    whole, broken = (Case(tmp_path / name, boxed("H2O", 4.2), **keys) for name in "ab")
    assert whole.run() == broken.run("md.steps=2") == broken.run("--restart") == 0
    broken.assert_follows(whole, 1e-9)
    assert whole.results["atomic_grids"] is True
    again = tmp_path / "again.yaml"
    again.write_text(json.dumps(whole.results["input"]))
    assert main(["run", str(again)]) == 0
    results = json.loads((tmp_path / "again.out/results.json").read_text())
    assert results["free_energy_hartree"] == pytest.approx(
        whole.results["free_energy_hartree"], abs=1e-9
    )
    density, atoms = read_cube_data(str(whole.folder / "density.cube"))
    assert density.mean() * atoms.get_volume() / Bohr**3 == pytest.approx(8, abs=1e-4)


def test_a_restart_cannot_switch_them(tmp_path, capsys):
    case = Case(tmp_path, boxed("H2", 4.0), task="md", md={"steps": 1})
    assert case.run() == 0 and case.run("--restart", "atomic_grids=false") == 2
    assert "atomic_grids was true" in capsys.readouterr().err


def hydrogen_fluoride(bond):
    return Atoms("HF", [(0, 0, 0), (0.6 * bond, 0.8 * bond, 0)], cell=[8.2] * 3, pbc=True)


def test_atoms_too_close_get_a_remedy_that_works():
    (warning,) = engine_for(hydrogen_fluoride(0.6)).plan.warnings
    assert "Atoms 1 (H) and 2 (F) are 0.60 Angstrom apart" in warning
    cutoff = warning.split("`cutoff: ")[1].split("`")[0]
    assert not engine_for(hydrogen_fluoride(0.6), cutoff=cutoff, atomic_grids=True).plan.warnings


def test_atoms_that_come_too_close_later_are_reported_once(caplog):
    engine = engine_for(hydrogen_fluoride(0.92), scf={"max_iterations": 1}, **MINIMAL)
    with caplog.at_level(logging.WARNING):
        for bond in 0.9, 0.6, 0.59:
            engine.compute(to_structure(hydrogen_fluoride(bond)))
    assert not engine.plan.warnings and caplog.text.count("too close for their atomic grids") == 1


def test_a_short_bond_raises_the_default_cutoff():
    water, oxygen = engine_for(molecule("H2O")), engine_for(molecule("O2"), multiplicity=3)
    assert water.plan.cutoff < oxygen.plan.cutoff <= 175 and not oxygen.plan.warnings


def test_a_basis_with_no_soft_primitive_is_not_taken_silently(tmp_path):
    basis = tmp_path / "sharp.basis"
    basis.write_text("H SHARP\n1\n1 0 0 2 1\n40.0 0.5\n20.0 0.5\n")
    (warning,) = engine_for(molecule("H2"), basis=str(basis)).plan.warnings
    assert "The cutoff is low for this basis" in warning and "cutoff:" in warning


def test_check_states_the_expected_error(tmp_path, capsys):
    case = Case(tmp_path, COMPOUNDS["H2O"][0])
    assert main(["check", str(case.input)]) == 0
    printed = capsys.readouterr().out
    assert "atomic grids        H, O" in printed and "e-05 hartree/bohr expected" in printed
