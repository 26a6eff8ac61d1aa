"""The ASE calculator."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.md.verlet import VelocityVerlet
from ase.vibrations import Vibrations
from ground_states import stated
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
        (lambda atoms: atoms.set_cell(1.1 * atoms.cell, scale_atoms=True), 1),
        (lambda atoms: atoms.set_cell(1.2 * atoms.cell, scale_atoms=True), 2),
        (lambda atoms: atoms.set_pbc(False), 2),
        (lambda atoms: atoms.set_atomic_numbers([14, 14, 14, 6]), 2),
        (lambda atoms: atoms.pop(), 2),
        (lambda atoms: atoms.calc.set(cutoff="100 Ry"), 2),
        (lambda atoms: atoms.calc.set(solver={"name": "diag"}), 2),
        (lambda atoms: atoms.calc.reset(), 2),
        (lambda atoms: atoms.calc.set(kpts=(2, 1, 1)), 2),
        (lambda atoms: atoms.set_initial_magnetic_moments([1, -1, 0, 0]), 2),
        (lambda atoms: atoms.set_initial_charges([1, 1, 0, 0]), 2),
        (lambda atoms: atoms.info.update(charge=2), 2),
        (lambda atoms: atoms.info.update(multiplicity=3), 2),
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


def test_finite_differences_and_long_steps_are_not_taken_for_dynamics(engines, tmp_path):
    atoms = Atoms("Si2", [[0, 0, 0], [0, 0, 2.5]], calculator=KSPy())
    Vibrations(atoms, name=tmp_path / "vibrations").run()
    for _ in range(4):
        atoms.positions[1, 2] += 0.4
        atoms.get_forces()
    assert engines[0].guesses == ["previous"] * 17


def test_a_molecules_box_stays_put_during_a_finite_difference():
    """The box would jump between these two ends, where the molecule's middle passes half a step."""
    keys, origins = {"basis": "SZV-GTH", "xc": "LDA", "cutoff": 60}, []
    step = np.pi / np.sqrt(60) * units.Bohr
    atoms = Atoms("H2", [[0, 0, -0.37], [0, 0, 0.37]], calculator=KSPy(**keys))
    atoms.positions[:, :2] += [step / 2, 0]  # one of the two axes is at the edge
    for shift in 0, -0.01, 0.02:
        atoms.positions[0, :2] += shift
        atoms.get_forces()
        origins.append(atoms.calc._series.engine.electrons().origin)
    assert np.ptp(origins, axis=0).max() == 0
    assert atoms.get_forces() == pytest.approx(KSPy(**keys).get_forces(atoms), abs=1e-3)


def test_a_scan_of_the_cell_keeps_its_mesh_while_that_holds_the_cutoff(caplog):
    keys = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA", "cutoff": 50, "atomic_grids": False}
    calculator = KSPy(kpoints=[3, 3, 3], **keys)

    def check(constant, mesh):
        atoms = bulk("Si", a=constant)
        expected = KSPy(**keys, kpoints=[3, 3, 3], mesh=[mesh] * 3).get_potential_energy(atoms)
        assert calculator.get_potential_energy(atoms) == pytest.approx(expected, abs=1e-5)

    check(5.25, 15)
    check(5.55, 15)
    assert "new mesh" not in caplog.text
    check(5.8, 18)
    assert "new mesh" in caplog.text


def test_calculators_in_one_process_do_not_disturb_each_other():
    def forces_along_a_path(atoms, **keys):
        atoms.calc = KSPy(basis="SZV-MOLOPT-SR-GTH", cutoff=50, **keys)
        for _ in range(3):
            atoms.positions[0, 0] += 0.02
            yield atoms.get_forces()

    def paths():
        return (
            forces_along_a_path(bulk("Si"), xc="LDA"),
            forces_along_a_path(bulk("Si", a=5.3), xc="LDA", kpoints=[2, 1, 1]),
            forces_along_a_path(bulk("Si"), xc="PBE", multiplicity=3),
        )

    alone, by_turns = [list(path) for path in paths()], list(zip(*paths(), strict=True))
    np.testing.assert_array_equal(np.swapaxes(by_turns, 0, 1), alone)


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
    atoms.calc = KSPy(**stated({"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA", "cutoff": "60 Ry"}))
    assert atoms.get_potential_energy() == pytest.approx(case.final.get_potential_energy())
    assert atoms.get_forces() == pytest.approx(case.final.get_forces(), abs=1e-6)
    assert atoms.get_stress() == pytest.approx(case.final.get_stress(), abs=1e-7)


def test_the_energy_is_extrapolated_to_no_smearing(tmp_path):
    atoms = bulk("Al", cubic=True)
    atoms.rattle(0.1, seed=1)
    keys = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA", "cutoff": 40, "kpoints": [1, 1, 1]}
    case = Case(tmp_path, atoms, electronic_temperature=3000, **keys)
    assert case.run() == 0
    atoms.calc = KSPy(electronic_temperature=3000, **stated(keys))
    extrapolated = atoms.get_potential_energy()
    assert atoms.calc.get_zero_kelvin_energy(atoms) == extrapolated
    energies = [case.final.get_potential_energy(force_consistent=free) for free in (False, True)]
    assert energies[0] == pytest.approx(case.results["energy_hartree"] * units.Hartree)
    assert extrapolated == pytest.approx(np.mean(energies), abs=1e-6)
    assert case.results["zero_kelvin_energy_hartree"] * units.Hartree == pytest.approx(extrapolated)
    assert energies[1] + 0.01 < extrapolated < energies[0] - 0.01
