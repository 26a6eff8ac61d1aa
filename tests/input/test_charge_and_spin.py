"""What files say of charge, spin and isotopes, and XYZ comments of the unit and the cell."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr
from program_files import AIMS, N2, SITES, TRIPLE, espresso, gaussian, mol2, molfile

from kspy.input.structures import read_structure
from kspy.input.structures.reading import Reading


def cp2k(dft, kind=""):
    subsys = f"&CELL\nABC 9 9 9\n&END\n&COORD\n{N2}&END\n&KIND N\n{kind}\n&END"
    return f"&FORCE_EVAL\n&DFT\n{dft}\n&END\n&SUBSYS\n{subsys}\n&END\n&END\n"


def xyz(comment, rows=N2):
    return f"2\n{comment}\n{rows}"


@pytest.mark.parametrize(
    ("name", "text", "stated"),
    [
        ("a.gjf", gaussian(), {"charge": 0, "multiplicity": 1}),
        ("a.in", espresso(), {}),
        ("a.in", espresso("nspin=2"), {"multiplicity": "free"}),
        ("a.in", espresso("nspin=2, tot_magnetization=0"), {"multiplicity": 1}),
        ("a.in", espresso("nspin=2, tot_magnetization=1.5"), {"multiplicity": "free"}),
        ("a.inp", cp2k(""), {}),
        ("a.inp", cp2k("LSD\nCHARGE -1"), {"charge": -1, "multiplicity": "free"}),
        ("a.inp", cp2k("UKS F"), {}),
        ("a.inp", cp2k("UKS\nMULTIP 3\nRELAX_MULTIP 0.1"), {"multiplicity": "free"}),
        ("a.mol", molfile(SITES, TRIPLE), {}),
        ("a.mol2", mol2(SITES, TRIPLE, charge=-0.499), {"charge": -1}),
        ("a.mol2", mol2(SITES, TRIPLE, charge=0.3), {}),
        (
            "a.mol2",
            mol2(SITES, TRIPLE) + "@<TRIPOS>UNITY_ATOM_ATTR\n1 1\ncharge 1\n",
            {"charge": 1},
        ),
        ("a.xyz", xyz("charge=-1"), {"charge": -1}),
        ("a.xyz", xyz("charge 1-"), {"charge": -1}),
        ("a.xyz", xyz("spin=0"), {"multiplicity": 1}),
        ("a.xyz", xyz("charge=1 spin=0.5"), {"charge": 1, "multiplicity": 2}),
        ("a.xyz", xyz("1 1"), {}),
        ("a.xyz", xyz('charge="0.25 -0.25"'), {}),
        ("a.xyz", xyz("the singlet-triplet crossing, with a partial charge 0.4"), {}),
    ],
    ids=lambda each: each[:6] if isinstance(each, str) else "",
)
def test_only_what_a_file_states_is_handed_on(parse, name, text, stated):
    assert parse(name, text).info == stated


def test_a_fractional_charge_is_refused_unless_the_input_gives_one(read, refused):
    refused("charge of 0.5", read, "a.xyz", xyz("charge=0.5"))
    assert read("a.xyz", xyz("charge=0.5"), "charge=0").model.charge == 0


COLUMNS = "Properties=species:S:1:pos:R:3:"


@pytest.mark.parametrize(
    ("name", "text", "moment"),
    [
        ("a.in", espresso("nspin=2, starting_magnetization(1)=0.4"), 2),
        ("a.in", espresso("nspin=2, starting_magnetization(1)=-1"), -3),
        ("a.in", espresso("nspin=2, starting_magnetization(1)=2.5"), 2.5),
        ("a.inp", cp2k("UKS", "MAGNETIZATION 1.5"), 1.5),
        ("geometry.in", AIMS + "initial_moment 2\n", 2),
        ("a.xyz", xyz(COLUMNS + "magmoms:R:1", "N 0 0 0 0\nN 0 0 2 -1\n"), -1),
        (
            "a.xyz",
            xyz(COLUMNS + "initial_magmoms:R:3", "N 0 0 0 0 0 0\nN 0 0 2 2 0 0\n"),
            [2, 0, 0],
        ),
    ],
    ids=lambda each: each[:6] if isinstance(each, str) else "",
)
def test_moments_are_in_bohr_magnetons(parse, name, text, moment):
    assert parse(name, text).get_initial_magnetic_moments()[1] == pytest.approx(moment)


def test_aims_states_its_charge_and_spin_in_control_in(parse):
    control = {"control.in": "xc pbe\ncharge -1.\nspin collinear\n"}
    assert parse("geometry.in", AIMS, **control).info == {"charge": -1, "multiplicity": "free"}


def test_a_trajectory_gives_its_info_and_its_final_moments(tmp_path):
    atoms = Atoms("O2", [(0, 0, 0), (0, 0, 1.2)], info={"charge": 0.0, "spin": 3})
    atoms.calc = SinglePointCalculator(atoms, magmoms=[1.0, 1.0])
    ase.io.write(tmp_path / "a.traj", atoms)
    found = read_structure(tmp_path / "a.traj", Reading())
    assert (found.info["charge"], found.info["multiplicity"]) == (0, 3)
    assert found.get_initial_magnetic_moments().tolist() == [1, 1]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gjf", gaussian(rows="N(Iso=15) 0 0 0\nN 0 0 2\n")),
        ("a.inp", "* xyz 0 1\nN 0 0 0 M = 15.0\nN 0 0 1.1\n*\n"),
        ("a.mol", molfile(SITES, TRIPLE, more="M  ISO  1   1  15\n")),
        ("a.in", espresso().replace("N 14", "N 15")),
    ],
    ids=["Gaussian", "ORCA", "MDL", "pw.x"],
)
def test_isotopes_get_their_masses(parse, name, text):
    assert parse(name, text).get_masses()[0] == pytest.approx(15)


@pytest.mark.parametrize(
    ("comment", "unit"),
    [
        *(
            (each, Bohr)
            for each in ("bohr", "N2, coordinates in Bohr", "N2 (a.u.)", "in atomic units")
        ),
        ("positions in nm", 10),
        *((each, 1) for each in ("E = -19.9 a.u.", "energy in atomic units", "absorbs at 450 nm")),
        *((each, 1) for each in ("2 Bohr magnetons", "forces in Ha/bohr", "converted from bohr")),
        ("bohr units=angstrom", 1),
        ("N2 in Au", 1),
    ],
)
def test_the_unit_that_a_comment_names(parse, comment, unit):
    assert parse("a.xyz", xyz(comment)).positions[1, 2] == pytest.approx(2.074 * unit)


@pytest.mark.parametrize(
    ("comment", "parameters"),
    [
        ("cell: 8 9 10", [8, 9, 10, 90, 90, 90]),
        ("N2 in a box of 8 x 9 x 10 Angstrom, step 3", [8, 9, 10, 90, 90, 90]),
        ("cell=[8.0, 9.0, 10.0, 90, 90, 120] energy=-3", [8, 9, 10, 90, 90, 120]),
        ("Lattice: 8 0 0 0 9 0 0 0 10", [8, 9, 10, 90, 90, 90]),
        ("a=8 b=9 c=10 gamma=100", [8, 9, 10, 90, 90, 100]),
        ("cubic box 8.0", [8, 8, 8, 90, 90, 90]),
        ("ABC 20 20 20 bohr", [20 * Bohr] * 3 + [90] * 3),
        (
            "# CELL(abcABC): 20 20 20 90 90 90 Step: 0 positions{angstrom} cell{atomic_unit}",
            [20 * Bohr] * 3 + [90] * 3,
        ),
    ],
)
def test_the_cell_that_a_comment_names(parse, comment, parameters):
    atoms = parse("a.xyz", xyz(comment))
    assert atoms.pbc.all() and np.allclose(atoms.cell.cellpar(), parameters)


def test_rotational_constants_are_no_cell(parse):
    assert not parse("a.xyz", xyz("A=27.9 B=14.5 C=9.3")).pbc.any()


def test_the_input_overrides_the_cell_of_a_comment(read):
    assert read("a.xyz", xyz("cell: 8 9 10"), "cell=[9, 9, 9]").atoms.cell.volume == pytest.approx(
        729
    )


@pytest.mark.parametrize("comment", ["cut from the unit cell", "cell 2x2x1", "bohr or Angstrom"])
def test_a_comment_that_cannot_be_acted_on_is_a_warning(parse, comment):
    atoms = parse("a.xyz", xyz(comment), reading := Reading())
    assert not atoms.pbc.any() and atoms.positions[1, 2] == 2.074 and len(reading.warnings) == 1
