"""Files that list part of a cell, several molecules or fixed atoms; and unread formats."""

import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal
from ase.units import Bohr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kspy.errors import InputError
from kspy.input.structures.reading import Reading

SALT = bulk("NaCl", "rocksalt", 5.64, cubic=True)
RUTILE = crystal(
    "TiO", [(0, 0, 0), (0.3, 0.3, 0)], spacegroup=136, cellpar=[4.6, 4.6, 3, 90, 90, 90]
)


def car(molecules, lattice="", frames=1):
    body = "".join(
        "".join(f"{s}1 {x} {y} {z} XXXX 1 xx {s} {q}\n" for s, x, y, z, q in each) + "end\n"
        for each in molecules
    )
    frame = f"title\n!DATE today\n{lattice and f'PBC {lattice}'}\n{body}end\n"
    return f"!BIOSYM archive 3\nPBC={'ON' if lattice else 'OFF'}\n" + frame * frames


def xsd(body):
    head = '<?xml version="1.0" encoding="latin1"?>\n<!DOCTYPE XSD []>\n'
    return f"{head}<XSD><AtomisticTreeRoot>{body}</AtomisticTreeRoot></XSD>\n"


def salt_xsd(group, more=""):
    return xsd(
        f'<Atom3d ID="1" Components="Na" {more}/><Atom3d ID="3" ImageOf="1"/>'
        '<Atom3d ID="2" XYZ="0.5,0.5,0.5" Components="Cl"/>'
        f'<SpaceGroup AVector="5.64,0,0" BVector="0,5.64,0" CVector="0,0,5.64" {group}/>'
    )


SALT_CAR = car(
    [[("Na", 0, 0, 0, 1), ("Cl", 2.82, 2.82, 2.82, -1)]], "5.64 5.64 5.64 90 90 90 (FM-3M)"
)
CENTRED = ":".join(
    f"1,0,0,{x},0,1,0,{y},0,0,1,{z}" for x, y, z in bulk("Ar", a=1, cubic=True).positions
)
RUTILE_RES = """TITL rutile
CELL 0.71073 4.6 4.6 3.0 90 90 90
ZERR 2 0.001 0.001 0.001 0 0 0
LATT 1
SYMM -X, -Y, Z
SYMM 1/2-Y, 1/2+X, 1/2+Z
SYMM 0.5+Y, 0.5-X, 0.5+Z
SYMM 1/2-X, 1/2+Y, 1/2-Z
SYMM 1/2+X, 1/2-Y, 1/2-Z
SYMM Y, X, -Z
SYMM -Y, -X, -Z
SFAC O TI
UNIT 4 2
FVAR 1.0
M1 2 10.00000 10.00000 10.00000 10.12500 0.006 0.006 =
   1 0 0 0 0
O1 1 0.3 0.3 0.0 10.25000 0.005
HKLF 4
END
Q1 1 0.1 0.2 0.3 11.0 0.05 0.4
"""
AIRSS = "TITL a 0 9 -1 0 0 2 (Fm-3m) n - 1\nCELL 1 5.64 5.64 5.64 90 90 90\nLATT -4\nSFAC Na Cl\n"
AIRSS += "Na 1 0 0 0 1.0 0.5\nCl 2 0.5 0.5 0.5 1.0 0.0\nEND\n"
SILICON = "natom 2 typat 2*1 znucl 14\nxred 3*0 3*1/4\n"
FCC = "rprim 0 .5 .5 1/2 0 1/2 .5 .5 0\n"
CRYSTALS = [
    ("a.car", SALT_CAR, SALT),
    ("a.arc", SALT_CAR, SALT),
    ("a.xsd", salt_xsd('GroupName="FM-3M"'), SALT),
    ("a.xsd", salt_xsd(f'Operators="{CENTRED}"'), SALT),
    ("a.res", AIRSS, SALT),
    ("a.res", RUTILE_RES, RUTILE),
    ("a.ins", RUTILE_RES.lower(), RUTILE),
    ("a.abi", f"acell 3*10.26 {FCC}{SILICON}", bulk("Si", a=10.26 * Bohr)),
    ("a.in", f"acell = *5.43 Angstrom # fcc\n{FCC}{SILICON}", bulk("Si", a=5.43)),
    ("a.abi", f"acell 3*0.384 nm angdeg 60 60 60\n{SILICON}", bulk("Si", a=3.84 * 2**0.5)),
    (
        "a.abi",
        "acell 3.2 3.2 5.2 angstr rprim 1 0 0 -1/2 sqrt(0.75) 0 0 0 1\n"
        "natom 2 znucl 12 xred 1/3 2/3 1/4 2/3 1/3 3/4\n",
        bulk("Mg", a=3.2, c=5.2),
    ),
]


def short(value):
    return value[:12] if isinstance(value, str) else ""


