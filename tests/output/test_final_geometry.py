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
