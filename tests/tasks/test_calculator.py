"""The ASE calculator."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.md.verlet import VelocityVerlet
from pair_engine import PairEngine
from running import Case, crystal

from kspy import KSPy
from kspy.errors import ConvergenceError, InputError


@pytest.fixture
def engines(monkeypatch):
    """The pair engines that calculators make, each with the guesses that it was asked to use."""
    made = []

    class Engine(PairEngine):
        def __init__(self, model, structure):
            super().__init__(model, structure)
            self.guesses = []
            made.append(self)

        def converges(self, geometry, guess):
            self.guesses.append(guess)
            return True

    monkeypatch.setattr("kspy.calculator.Engine", Engine)
    return made


def test_forces_and_stress_are_in_ases_units(engines):
    atoms = crystal()
    atoms.calc = KSPy()
    forces = calculate_numerical_forces(atoms, 1e-5, force_consistent=True)
    assert atoms.get_forces() == pytest.approx(forces, abs=1e-7)
    assert atoms.get_stress() == pytest.approx(calculate_numerical_stress(atoms), abs=1e-7)
    assert len(engines) == 1


def test_one_scf_gives_all_that_a_system_has(engines):
    atoms = Atoms("Si2", [[0, 0, 0], [0, 0, 2.5]], calculator=KSPy())
    assert atoms.get_potential_energy() != atoms.get_potential_energy(force_consistent=True)
    assert atoms.get_dipole_moment() == pytest.approx([0, 0, 0.529177])
    with pytest.raises(PropertyNotImplementedError):
        atoms.get_stress()
    assert engines[0].guesses == ["previous"]


@pytest.mark.parametrize(
    ("change", "count"),
    [
        (lambda atoms: atoms.rattle(), 1),
        (lambda atoms: atoms.set_cell(1.02 * atoms.cell, scale_atoms=True), 1),
        (lambda atoms: atoms.set_cell(1.2 * atoms.cell, scale_atoms=True), 2),
        (lambda atoms: atoms.set_pbc(False), 2),
        (lambda atoms: atoms.set_atomic_numbers([14, 14, 14, 6]), 2),
        (lambda atoms: atoms.pop(), 2),
        (lambda atoms: atoms.calc.set(cutoff="100 Ry"), 2),
        (lambda atoms: atoms.calc.set(solver={"name": "diag"}), 2),
        (lambda atoms: atoms.calc.reset(), 2),
    ],
)
def test_the_engine_is_kept_while_it_serves(engines, change, count):
    atoms = crystal()
    atoms.calc = KSPy(solver="diag")
    atoms.get_forces()
    change(atoms)
    atoms.get_forces()
    assert (len(engines), sum(len(engine.guesses) for engine in engines)) == (count, 2)


def test_dynamics_is_recognised(engines):
    atoms = crystal()
    atoms.set_momenta(np.random.default_rng(1).normal(size=(4, 3)))
    atoms.calc = KSPy()
    VelocityVerlet(atoms, units.fs).run(4)
    atoms.rattle(0.1)
    atoms.get_forces()
    assert engines[0].guesses == ["previous"] * 2 + ["extrapolate"] * 3 + ["previous"]


def test_bad_keywords_fail_at_once_and_change_nothing():
    with pytest.raises(InputError, match="cutoff"):
        KSPy(cutof=300)
    calculator = KSPy(xc="LDA")
    with pytest.raises(InputError):
        calculator.set(xc="PBE", cutoff="300 fs")
    assert calculator.parameters == {"xc": "LDA"}


def test_an_unconverged_scf_raises_every_time():
    atoms = bulk("Si")
    atoms.calc = KSPy(basis="SZV-MOLOPT-SR-GTH", xc="LDA", cutoff=60, scf={"max_iterations": 1})
    for _ in range(2):
        with pytest.raises(ConvergenceError):
            atoms.get_forces()


def test_it_gives_what_the_command_gives(tmp_path):
    atoms = bulk("Si")
    atoms.positions[1] += [0.1, 0.05, 0]
    case = Case(tmp_path, atoms, cutoff=60)
    assert case.run() == 0
    atoms.calc = KSPy(basis="SZV-MOLOPT-SR-GTH", xc="LDA", cutoff="60 Ry")
    assert atoms.get_potential_energy() == pytest.approx(case.final.get_potential_energy())
    assert atoms.get_forces() == pytest.approx(case.final.get_forces(), abs=1e-6)
    assert atoms.get_stress() == pytest.approx(case.final.get_stress(), abs=1e-7)


def test_the_energy_is_extrapolated_to_no_smearing(tmp_path):

    atoms = bulk("Al", cubic=True)
    atoms.rattle(0.1, seed=1)
    keys = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA", "cutoff": 40}
    case = Case(tmp_path, atoms, electronic_temperature=3000, **keys)
    assert case.run() == 0
    atoms.calc = KSPy(electronic_temperature=3000, **keys)
    extrapolated = atoms.calc.get_zero_kelvin_energy(atoms)
    energies = [atoms.get_potential_energy(force_consistent=free) for free in (False, True)]
    assert extrapolated == pytest.approx(np.mean(energies), abs=1e-9)
    assert case.results["zero_kelvin_energy_hartree"] * units.Hartree == pytest.approx(extrapolated)
    assert energies[1] + 0.01 < extrapolated < energies[0] - 0.01
