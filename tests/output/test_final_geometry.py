"""final.xyz holds the coordinates that were fixed, and no others."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixedLine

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
    ids=["two lists", "one axis", "both kinds", "a slanted line is lost"],
)
def test_fixed_coordinates_come_back(tmp_path, constraints, free):
    atoms = Atoms("H3", np.eye(3), constraint=constraints)
    energies = {"energy": 0.0, "potential_energy": 0.0}
    frame = Frame(0, 0.0, np.eye(3), None, np.ones((3, 3)), None, observables=energies)
    write_geometry(tmp_path / "final.xyz", atoms, frame)
    np.testing.assert_array_equal(ase.io.read(tmp_path / "final.xyz").get_forces() != 0, free)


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
