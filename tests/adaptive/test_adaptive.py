"""The adaptive basis against the full one, and its derivatives against differences."""

from unittest import mock

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.data.s22 import create_s22_system
from ase.units import Bohr
from ground_states import direction, engine_for, ground_state, moved, slope, stated, strained
from hypothesis import given, settings
from hypothesis import strategies as st
from running import Case

from kspy import KSPy
from kspy.adaptive.contraction import Contraction
from kspy.cli import main
from kspy.errors import InputError
from kspy.input.job import to_structure

CHEAP = {"basis": "DZVP-GTH", "xc": "LDA", "cutoff": 100}
SOLID = {"basis": "DZVP-MOLOPT-SR-GTH", "xc": "PBE", "atomic_grids": True}


def waters(count=3):
    """A periodic chain of hydrogen bonds, 2.8 Angstrom apart."""
    atoms = Atoms(
        "OH2", [(0, 0, 0), (0.96, 0.1, 0), (-0.25, 0.6, 0.7)], cell=[2.8, 4.5, 4.5], pbc=True
    )
    atoms = atoms.repeat((count, 1, 1))
    atoms.rattle(0.05, seed=1)
    return atoms


def diamond():
    """Unlike silicon, it has a gap in so small a cell."""
    atoms = bulk("C", cubic=True)
    atoms.rattle(0.03, seed=1)
    return atoms


def test_a_larger_radius_brings_energy_and_forces_closer_and_the_estimate_follows():
    atoms, errors = waters(4), []
    full = ground_state(atoms, **CHEAP)
    for radius in 2.5, 3.5, 4.5:
        state = ground_state(atoms, adaptive_basis={"radius": radius}, **CHEAP)
        energy = (state.free_energy - full.free_energy) / len(atoms)
        errors.append([energy, np.abs(state.forces - full.forces).max()])
        assert 1 / 3 < state.contraction_error / energy < 3
        assert sum(state.terms.values()) == pytest.approx(state.free_energy, abs=1e-9)
    assert (np.diff(errors, axis=0) < 0).all()
    assert 0 < errors[-1][0] < 1e-4 and errors[-1][1] < 1e-3
    assert full.contraction_error is None


@pytest.mark.parametrize(
    ("atoms", "keys"),
    [
        pytest.param(waters(), {"adaptive_basis": {"radius": 3.2}}, id="water"),
        pytest.param(
            waters(2)[:-1], {"multiplicity": 2, "electronic_temperature": 0}, id="radical"
        ),
        pytest.param(diamond(), SOLID, id="diamond", marks=pytest.mark.slow),
    ],
)
def test_forces_and_stress_are_the_energys_derivatives(atoms, keys):
    keys = CHEAP | {"adaptive_basis": True, "cutoff": 60, "scf": {"tolerance": 1e-7}} | keys
    engine, structure = engine_for(atoms, **keys), to_structure(atoms)
    state, push = engine.compute(structure), direction((len(atoms), 3))
    strain = direction((3, 3)) + direction((3, 3)).T
    by_push = slope(lambda x: engine.compute(moved(structure, x * push)).free_energy, 0.01)
    by_strain = slope(lambda x: engine.compute(strained(structure, x * strain)).free_energy, 5e-4)
    assert state.converged and -np.vdot(state.forces, push) == pytest.approx(by_push, abs=5e-6)
    volume = np.linalg.det(structure.cell)
    assert np.vdot(state.stress, strain) == pytest.approx(by_strain / volume, abs=5e-7)


def test_nothing_jumps_when_a_neighbour_crosses_the_radius():
    atoms = create_s22_system("Water_dimer")
    atoms.center(vacuum=2.2)
    atoms.pbc, radius = True, atoms.get_distance(0, 3)
    structure, push = to_structure(atoms), np.zeros((6, 3))
    push[3:] = 1e-4 * atoms.get_distance(0, 3, vector=True) / radius

    def either_side(**keys):
        engine = engine_for(atoms, precision="tight", **CHEAP, **keys)
        return [engine.compute(moved(structure, sign * push)) for sign in (-1, 1)]

    (inside, outside), full = either_side(adaptive_basis={"radius": radius}), either_side()
    work = -np.vdot(inside.forces + outside.forces, push)
    assert outside.free_energy - inside.free_energy == pytest.approx(work, abs=5e-8)
    change = full[1].forces - full[0].forces
    np.testing.assert_allclose(outside.forces - inside.forces, change, atol=1e-5)


