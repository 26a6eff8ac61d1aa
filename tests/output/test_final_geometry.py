"""final.xyz gives the next run the same atoms, constraints, charge and spin."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import (
    FixAtoms,
    FixBondLengths,
    FixCartesian,
    FixCom,
    FixedLine,
    FixedPlane,
    FixScaled,
)

from kspy.input.structures import read_structure
from kspy.input.structures.reading import Reading
from kspy.output.frame import Frame
from kspy.output.xyz import write_geometry


@pytest.mark.parametrize(
    ("constraints", "free"),
    [
        ([FixAtoms([0]), FixAtoms([2])], [[0, 0, 0], [1, 1, 1], [0, 0, 0]]),
        ([FixCartesian([1], (0, 0, 1))], [[1, 1, 1], [1, 1, 0], [1, 1, 1]]),
        ([FixAtoms([0]), FixCartesian([1], (1, 0, 1))], [[0, 0, 0], [0, 1, 0], [1, 1, 1]]),
        ([FixedLine([0], (1, 2, 3)), FixAtoms([1])], [[1, 1, 1], [0, 0, 0], [1, 1, 1]]),
    ],
    ids=["two lists", "one axis", "both kinds", "a slanted line has no column"],
)
def test_fixed_coordinates_come_back(tmp_path, constraints, free):
    atoms = Atoms("H3", np.eye(3), constraint=constraints)
    energies = {"energy": 0.0, "potential_energy": 0.0}
    frame = Frame(0, 0.0, np.eye(3), None, np.ones((3, 3)), None, observables=energies)
    write_geometry(tmp_path / "final.xyz", atoms, frame)
    np.testing.assert_array_equal(ase.io.read(tmp_path / "final.xyz").get_forces() != 0, free)


def written_and_read(path, atoms):
    energies = {"energy": 0.0, "potential_energy": 0.0}
    frame = Frame(0, 0.0, atoms.positions, atoms.cell.array, np.ones((3, 3)), None, None, energies)
    write_geometry(path, atoms, frame)
    return read_structure(path, Reading())


def trimer(**keywords):
    return Atoms("H3", np.eye(3), cell=[(6, 0, 0), (2, 6, 0), (1, 1, 6)], pbc=True, **keywords)


@pytest.mark.parametrize(
    "constraints",
    [
        [FixBondLengths([(0, 1), (1, 2)])],
        [FixedLine([0, 2], (1, 2, 3)), FixAtoms([1])],
        [FixedPlane([0], (1, 1, 0)), FixedPlane([1], (0, 0, 1)), FixedLine([2], (0, 1, 0))],
        [FixScaled([1], (1, 1, 1))],
    ],
    ids=["bonds", "line", "planes", "scaled"],
)
def test_kspy_reads_its_constraints_back(tmp_path, caplog, constraints):
    atoms = trimer(constraint=constraints)
    found = written_and_read(tmp_path / "final.xyz", atoms)
    for each in (atoms, found):
        each.set_momenta(np.sqrt(np.arange(9.0)).reshape(3, 3))
    np.testing.assert_allclose(found.get_momenta(), atoms.get_momenta(), atol=1e-7)
    assert not caplog.text and len(ase.io.read(tmp_path / "final.xyz")) == 3


def test_a_constraint_that_is_lost_is_a_warning(tmp_path, caplog):
    assert not written_and_read(tmp_path / "final.xyz", trimer(constraint=FixCom())).constraints
    assert "final.xyz cannot record the constraint FixCom" in caplog.text


@pytest.mark.parametrize(
    "info", [{}, {"charge": -1, "multiplicity": 3}, {"charge": 0, "multiplicity": "free"}]
)
def test_the_charge_and_the_spin_come_back(tmp_path, info):
    assert written_and_read(tmp_path / "final.xyz", trimer(info=info)).info == info


@pytest.mark.parametrize("periodic", [False, True])
def test_ase_reads_back_all_of_a_frame(tmp_path, periodic):
    rng = np.random.default_rng(0)
    atoms = Atoms("OH2", pbc=periodic, masses=[16, 1, 2])
    positions, forces, velocities, cell, stress = rng.uniform(-50, 50, (5, 3, 3))
    cell, stress = (cell, stress + stress.T) if periodic else (None, None)
    energies = {"energy": -1.25, "potential_energy": -1.5}
    frame = Frame(0, 0.0, positions, cell, forces, stress, velocities, energies)
    write_geometry(tmp_path / "final.xyz", atoms, frame)
    found, expected = ase.io.read(tmp_path / "final.xyz"), frame.impose(atoms)
    assert found.pbc.tolist() == [periodic] * 3
    assert found.get_potential_energy(force_consistent=True) == -1.5
    names = ["positions", "cell", "masses", "momenta", "forces", "potential_energy"]
    for name in names + ["stress"] * periodic:
        values = (getattr(each, f"get_{name}")() for each in (found, expected))
        np.testing.assert_allclose(*values, atol=1e-8)
