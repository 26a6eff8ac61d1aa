"""The charge and the spin of a run whose input gives neither."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ground_states import ground_state
from running import Case

from kspy import KSPy
from kspy.cli import main
from kspy.input.job import job_from_keywords, load_job

QUICK = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA", "cutoff": 120, "atomic_grids": True}


def bare(atoms):
    """The atoms without the moments that ASE gives some of its structures."""
    atoms.set_initial_magnetic_moments(None)
    return atoms


def boxed(name, side=6.0):
    atoms = bare(molecule(name) if len(name) > 1 else Atoms(name))
    atoms.rotate(37, (1, 2, 3))
    return Atoms(atoms, cell=[side] * 3, pbc=True)


@pytest.mark.parametrize(
    ("name", "unpaired", "temperature"),
    [("O2", 2, 300), ("O2", 2, 0), ("NH", 2, 300), ("CH3", 1, 300), ("N", 3, 300), ("H2O", 0, 300)],
)
def test_a_molecule_has_its_known_spin_and_that_states_energy(
    tmp_path, name, unpaired, temperature
):
    keys = QUICK | {"electronic_temperature": temperature}
    case = Case(tmp_path, boxed(name), **keys)
    assert case.run() == 0
    results = case.results
    assert results["magnetic_moment_bohr_magneton"] == pytest.approx(unpaired, abs=1e-3)
    assert (results["magnetic_moments_bohr_magneton"] is None) == (not unpaired)
    told = ground_state(boxed(name), **keys, multiplicity=1 + unpaired)
    assert results["free_energy_hartree"] == pytest.approx(told.free_energy, abs=1e-6)
    assert results["spin_reason"] and (unpaired or results["scf_iterations"] == len(told.steps))


@pytest.mark.slow
@pytest.mark.parametrize(("symbol", "measured"), [("Fe", 2.22), ("Co", 1.72), ("Ni", 0.62)])
def test_a_ferromagnet_has_its_moment(symbol, measured):
    """The measured moments, as in Kittel's table, include up to 0.15 from the orbits."""
    atoms = bare(bulk(symbol))
    atoms.calc = KSPy()
    assert atoms.get_magnetic_moment() / len(atoms) == pytest.approx(measured, abs=0.15)


def test_the_second_spin_is_dropped_when_the_moments_vanish_and_taken_up_when_they_return():
    """NiH2 has a closed shell, and with its hydrogens pulled away it does not."""
    keys = QUICK | {"electronic_temperature": "0.1 eV", "kpoints": [1, 1, 1]}
    atoms = Atoms("NiH2", [(0, 0, 0), (1.03, 0, 1.0), (-1.03, 0, 1.0)], cell=[7] * 3, pbc=True)
    atoms.calc = KSPy(**keys)
    energy = atoms.get_potential_energy()
    assert not atoms.calc.get_spin_polarized()
    assert energy == pytest.approx(
        KSPy(**keys, multiplicity=1).get_potential_energy(atoms), abs=1e-5
    )
    atoms.positions[1:] = [(1.6, 0, 0), (-1.6, 0, 0)]
    assert atoms.get_magnetic_moment() > 1


def test_a_structures_charge_and_spin_count_unless_the_input_gives_others(tmp_path, capsys):
    atoms = boxed("O2")
    atoms.info |= {"charge": 1, "multiplicity": 4}
    case = Case(tmp_path, atoms)

    def state(*overrides):
        model = load_job(case.input, overrides).model
        return model.charge, model.multiplicity

    assert state() == (1, 4) and state("repeat=[2,1,1]") == (2, 7)
    assert state("multiplicity=2") == (1, 2) and state("charge=-1") == (-1, 2)
    assert state("charge=0", "multiplicity=1") == (0, 1)
    assert main(["check", str(case.input)]) == 0
    printed = capsys.readouterr().out
    assert "+1 (auto: the structure states it)" in printed and "multiplicity 4 (auto" in printed


def test_ases_moments_and_charges_count():
    oxygen, hydroxide = molecule("O2"), Atoms(bare(molecule("OH")), charges=[-1.4, 0.4])
    model = job_from_keywords(oxygen, {}).model
    assert model.free_spin and model.moments == (1, 1)
    assert job_from_keywords(oxygen, {"multiplicity": 1}).model.spins == 1
    model = job_from_keywords(hydroxide, {}).model
    assert (model.charge, model.spins) == (-1, 1)


@pytest.mark.parametrize(
    "keys", [{"task": "md"}, {"task": "relax", "relax": {"fmax": 1e-4}}], ids=str
)
def test_a_restart_keeps_the_spin_that_the_scf_found(tmp_path, keys):
    steps = {"md": "md.steps", "relax": "relax.max_steps"}[keys["task"]]
    whole, broken = (Case(tmp_path / name, boxed("O2", 5.5), **QUICK, **keys) for name in "ab")
    status = whole.run(f"{steps}=2")
    broken.run(f"{steps}=1")
    assert broken.run("--restart", f"{steps}=2") == status
    broken.assert_follows(whole)
    series = broken.results[keys["task"]]
    np.testing.assert_allclose(series["magnetic_moment_bohr_magneton"], 2, atol=1e-3)
    assert series["scf_iterations"] == whole.results[keys["task"]]["scf_iterations"]
    assert broken.results["spin_reason"] == whole.results["spin_reason"]
    assert broken.run("--restart", "multiplicity=1") == 2


def test_a_restart_still_checks_what_the_first_run_had_no_steps_for(tmp_path):
    case = Case(tmp_path, boxed("O2", 5.5), **QUICK)
    assert case.run("scf.max_iterations=1") == 3 and case.run("--restart") == 0
    assert case.results["magnetic_moment_bohr_magneton"] == pytest.approx(2, abs=1e-3)


def test_dynamics_warns_when_a_bond_breaks_without_spin(tmp_path):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 1.6)], cell=[6, 6, 9], pbc=True)
    atoms.set_velocities([(0, 0, -3), (0, 0, 3)])
    case = Case(tmp_path, atoms, **QUICK, task="md", md={"steps": 4, "timestep": "1 fs"})
    assert case.run("--quiet") == 0
    assert any("goes on without spin" in warning for warning in case.results["warnings"])
    assert case.run("--restart") == 0
    assert any("goes on without spin" in warning for warning in case.results["warnings"])