@pytest.mark.parametrize("solver", ["cs2cf", "omm", "ucg", "pexsi", "foe", "auto"])
def test_every_solver_agrees_with_diag(solver):
    found, expected = (
        ground_state(waters(), adaptive_basis=True, solver=name, **CHEAP)
        for name in (solver, "diag")
    )
    assert found.free_energy == pytest.approx(expected.free_energy, abs=1e-6)
    np.testing.assert_allclose(found.forces, expected.forces, atol=3e-5)


@settings(max_examples=3, derandomize=True, deadline=None)
@given(order=st.permutations(range(9)), steps=st.tuples(*[st.integers(-90, 90)] * 3))
def test_order_and_translation_by_mesh_steps_change_nothing(order, steps):
    atoms, keys = waters(), CHEAP | {"adaptive_basis": {"radius": 3.5}, "mesh": [48, 24, 24]}
    expected = ground_state(atoms, **keys)
    atoms.translate(np.array(steps) / [12, 6, 6] @ atoms.cell)
    found = ground_state(atoms[order], **keys)
    assert found.free_energy == pytest.approx(expected.free_energy, abs=2e-6)
    np.testing.assert_allclose(found.forces, expected.forces[order], atol=3e-5)


@pytest.mark.parametrize(
    ("atoms", "keys", "size", "error"),
    [
        pytest.param(waters(2), {"basis": "SZV-GTH"}, 12, 1e-7, id="already minimal"),
        pytest.param(bulk("Ar", cubic=True), {}, 16, 1e-4, id="no empty state"),
        pytest.param(bulk("LiF", "rocksalt", a=4.03, cubic=True), SOLID, 24, 3e-4, id="ionic"),
        pytest.param(
            molecule("O2", vacuum=2, pbc=True), {"multiplicity": 3}, 8, 1e-4, id="triplet"
        ),
        pytest.param(Atoms("H"), {"multiplicity": 2}, 1, 1e-4, id="one electron"),
        pytest.param(molecule("OH"), {"charge": -1}, 5, 3e-4, id="anion"),
        pytest.param(diamond(), SOLID, 32, 3e-4, id="covalent"),
    ],
)
def test_the_energy_lies_just_above_the_full_basiss(atoms, keys, size, error):
    keys = CHEAP | keys
    engine = engine_for(atoms, adaptive_basis=True, **keys)
    state, full = engine.compute(to_structure(atoms)), ground_state(atoms, **keys)
    assert state.converged and engine.plan.n_adaptive_basis == size
    assert -1e-7 < (state.free_energy - full.free_energy) / len(atoms) < error
    np.testing.assert_allclose(state.forces, full.forces, atol=1e-3)


def test_dynamics_conserves_energy_as_the_full_basis_does_and_restarts_on_its_path(tmp_path):
    keys = CHEAP | {"task": "md", "md": {"steps": 8, "temperature": 600}}
    adaptive = keys | {"adaptive_basis": {"radius": "3 Ang"}}
    whole, broken = (Case(tmp_path / name, waters(), **adaptive) for name in "ab")
    full = Case(tmp_path / "c", waters(), **keys)
    assert whole.run() == broken.run("md.steps=3") == broken.run("--restart") == full.run() == 0
    broken.assert_follows(whole, 1e-8)
    found, expected = (np.diff(c.results["md"]["conserved_energy_hartree"]) for c in (whole, full))
    assert np.abs(found).max() < 1.2 * np.abs(expected).max()
    assert whole.results["input"]["adaptive_basis"] == {"radius": "3 Ang"}
    assert broken.run("--restart", "adaptive_basis=false") == 2


def test_an_unfinished_scf_goes_on_from_its_functions(tmp_path):
    whole, broken = (Case(tmp_path / name, waters(), adaptive_basis=True, **CHEAP) for name in "ab")
    assert whole.run() == 0 and broken.run("scf.max_iterations=7") == 3
    energy = whole.results["free_energy_hartree"]
    assert broken.run("--restart", "scf.max_iterations=1") == 3
    assert broken.results["free_energy_hartree"] == pytest.approx(energy, abs=1e-5)
    assert broken.run("--restart") == 0
    assert broken.results["free_energy_hartree"] == pytest.approx(energy, abs=1e-6)


def test_the_user_is_told_the_size_and_the_error_and_gets_the_full_basiss_gap(tmp_path, capsys):
    cases = [
        Case(tmp_path / str(on), waters(), adaptive_basis=on, properties=["gap", "dos"], **CHEAP)
        for on in (False, True)
    ]
    assert [case.run() for case in cases] == [0, 0]
    full, adaptive = (case.results for case in cases)
    assert (full["n_adaptive_basis"], adaptive["n_adaptive_basis"]) == (None, 18)
    assert full["expected_contraction_error_hartree_per_atom"] is None
    assert 0 < adaptive["expected_contraction_error_hartree_per_atom"] < 1e-4
    assert adaptive["gap_hartree"] == pytest.approx(full["gap_hartree"], abs=2e-3)
    assert len(adaptive["levels_hartree"][0]) == adaptive["n_basis"]
    printed = capsys.readouterr().out
    assert printed.count("adaptive basis: 18") == printed.count("contraction error") == 1


