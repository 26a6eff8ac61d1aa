"""Space groups that CIF and PDB files name, against the International Tables and ASE's table."""

import subprocess
import sys

import numpy as np
import pytest
from ase.geometry import cellpar_to_cell
from ase.spacegroup import Spacegroup, crystal
from hypothesis import given, settings
from hypothesis import strategies as st

from kspy.input.structures.cif import read_cif
from kspy.input.structures.pdb import read_pdb
from kspy.input.structures.reading import Reading

SITE = X, Y, Z = 0.11, 0.27, 0.38
CUBE, HEXAGONAL = (9, 9, 9, 90, 90, 90), (9, 9, 11, 90, 90, 120)
UNIQUE_B, UNIQUE_C = (7, 8, 9, 90, 100, 90), (7, 8, 9, 90, 90, 90.5)
NAME, HALL = "_space_group_name_H-M_alt", "_space_group_name_Hall"
#: General positions, up to the inversion at the origin.
P21_N = [SITE, (0.5 - X, 0.5 + Y, 0.5 - Z)]
PBNM = [*P21_N, (-X, -Y, 0.5 + Z), (0.5 + X, 0.5 - Y, -Z)]


def cif(symmetry, cell, sites=(SITE,)):
    names = [f"length_{x}" for x in "abc"] + [f"angle_{x}" for x in ("alpha", "beta", "gamma")]
    lines = [f"_cell_{name} {value}" for name, value in zip(names, cell, strict=True)]
    lines += [symmetry, "loop_", "_atom_site_label", *(f"_atom_site_fract_{x}" for x in "xyz")]
    lines += ["Si {:.6f} {:.6f} {:.6f}".format(*site) for site in sites]
    return "\n".join(["data_x", *lines, ""])


def pdb(name, cell, positions, records=""):
    head = "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} {}\n".format(*cell, name)
    line = "HETATM    1 NA    NA A   1    {:8.3f}{:8.3f}{:8.3f}  1.00  0.00          NA1+\n"
    return head + records + "".join(line.format(*each) for each in positions) + "END\n"


def assert_sites(atoms, expected, tolerance=1e-9):
    """In any order and any image."""
    offsets = atoms.get_scaled_positions()[:, None] - expected
    assert len(atoms) == len(expected)
    assert (np.abs(offsets - offsets.round()).max(axis=2) < tolerance).any(axis=0).all()


def with_inversion(sites):
    return np.vstack([sites, np.negative(sites)])


@pytest.mark.parametrize(
    ("symmetry", "cell", "expected"),
    [
        (f"{NAME} 'P 1 21/n 1'", UNIQUE_B, P21_N),
        (f"{NAME} P2(1)/n", CUBE, P21_N),
        (f"{NAME} P21/n", UNIQUE_C, [SITE, (0.5 - X, 0.5 - Y, 0.5 + Z)]),
        (f"{HALL} '-P 2yn'", UNIQUE_B, P21_N),
        (f"{HALL} '-P 2yn'\n_space_group_IT_number 14", UNIQUE_B, P21_N),
        ("_space_group_IT_number 14\n_space_group.IT_coordinate_system_code b2", UNIQUE_B, P21_N),
        (f"{NAME} 'P b n m'", CUBE, PBNM),
        (f"{NAME} 62:cab", CUBE, PBNM),
    ],
)
def test_settings_that_are_not_the_standard_one(symmetry, cell, expected):
    assert_sites(read_cif(cif(symmetry, cell), Reading()), with_inversion(expected))


@pytest.mark.parametrize(
    ("symmetry", "cell", "number", "setting"),
    [
        (f"{NAME} 'F d -3 m'\n{HALL} '-F 4vw 2vw 3'", (30, 30, 30, 90, 90, 90), 227, 2),
        (f"{HALL} 'P 4 2'", CUBE, 89, 1),  # as a Hermann-Mauguin symbol, it would be number 77
        (f'{HALL} P 3 2"', HEXAGONAL, 150, 1),
    ],
)
def test_hall_symbols(symmetry, cell, number, setting):
    expected = crystal("Si", [SITE], spacegroup=number, setting=setting, cellpar=cell)
    assert_sites(read_cif(cif(symmetry, cell), Reading()), expected.get_scaled_positions())


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(1, 230))
def test_a_named_group_numbers_its_atoms_as_ases_table_does_and_a_full_cell_adds_none(number):
    """Stored runs, `fixed` and `moments` rely on this order."""
    cell = np.multiply(HEXAGONAL if 143 <= number <= 194 else CUBE, [5, 5, 5, 1, 1, 1])
    group = Spacegroup(number)
    images = np.array([rotation @ SITE + shift for rotation, shift in group.get_symop()]) % 1
    for sites in [SITE], images:
        atoms = read_cif(cif(f"{NAME} '{group.symbol}:1'", cell, sites), Reading())
        assert np.allclose(atoms.get_scaled_positions(wrap=False), images, atol=1e-5)


