"""Each fixed coordinate counts once, whatever names it."""

import ase.constraints
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms, FixBondLengths, FixCartesian, FixedLine, FixedPlane, FixScaled
from hypothesis import given, settings
from hypothesis import strategies as st

from kspy.input.structures.constraints import describe_constraints, merge_constraints
from kspy.input.structures.reading import Reading

CELL = np.array([(6, 0, 0), (2, 6, 0), (1, 1, 6)], float)


def helium(*constraints):
    return Atoms("He3", 2 * np.eye(3), cell=CELL, pbc=True, constraint=list(constraints))


@pytest.mark.parametrize("name", ["a.xyz", "POSCAR", "a.traj", "geometry.in"])
def test_the_file_and_the_input_fix_the_same_atoms(load, tmp_path, name):
    ase.io.write(tmp_path / name, helium(FixAtoms([0])))
    atoms = load(f"structure: {name}\nfixed: [1, 1-2]\nrepeat: [2, 1, 1]").atoms
    assert atoms.get_number_of_degrees_of_freedom() == 6


def test_a_constraint_on_nothing_is_dropped():
    merge_constraints(atoms := helium(FixAtoms([]), FixCartesian([0], [0, 0, 0])))
    assert not atoms.constraints


def test_a_bond_between_fixed_atoms_removes_nothing():
    merge_constraints(atoms := helium(FixAtoms([0, 1]), FixBondLengths([(0, 1), (1, 2), (2, 1)])))
    assert atoms.get_number_of_degrees_of_freedom() == 2


@pytest.mark.parametrize(
    ("constraints", "phrase"),
    [
        ([FixAtoms([0, 2])], "2 of 3 atoms (He2)"),
        ([FixBondLengths([(0, 1)])], "1 bond length (He1-He2)"),
        ([FixCartesian([1], (1, 0, 1))], "1 of 3 atoms (He) fixed along x and z"),
        (
            [FixedLine([0], (1, 1, 0)), ase.constraints.FixCom()],
            "1 of 3 atoms (He) on a line and the centre of mass",
        ),
    ],
)
def test_a_constraint_is_described_as_what_it_is(constraints, phrase):
    assert describe_constraints(helium(*constraints)) == f"Constraints hold {phrase}."


WATER = "O 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gjf", f"# opt=modredundant\n\nt\n\n0 1\n{WATER}\nX 3 F\nB 1 2 F\nA 2 1 3 F\n\n"),
        (
            "a.inp",
            f"%geom Constraints\n{{C 2 C}}\n{{ B 0 1 C }}\n{{A 1 0 2 C}}\nend end\n"
            f"* xyz 0 1\n{WATER}*\n",
        ),
    ],
    ids=["Gaussian", "ORCA"],
)
def test_frozen_atoms_and_bonds_are_held_and_an_angle_is_a_warning(parse, name, text):
    atoms = parse(name, text, reading := Reading(moving=True))
    held = "Constraints hold 1 of 3 atoms (H) and 1 bond length (O1-H2)."
    assert describe_constraints(atoms) == held
    assert len(reading.warnings) == 1 and "'A " in reading.warnings[0]


MASKS = st.lists(st.booleans(), min_size=3, max_size=3).map(np.array)
DIRECTIONS = st.sampled_from([(1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 2, 3)]).map(np.array)
#: A constraint on the first atom, and the directions that it forbids.
CONSTRAINTS = st.one_of(
    st.just((FixAtoms([0]), np.eye(3))),
    MASKS.map(lambda mask: (FixCartesian([0], mask), np.eye(3)[mask])),
    MASKS.filter(any).map(lambda mask: (FixScaled([0], mask), np.linalg.inv(CELL).T[mask])),
    DIRECTIONS.map(lambda normal: (FixedPlane([0], normal), [normal])),
    DIRECTIONS.map(lambda line: (FixedLine([0], line), np.cross(line, np.eye(3)))),
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(CONSTRAINTS, min_size=2, max_size=3))
def test_overlapping_constraints_remove_the_span_of_their_directions(pairs):
    merge_constraints(atoms := helium(*(constraint for constraint, _ in pairs)))
    forbidden = np.vstack([np.zeros(3), *(directions for _, directions in pairs)])
    assert atoms.get_number_of_degrees_of_freedom() == 9 - np.linalg.matrix_rank(forbidden)
    atoms.set_positions(atoms.positions + np.sqrt([2, 3, 5]))
    assert np.allclose(forbidden @ (atoms.positions[0] - (2, 0, 0)), 0)