def test_a_radius_that_is_too_small_gets_a_warning():
    (note,) = ground_state(
        diamond(), adaptive_basis={"radius": 1.6, "tolerance": 1e-3}, **CHEAP | SOLID
    ).notes
    assert "larger radius" in note


def test_a_metal_of_nonmetallic_elements_is_refused_early_in_its_scf():
    atoms, steps = bulk("Si", "sc", a=2.53).repeat(3), []
    engine = engine_for(atoms, adaptive_basis=True, electronic_temperature=3000, cutoff=40, **SOLID)
    with pytest.raises(InputError, match=r"adaptive_basis.*metal.*partly filled"):
        engine.compute(to_structure(atoms), steps.append)
    assert len(steps) < 8


def test_a_partly_filled_level_gets_a_warning():
    # At 300 K the half-filled pi level is on the point of splitting, and the SCF wanders.
    keys = {"multiplicity": 2, "electronic_temperature": 3000, **CHEAP}
    (note,) = ground_state(molecule("OH"), adaptive_basis=True, **keys).notes
    assert "partly filled" in note


@pytest.mark.slow
def test_an_scf_that_fails_for_want_of_a_gap_says_so(tmp_path, capsys):
    atoms = bulk("Si", cubic=True)  # its gap is 0.05 eV
    atoms.rattle(0.05, seed=1)
    assert Case(tmp_path, atoms, adaptive_basis=True, **CHEAP).run("scf.max_iterations=5") == 3
    assert "too little gap for adaptive_basis" in capsys.readouterr().err


def test_the_calculator_takes_it():
    atoms = waters()
    atoms.calc = KSPy(adaptive_basis={"radius": f"{3.5 / Bohr} bohr"}, **stated(CHEAP))
    expected = ground_state(atoms, adaptive_basis={"radius": 3.5}, **CHEAP)
    assert atoms.get_potential_energy() == pytest.approx(expected.energy * 27.211386, abs=1e-3)


@pytest.mark.parametrize(
    ("atoms", "keys", "cause"),
    [
        (bulk("Al"), {"adaptive_basis": True, "multiplicity": 2}, "metal"),
        (molecule("HF"), {"adaptive_basis": True, "charge": -4}, "cannot hold"),
        (waters(), {"adaptive_basis": {"radius": -1}}, "for radius"),
        (waters(), {"adaptive_basis": {"radius": "4 eV"}}, "for radius"),
        (waters(), {"adaptive_basis": {"raduis": 4}}, "did you mean.*radius"),
        (waters(), {"adaptive_basis": 4.5}, "true, false, or a map"),
    ],
)
def test_bad_input_is_refused_by_name(atoms, keys, cause):
    with pytest.raises(InputError, match=f"adaptive_basis.*{cause}"):
        engine_for(atoms, **keys)


def test_a_job_too_large_for_the_full_basis_is_pointed_here(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("kspy.scf.planning.available_memory", lambda: 16 * 10**9)
    case = Case(tmp_path, waters(), basis="DZVP-MOLOPT-SR-GTH", repeat=[5, 8, 8], solver="diag")
    assert main(["check", str(case.input)]) == 2
    assert "adaptive_basis: true" in capsys.readouterr().err
    assert main(["check", str(case.input), "--set", "adaptive_basis=true"]) == 0


@pytest.mark.parametrize(("tolerance", "last"), [(1e-6, np.float32), (1e-9, np.float64)])
def test_loose_functions_stay_in_single_precision_unless_the_scf_needs_more(tolerance, last):
    keys = CHEAP | {"adaptive_basis": {"tolerance": 3e-4}, "scf": {"tolerance": tolerance}}
    with mock.patch("kspy.adaptive.solver.Contraction", side_effect=Contraction) as made:
        state = ground_state(waters(), **keys)
    with mock.patch("kspy.adaptive.solver.SINGLE_GRADIENT", np.inf):
        double = ground_state(waters(), **keys)
    assert made.call_args.args[2].dtype == last
    assert state.free_energy == pytest.approx(double.free_energy, abs=2e-6)
    assert np.abs(state.forces - double.forces).max() < 1e-5