def test_translations_need_not_be_crystallographic():
    triplets = [f"{sign}x+{k}/5,{sign}y,{sign}z" for k in range(5) for sign in "+-"]
    text = cif("\n".join(["loop_", "_symmetry_equiv_pos_as_xyz", *triplets]), CUBE)
    expected = with_inversion([(X + k / 5, Y, Z) for k in range(5)])
    assert_sites(read_cif(text, Reading()), expected)


@pytest.mark.parametrize(
    ("symmetry", "pattern"),
    [
        (f"{NAME} 'P 21/c'\n{HALL} '-P 2yn'", "differ"),
        ("_space_group_IT_number 14", "'P 1 21/c 1' or 'P 1 21/n 1'"),
        (f"{NAME} 'C c c e'", "'C c c a:1' or 'C c c a:2'"),
        (f"{NAME} 'P 63/m m c'", "for such a cell"),
        (f"{NAME} 0", "no space group"),
        (
            "loop_\n_space_group_symop_ssg_operation_algebraic\nx1,x2,x3,x4\n-x1,-x2,-x3,-x4",
            "superspace",
        ),
        ("_space_group_magn.name_BNS \"P 4_2'/m n m'\"", "magnetic group"),
        ("loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-x+0.5+0.25,-y,-z", "not understood"),
        ("loop_\n_atom_site.pdbx_PDB_model_num\n1\n2", "2 models"),
        ("_struct_ncs_oper.code generate", "leaves out the copies"),
    ],
)
def test_symmetry_that_leaves_the_atoms_in_doubt_is_refused(symmetry, pattern):
    with pytest.raises(ValueError, match=pattern):
        read_cif(cif(symmetry, CUBE), Reading())


@pytest.mark.parametrize("listed", [1, 4])
def test_a_pdb_file_is_expanded_with_its_charges(read, listed):
    expected = with_inversion(P21_N)
    job = read("a.pdb", pdb("P 1 21/n 1", UNIQUE_B, expected[:listed] @ cellpar_to_cell(UNIQUE_B)))
    assert_sites(job.atoms, expected, 2e-4)
    assert f"makes 4 atoms of the {listed} listed" in job.notes[0]
    assert job.atoms.info["charge"] == 4


def matrix_records(name, matrix, shift):
    rows = zip((1, 2, 3), matrix, shift, strict=True)
    return "".join(
        name.format(n).ljust(10) + ("{:10.6f}" * 3).format(*r) + f"{t:15.5f}\n" for n, r, t in rows
    )


def test_scale_turns_and_shifts_a_pdb_files_cell():
    cell, shift = np.roll(cellpar_to_cell(UNIQUE_B), 1, axis=1), np.array([0.25, 0, 0.1])
    records = matrix_records("SCALE{}", np.linalg.inv(cell).T, shift)
    atoms = read_pdb(pdb("P 21/n", UNIQUE_B, [(SITE - shift) @ cell], records), Reading())
    assert_sites(atoms, with_inversion(P21_N), 2e-4)


@pytest.mark.parametrize(
    ("name", "records", "pattern"),
    [
        ("P -1", matrix_records("SCALE{}", np.eye(3) / 5, [0] * 3), "SCALE does not match"),
        ("P -1", matrix_records("MTRIX{}   2", np.eye(3), [3] * 3), "copies that MTRIX makes"),
        ("F d -3 m", "", "two settings"),
    ],
    ids=["scale", "mtrix", "origin"],
)
def test_a_pdb_file_that_cannot_be_expanded(name, records, pattern):
    with pytest.raises(ValueError, match=f"line 1: .*{pattern}"):
        read_pdb(pdb(name, CUBE, [(1, 2, 3)], records), Reading())


def test_gemmi_is_imported_only_for_symmetry_or_cif():
    code = (
        "import sys, kspy.input.structures.cp2k, kspy.input.structures.pdb as pdb;"
        f"pdb.read_pdb({pdb('P 1', CUBE, [(1, 2, 3)])!r}, pdb.Reading());"
        "print('gemmi' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
