"""POSCAR, CIF, PDB and ASE's other formats, against structures that ASE builds."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.spacegroup import crystal
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kspy.errors import InputError

POSCAR = """silicon carbide
4.0
0.0 0.5 0.5
0.5 0.0 0.5
0.5 0.5 0.0
Si C
1 1
Direct
0.000000 0.000000 0.000000
0.250000 0.250000 0.250000
"""
SELECTIVE = POSCAR.split("Direct")[0] + "Selective dynamics\nDirect\n0 0 0 {}\n.25 .25 .25 {}\n"
CARBIDE = bulk("SiC", "zincblende", 4.0)

CIF = """data_rutile
_chemical_formula_sum 'O2 Ti'
_cell_formula_units_Z 2
_cell_length_a 4.594(1)
_cell_length_b 4.594(1)  # as a
_cell_length_c 2.959
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90.
_symmetry_space_group_name_H-M 'P 42/m n m'
{}
loop_
_atom_site_label
_atom_site_occupancy
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
TI1 1.0 0.0000 0.0000 0.0000
O1 . 0.3050(2) 0.3050(2) 0.0000
"""
OPERATIONS = "loop_\n_symmetry_equiv_pos_as_xyz\n" + "".join(
    f"'{a}, {b}, {c}'\n"
    for pairs, heights in [
        (["x y", "-x -y", "y x", "-y -x"], ["z", "-z"]),
        (["1/2+x 1/2-y", "1/2-x 1/2+y", "1/2+y 1/2-x", "1/2-y 1/2+x"], ["1/2+z", "1/2-z"]),
    ]
    for a, b in map(str.split, pairs)
    for c in heights
)
RUTILE_CIF = CIF.format(OPERATIONS)
RUTILE = crystal(
    "TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959, 90, 90, 90]
)

PDB = """CRYST1    9.000   10.000   11.000  90.00  90.00 120.00 P 1           1
ATOM      1  CA  GLY A   1       0.000   0.000   0.000  1.00  0.00
ATOM      2 HG21 GLY A   1       1.090   0.000   0.000  1.00  0.00
HETATM    3 CA    CA A   2       4.000   0.000   0.000  1.00  0.00
HETATM    4  X1  UNK A   3    -100.000-104.000   4.000  0.00  0.00          CL
END
"""


def assert_same(found, expected, tolerance=1e-8):
    """In any order and any image."""
    assert sorted(found.numbers) == sorted(expected.numbers) and found.pbc.all()
    assert np.allclose(found.cell.cellpar(), expected.cell.cellpar(), atol=tolerance)
    offsets = found.get_scaled_positions()[:, None] - expected.get_scaled_positions()
    close = np.abs(offsets - offsets.round()).max(axis=2) < tolerance
    assert (close & (found.numbers[:, None] == expected.numbers)).any(axis=0).all()


def simple_cif(group, cell, *sites):
    names = [f"length_{x}" for x in "abc"] + [f"angle_{x}" for x in ("alpha", "beta", "gamma")]
    lines = [f"_cell_{name} {value}" for name, value in zip(names, cell, strict=True)]
    lines += [f"_space_group_name_H-M_alt '{group}'", "loop_", "_atom_site_type_symbol"]
    return "\n".join(["data_x", *lines, *(f"_atom_site_fract_{x}" for x in "xyz"), *sites, ""])


@pytest.mark.parametrize(
    "text",
    [
        POSCAR,
        POSCAR.replace("4.0", "-16.0 ! the volume"),
        POSCAR.replace("4.0", "4 4 4"),
        POSCAR.replace("4.0", "-16").replace("Direct", "cartesian"),
        POSCAR.replace("Si C", "Si_sv/1a2b C_h"),
        POSCAR.replace("Si C\n", "").replace("silicon carbide", "Si1 C1"),
        POSCAR.replace("silicon carbide", ""),
        POSCAR.replace("silicon carbide", "1 cell"),
        "\n" + POSCAR.replace("\n", "\r\n\r\n"),
        POSCAR.encode("utf-16"),
        POSCAR + "\n0 0 0\n0 0 0\n",
    ],
)
def test_poscar(read, text):
    atoms = read("POSCAR", text).atoms
    assert np.allclose(atoms.cell, CARBIDE.cell) and np.allclose(atoms.positions, CARBIDE.positions)


def test_a_volume_keeps_a_left_handed_cell(read):
    text = POSCAR.replace("4.0", "-16").replace("0.5 0.5 0.0", "-0.5 -0.5 0.0")
    assert np.allclose(read("a.vasp", text).atoms.cell, CARBIDE.cell * [[1], [1], [-1]])


@pytest.mark.parametrize("flags", ["F F F", "f .FALSE. T", "T T F", "T T T"])
def test_selective_dynamics_leaves_the_free_vectors_in_every_copy(read, flags):
    atoms = read("POSCAR", SELECTIVE.format("T T T", flags), "repeat=[2,1,1]").atoms
    free = np.array([flag == "T" for flag in flags.split()])
    pull = np.tile([1.0, 2.0, 4.0], (4, 1))
    atoms.set_momenta(pull)
    span = CARBIDE.cell.array * free[:, None]
    assert np.allclose(atoms.get_momenta()[1::2], pull[1::2] @ np.linalg.pinv(span) @ span)
    assert np.allclose(atoms.get_momenta()[::2], pull[::2])
    assert atoms.get_number_of_degrees_of_freedom() == 6 + 2 * free.sum()


@pytest.mark.parametrize(
    "head", ["\n", "Cartesian\n", "Lattice velocities\n1\n" + "0 0 1\n" * 6 + "\n"]
)
def test_poscar_velocities(read, head):
    atoms = read("CONTCAR", POSCAR + head + "0.01 0 0\n0 -0.02 0\n", "task=md").atoms
    assert np.allclose(atoms.get_velocities() * units.fs, [(0.01, 0, 0), (0, -0.02, 0)])


@pytest.mark.parametrize(
    "text",
    [
        RUTILE_CIF,
        CIF.format(""),
        RUTILE_CIF.replace("_symmetry_space_group_name_H-M 'P 42/m n m'", ""),
        RUTILE_CIF.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        RUTILE_CIF + "Ti2 1 0.5 0.5 0.5\n",
        RUTILE_CIF.replace("'", ""),
        RUTILE_CIF.replace("'", "").replace("_chemical_formula_sum O2 Ti", ""),
        RUTILE_CIF.replace("1/2", "0.5").upper().replace("O2 TI", "O2 Ti"),
        CIF.format("").replace("'P 42/m n m'", "\nP 4_2/m n m"),
        CIF.format("_publ_author_name Müller, K.\n_title\n  ;\n_cell_length_c 9\n  ;\n;\nx\n;"),
        CIF.format("_title\n;\n_cell_length_c 9\n ; more\n;").replace("90\n", "90 "),
        RUTILE_CIF.replace("data_rutile", "data_my rutile") * 2,
        "data_global\n_journal_year 2000\n" + RUTILE_CIF,
    ],
)
def test_cif(read, text):
    assert_same(read("a.cif", text).atoms, RUTILE)


def test_rounded_special_positions(read):
    cell = [3.2, 3.2, 5.2, 90, 90, 120]
    atoms = read("a.cif", simple_cif("P 63/m m c", cell, "Mg2+ 0.333 0.667 0.25")).atoms
    assert_same(atoms, crystal("Mg", [(1 / 3, 2 / 3, 1 / 4)], spacegroup=194, cellpar=cell))


@pytest.mark.parametrize(
    ("group", "cell", "number", "setting"),
    [
        ("F d -3 m :1", [5.4, 5.4, 5.4, 90, 90, 90], 227, 1),
        ("F d -3 m:2", [5.4, 5.4, 5.4, 90, 90, 90], 227, 2),
        ("R -3 m", [4, 4, 12, 90, 90, 120], 166, 1),
        ("R -3 m", [4, 4, 4, 57, 57, 57], 166, 2),
    ],
)
def test_settings_of_a_named_group(read, group, cell, number, setting):
    expected = crystal("Si", [(0, 0, 0)], spacegroup=number, setting=setting, cellpar=cell)
    assert_same(read("a.cif", simple_cif(group, cell, "Si 0 0 0")).atoms, expected)


def test_pdb(caplog, read):
    atoms = read("a.pdb", PDB).atoms
    assert atoms.get_chemical_symbols() == ["C", "H", "Ca", "Cl"]
    assert atoms.positions[3].tolist() == [-100, -104, 4]
    assert np.allclose(atoms.cell.cellpar(), [9, 10, 11, 90, 90, 120])
    assert not read("a.pdb", PDB.partition("\n")[2]).atoms.pbc.any()
    assert "2 frames" in read("a.pdb", PDB * 2).notes[0]
    read("a.pdb", PDB.removesuffix("END\n"))
    assert "no END" in caplog.text


FILLER = PDB.replace("9.000   10.000   11.000", "1.000    1.000    1.000").replace("120.", " 90.")


def test_the_inputs_cell_replaces_a_filler(read):
    assert read("a.pdb", FILLER, "cell=[9, 9, 9]").atoms.cell.volume == pytest.approx(729)
    text = simple_cif("P 1", [1, 1, 1, 90, 90, 90], "He 1 2 3").replace("_fract", ".Cartn")
    assert read("a.cif", text, "cell=[9, 9, 9]").atoms.positions.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("name", "text", "pattern"),
    [
        ("POSCAR", POSCAR.replace("1 1", "1 2"), "truncated.*2 of 3 positions"),
        ("POSCAR", POSCAR + "0.5 0.5 0.5\n", "line 11: .*more positions"),
        ("POSCAR", POSCAR[:-6], "line 10: .*truncated"),
        ("POSCAR", POSCAR.replace("Si C\n", ""), "not named"),
        ("POSCAR", POSCAR.replace("1 1", "1 99999999999"), "limit"),
        ("POSCAR", POSCAR.replace("4.0", "4,0"), "line 2: .*decimal comma"),
        ("POSCAR", POSCAR.replace("4.0", "0"), "flat"),
        ("POSCAR", POSCAR.replace("0.25", "1.00"), "same atom"),
        ("POSCAR", POSCAR + "Direct\n0.1 0 0\n0 0 0\n", "direct velocities"),
        ("POSCAR", POSCAR + "\n0.1 0 0\n", "1 of 2 velocities"),
        ("POSCAR", SELECTIVE.format("T T T", "F F"), "three flags"),
        ("a.cif", RUTILE_CIF.replace("TI1 1.0", "TI1 0.5"), "'TI1', has a partial occupancy"),
        ("a.cif", RUTILE_CIF[:-12], "truncated"),
        ("a.cif", RUTILE_CIF[:-3], "truncated"),
        ("a.cif", RUTILE_CIF.partition("O1 .")[0], "make Ti2.*truncated"),
        ("a.cif", RUTILE_CIF.replace("O1 .", "O1 . 7"), "not valid CIF"),
        ("a.cif", RUTILE_CIF.replace("'-y, -x, z'\n", ""), "operations is incomplete"),
        ("a.cif", RUTILE_CIF.replace("'x, y, z'", "'x, y, abs(z)'"), "not understood"),
        ("a.cif", RUTILE_CIF.replace("_b 4.594", "_b 6"), "do not fit"),
        ("a.cif", RUTILE_CIF.replace("_cell_length_c 2.959", ""), "lacks _cell_length_c"),
        ("a.cif", RUTILE_CIF.replace("2.959", "2,959"), "decimal comma"),
        ("a.cif", RUTILE_CIF.replace("90.", "180"), "flat"),
        ("a.cif", RUTILE_CIF + "Ti2 1 1 0 0\n", "same atom"),
        ("a.cif", simple_cif("F d -3 m", [5] * 3 + [90] * 3, "Si 0 0 0"), "two settings"),
        ("a.cif", simple_cif("P b q m", [5] * 3 + [90] * 3, "Si 0 0 0"), "list the symmetry"),
        ("a.pdb", FILLER, "1 Angstrom, a filler"),
        ("a.pdb", PDB.replace("P 1    ", "P 21 21"), "line 1: .*space group"),
        ("a.pdb", PDB.replace("11.000", "11.00"), "line 1: .*column 56"),
        ("a.pdb", PDB.replace(" 1.00", " 0.50"), "partial occupancy"),
        ("a.pdb", PDB.replace("CA  GLY", "CA AGLY").replace("21 GLY", "21BGLY"), "alternate"),
        ("a.pdb", PDB[:-35], "truncated"),
        ("a.pdb", "MODEL 1\n" + PDB[:-4], "truncated"),
        ("a.pdb", PDB.replace("GLY A", "GLY  A"), "line 2: .*columns"),
        ("a.pdb", PDB.replace("HETATM    3", " HETATM   3"), "line 4: .*no record"),
        ("a.traj", "not a trajectory", "ASE cannot read it as traj"),
    ],
    ids=lambda each: each[-20:],
)
def test_refusals(read, refused, name, text, pattern):
    refused(f"structure: .*{name}: .*{pattern}", read, name, text, "task=md")


@pytest.mark.parametrize(
    "name", ["a.cif", "a.pdb", "POSCAR_1", "a@0.traj", "a.json", "a.xsf", "a.gro"]
)
def test_files_that_ase_writes(load, tmp_path, name):
    atoms = Atoms(RUTILE.numbers, RUTILE.positions, cell=RUTILE.cell, pbc=True)
    atoms.rattle(0.05, seed=1)
    ase.io.write(tmp_path / name.replace("@", ""), atoms)
    (tmp_path / name.replace("@", "")).rename(tmp_path / name)
    assert_same(load(f"structure: {name}").atoms, atoms, 4e-3 if "gro" in name else 1e-3)


def test_frames_and_types_in_other_formats(load, refused, tmp_path):
    ase.io.write(tmp_path / "a.traj", [molecule("H2"), molecule("N2")])
    assert "Using frame 2" in load("structure: a.traj").notes[0]
    assert load("structure: a.traj\nframe: 1").atoms == molecule("H2")
    ase.io.write(tmp_path / "a.lammps-data", bulk("Si", cubic=True))
    refused("no elements", load, "structure: a.lammps-data")


SAMPLES = {
    "POSCAR": SELECTIVE.format("T T T", "F F T") + "\n0 0 1\n1 0 0\n",
    "a.cif": RUTILE_CIF,
    "a.pdb": PDB,
    "a.xyz": '1\nLattice="4 0 0 0 4 0 0 0 4" Properties=species:S:1:pos:R:3:masses:R:1\n'
    "CA 0 0 0 2\n",
}


@settings(
    derandomize=True, max_examples=250, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.sampled_from(sorted(SAMPLES)), st.randoms(use_true_random=True))
def test_a_damaged_file_is_refused_or_gives_finite_atoms(read, name, random):
    text = SAMPLES[name]
    start = random.randrange(len(text))
    stop = start + random.choice([0, 1, 2, 5, 30, 1000])
    patch = random.choice(["", " ", "\n", "0", "-", "nan", "²", "?", "1e308"])
    try:
        atoms = read(name, text[:start] + patch + text[stop:], "task=md").atoms
    except InputError as error:
        assert str(error).isprintable() and str(error).endswith((".", "?"))
    else:
        assert len(atoms) and np.isfinite(atoms.positions).all()