def bonds(atoms):
    """The distances between all atoms, with their elements, in an order that is not the atoms'."""
    pairs = np.add.outer(atoms.numbers, atoms.numbers)
    return np.sort((100 * pairs + atoms.get_all_distances(mic=True)).ravel())


@pytest.mark.parametrize(("name", "text", "expected"), CRYSTALS, ids=short)
def test_the_whole_cell_is_read(parse, name, text, expected):
    atoms = parse(name, text)
    assert np.allclose(atoms.cell.cellpar(), expected.cell.cellpar()) and not atoms.info
    assert len(atoms) == len(expected) and np.allclose(bonds(atoms), bonds(expected))


def test_every_molecule_and_frame_is_read(parse):
    molecules = [
        [("Na", 0, 0, 0, 1)],
        [("O", 3, 0, 0, -1.4), ("H", 4, 0, 0, 0.4)],
        [("K", 0, 3, 0, 1)],
    ]
    atoms = parse("a.arc", car(molecules, frames=2), reading := Reading())
    assert (str(atoms.symbols), atoms.info, reading.frame) == ("NaOHK", {"charge": 1}, 2)
    ions = '<Molecule><Atom3d Components="He"/></Molecule>'
    ions += '<Molecule><Atom3d XYZ="3,0,0" Components="Cl" FormalCharge="-1/1"/></Molecule>'
    atoms = parse("a.xsd", xsd(ions))
    assert (str(atoms.symbols), atoms.info, atoms.positions[1, 0]) == ("HeCl", {"charge": -1}, 3)


def cell_file(more):
    return (
        "%block lattice_abc\n9 9 9\n90 90 90\n%endblock lattice_abc\n%BLOCK POSITIONS_ABS\n"
        f"AL 0 0 0 spin=2\nO:a 2 0 0\nAl 4 0 0\n%ENDBLOCK POSITIONS_ABS\n{more}\n"
    )


def ionic(lines):
    return cell_file(f"%block ionic_constraints\n{lines}\n%endblock ionic_constraints")


ABINIT = "acell 3*20 natom 3 znucl 13 xcart 0 0 0 4 0 0 8 0 0\n"


@pytest.mark.parametrize(
    ("name", "text", "fixed"),
    [
        (
            "a.xsd",
            salt_xsd('ITNumber="225"', 'RestrictedProperties="FractionalXYZ"'),
            [3] * 4 + [0] * 4,
        ),
        ("a.abi", ABINIT + "natfix 1 iatfix 3 natfixz 2 iatfixz 1 3", [1, 0, 3]),
        ("a.cell", cell_file("FIX_ALL_IONS : true"), [3, 3, 3]),
        ("a.cell", ionic("1 Al 2 1 0 0\n2 al 2 0 1 0\n3 O:a 1 0 0 1"), [0, 1, 2]),
        ("a.cell", ionic("fix: Al 2"), [0, 0, 3]),
        ("a.cell", ionic("fix: all unfix: Al{1-2}"), [0, 3, 0]),
        ("a.nwi", "geometry\nH 0 0 0\nH 0 0 1\nend\nconstraints\nfix atom 2\nend\n", [0, 3]),
        ("a.xyz", "2\nProperties=species:S:1:pos:R:3:fixed:I:1\nH 0 0 0 1\nH 0 0 1 0\n", [3, 0]),
    ],
    ids=short,
)
def test_the_atoms_that_a_file_fixes_are_held(parse, name, text, fixed):
    atoms = parse(name, text, reading := Reading(moving=True))
    atoms.set_momenta(np.ones((len(atoms), 3)))
    assert (atoms.get_momenta() == 0).sum(axis=1).tolist() == fixed and not reading.warnings


def test_a_constraint_between_atoms_is_a_warning_if_they_move(parse):
    for moving in (False, True):
        atoms = parse(
            "a.cell", ionic("1 Al 1 1 0 0\n1 Al 2 -1 0 0"), reading := Reading(moving=moving)
        )
        assert not atoms.constraints and len(reading.warnings) == moving


def test_charge_and_spin_of_castep_abinit_and_airss(parse):
    atoms = parse("a.cell", cell_file(""), **{"a.param": "CHARGE : -1\nspin_polarized = true\n"})
    assert atoms.info == {"charge": -1, "multiplicity": "free"}
    assert atoms.get_initial_magnetic_moments().tolist() == [2, 0, 0]
    atoms = parse("a.abi", ABINIT + "cellcharge 1 nsppol 2 spinmagntarget 2 spinat 0 0 2 *0")
    assert atoms.info == {"charge": 1, "multiplicity": 3}
    assert atoms.get_initial_magnetic_moments().tolist() == [2, 0, 0]
    assert parse("a.res", AIRSS).get_initial_magnetic_moments().sum() == 2


