"""Relaxing the cell of a slab or a wire, on the pair engine."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from pair_engine import morse
from running import Case, pairs  # noqa: F401
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from kspy.cli import main
from kspy.input.job import to_structure
from kspy.tasks.slab_filter import SlabFilter

TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
RELAX = {"task": "relax", "relax": {"cell": True, "fmax": 1e-5}}


def sheet(side=2.8, c=(0, 0, 4.2)):
    """A triangular net. Its images attract each other across 4.2 Angstrom."""
    cell = [[side, 0, 0], [side / 2, side * 0.75**0.5, 0], c]
    return Atoms("Si", [[0, 0, 2]], cell=cell, pbc=[True, True, False])


def wire(side=2.8):
    return Atoms("Si", cell=[[4.3, 0, 0], [0, side, 0], [1, 0.7, 9]], pbc=[False, True, False])


def turned(atoms):
    atoms.set_cell(atoms.cell @ TURN, scale_atoms=True)
    return atoms


def energy(atoms):
    return morse(to_structure(atoms))[0]


@pytest.mark.parametrize(
    ("build", "repeat"),
    [
        (sheet, [1, 1, 1]),
        (sheet, [2, 2, 1]),
        (lambda side=2.8: turned(sheet(side, c=(1.5, -2, 9))), [2, 1, 1]),
        (wire, [1, 1, 1]),
        (lambda side=2.8: turned(wire(side)), [1, 2, 1]),
    ],
    ids=["sheet", "repeated", "skewed and turned", "wire", "turned wire"],
)
def test_the_vacuum_is_held_and_the_rest_finds_its_minimum(tmp_path, build, repeat):
    case = Case(tmp_path, build(), repeat=repeat, **RELAX)
    assert case.run() == 0
    side = minimize_scalar(lambda x: energy(build(x)), bounds=(2.3, 3), options={"xatol": 1e-7}).x
    expected = build(side).repeat(repeat)
    assert case.final.cell.array == pytest.approx(expected.cell.array, abs=2e-4)
    held = case.read("box/edges")[:, ~expected.pbc]
    assert (held == ase.io.read(case.structure).cell[~expected.pbc]).all()
    assert list(case.final.pbc) == list(expected.pbc)


def test_a_restart_and_a_second_relaxation_hold_it_too(tmp_path):
    whole, case = (Case(tmp_path / name, sheet(), **RELAX) for name in ("whole", "broken"))
    assert whole.run() == 0
    assert case.run("relax.max_steps=2") == 3
    assert main(["convert", str(case.folder)]) == 0
    for name in "final.xyz", "trajectory.xyz":
        assert whole.run(f"structure={case.folder / name}", "-o", str(tmp_path / name)) == 0
        assert list(ase.io.read(tmp_path / name / "final.xyz").cell[2]) == [0, 0, 4.2]
    assert case.run("--restart") == 0
    assert case.read("box/edges") == pytest.approx(whole.read("box/edges"), abs=1e-10)


def test_a_restart_with_other_flags_is_refused(tmp_path, capsys):
    Case(tmp_path, sheet(), **RELAX).run("relax.max_steps=1")
    crystal = sheet()
    crystal.pbc = True
    assert Case(tmp_path, crystal, **RELAX).run("--restart") == 2
    assert "pbc" in capsys.readouterr().err


def test_a_cell_in_the_input_keeps_the_flags(tmp_path):
    case = Case(tmp_path, sheet(), cell=sheet(c=(0, 0, 4.1)).cell.array.tolist(), **RELAX)
    assert case.run() == 0
    assert list(case.final.cell[2]) == [0, 0, 4.1]


def test_vacuum_along_a_periodic_vector_gets_a_warning(tmp_path):
    atoms = sheet(c=(0, 0, 12))
    atoms.pbc = True
    case = Case(tmp_path, atoms, **RELAX)
    case.run()
    assert "vacuum along c" in case.results["warnings"][0]


def split_bilayer():
    """Rattled, with one layer on each side of the cell's face, and images that interact."""
    atoms = sheet(c=(2, 1, 6.4)).repeat((2, 1, 1))
    atoms.positions = [[0, 0, 1.1], [1.4, 0.8, -1.1] + atoms.cell[2]]
    atoms.rattle(0.05)
    return turned(atoms)


def test_the_filters_forces_are_the_slopes_of_the_energy():
    atoms = split_bilayer()
    target, random = SlabFilter(atoms, atoms.pbc), np.random.default_rng(1)
    target.set_positions(target.get_positions() + 0.03 * random.normal(size=(5, 3)))
    start, direction = target.get_positions(), random.normal(size=(5, 3))
    _, forces, virial = morse(to_structure(atoms))
    stress = virial / atoms.get_volume()
    atoms.calc = SinglePointCalculator(atoms, forces=forces / units.Bohr, stress=stress)
    slope = -np.sum(target.get_forces() * direction)
    ends = []
    for step in -1e-6, 1e-6:
        target.set_positions(start + step * direction)
        ends.append(energy(atoms))
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-6, rel=1e-6)


def test_fixed_layers_are_stretched_but_not_sheared():
    atoms = split_bilayer()
    atoms.set_constraint(FixAtoms([0, 1]))
    bond = atoms.get_distance(0, 1, vector=True) - atoms.cell[2]
    target, plane = SlabFilter(atoms, atoms.pbc), TURN.T @ np.diag([1, 1, 0]) @ TURN
    target.set_positions(np.vstack([np.ones((2, 3)), 2 * 0.1 * plane]))
    after = atoms.positions[1] - atoms.positions[0] - atoms.cell[2]
    assert after == pytest.approx(bond + 0.1 * bond @ plane)