def cif(head, rows, tail=""):
    lengths = "".join(f"_cell_length_{axis} 4\n" for axis in "abc")
    angles = "".join(f"_cell_angle_{name} 90\n" for name in ("alpha", "beta", "gamma"))
    columns = "".join(f"_atom_site_{tag}\n" for tag in ("label", "fract_x", "fract_y", "fract_z"))
    return f"data_a\n{lengths}{angles}{head}\nloop_\n{columns}{rows}\n{tail}"


def test_a_formula_may_be_that_of_the_whole_cell(parse):
    head = "_chemical_formula_sum Fe2\n_cell_formula_units_Z 2"
    assert len(parse("a.cif", cif(head, "Fe0 0 0 0\nFe1 .5 .5 .5"))) == 2
    with pytest.raises(ValueError, match="lacks atoms"):
        parse("a.cif", cif(head, "Fe0 0 0 0"))
    with pytest.raises(ValueError, match="lacks atoms"):
        parse("a.cif", cif(head.replace("Fe2", "Fe"), "Fe0 0 0 0"))


@pytest.mark.parametrize(
    ("operation", "centring", "sign"),
    [
        ("", "x+1/2,y+1/2,z+1/2,-1", -1),
        ("-x+1/2,-y+1/2,-z+1/2,+1", "", 1),  # an inversion leaves an axial vector alone
        ("x+1/2,-y+1/2,-z+1/2,+1", "", -1),
        ("x+1/2,y+1/2,-z+1/2,-1", "", -1),
    ],
)
def test_a_magnetic_group_gives_each_image_its_moment(parse, operation, centring, sign):
    head = "".join(
        f"loop_\n_space_group_symop_magn_{name}.xyz\nx,y,z,+1\n{second}\n"
        for name, second in (("operation", operation), ("centering", centring))
    )
    head += "loop_\n_parent_propagation_vector.id\n_parent_propagation_vector.kxkykz\nk1 [0 0 1]"
    tags = "".join(f"_atom_site_moment.crystalaxis_{axis}\n" for axis in "xyz")
    tail = f"loop_\n_atom_site_moment.label\n{tags}Cr1 0 0 1.5(1)\n"
    moments = parse("a.mcif", cif(head, "Cr1 0 0 0", tail)).get_initial_magnetic_moments()
    assert np.allclose(moments, [(0, 0, 1.5), (0, 0, 1.5 * sign)])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.json", '{"@module": "pymatgen.core.structure", "sites": []}', "pymatgen.*CIF"),
        ("a.cif", "<!DOCTYPE html>\n<html></html>\n", "web page"),
        ("a.fchk", "water\nSP RHF STO-3G\n", "Gaussian checkpoint"),
        ("a.abi", ABINIT + "spgroup 225", "'spgroup' is not read"),
        ("a.in", "$molecule\n0 1\nHe 0 0 0\n$end\n", "Q-Chem"),
        ("a.inp", " $CONTRL SCFTYP=RHF $END\n", "GAMESS input"),
        ("a.out", " * WELCOME TO SIESTA *\n%block ChemicalSpeciesLabel\n", "SIESTA's output"),
        *(
            (f"a.{suffix}", "some other program's words\n", "format is not known")
            for suffix in ("in", "inp", "out", "log", "dat", "data", "json", "md", "com")
        ),
        ("a.vesta", "#VESTA_FORMAT_VERSION 3.5.4\n\nCRYSTAL\n", "VESTA.*CIF"),
        ("a.inp", "&CPMD\n&END\n&SYSTEM\n&END\n", "CPMD"),
        ("a.json", '{"cell": [1, 2, 3], "kinds": []}', "Convert it"),
        ("a.abi", ABINIT + "ndtset 2 acell2 3*21", "'acell2' is not read"),
        ("a.car", SALT_CAR.replace("PBC=ON", "PBC=2D"), "PBC=2D is not read"),
        ("a.res", RUTILE_RES.replace("10.25000", "10.12500"), "partial occupancy of 0.5"),
    ],
    ids=short,
)
def test_what_is_not_read_is_named_and_not_called_truncated(read, refused, name, text, cause):
    refused(f"{name}: (?!.*truncated).*{cause}", read, name, text)


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(CRYSTALS), st.randoms(use_true_random=True))
def test_a_damaged_crystal_is_refused_or_gives_finite_atoms(read, sample, random):
    name, text, _ = sample
    start, patch = random.randrange(len(text)), random.choice(["", " ", "\n", "-", "nan", "1e308"])
    try:
        job = read(name, text[:start] + patch + text[start + random.choice([0, 1, 5, 999]) :])
    except InputError as error:
        assert str(error).isprintable()
    else:
        assert np.isfinite(job.atoms.positions).all()
