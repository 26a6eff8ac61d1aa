"""CP2K's inputs and restarts. The expected numbers are what CP2K 2023.1 printed for them."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kspy.errors import InputError

#: What CP2K wrote after one step of HELIUM, less its averages and its copy of the potential.
RESTART = (Path(__file__).parent / "files" / "helium-1.restart").read_text()
HELIUM = """&MOTION
 &CONSTRAINT
  &FIXED_ATOMS
   LIST 1..2
  &END
  &FIXED_ATOMS
   LIST 2 3
   COMPONENTS_TO_FIX X
  &END
  &FIXED_ATOMS
   LIST 4
   COMPONENTS_TO_FIX YZ
  &END
 &END
&END
&FORCE_EVAL
 &SUBSYS
  &CELL
   ABC [bohr] 7 8 9
   ALPHA_BETA_GAMMA 80 85 70
   MULTIPLE_UNIT_CELL 2 2 1
  &END
  &TOPOLOGY
   MULTIPLE_UNIT_CELL 2 2 1
  &END
  &COORD
   SCALED
   He 1/3 0.25 0.5
  &END
 &END
&END
"""
CELL = [(7.40848092, 0, 0), (2.89582824, 7.95622269, 0), (0.41508749, 0.72901247, 4.68812896)]
WATER = Atoms("OH2", [(0, 0, 0), (0.96, 0, 0), (-0.24, 0.93, 0)], cell=[6, 6, 6], pbc=True)
ROWS = "O 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0\n"


def section(name, body=""):
    return f"&{name}\n{body}\n&END {name.split()[0]}\n"


def water(cell="ABC 6 6 6", coord=ROWS, subsys="", dft="", before=""):
    inside = section("CELL", cell) + (section("COORD", coord) if coord else "") + subsys
    return before + section("FORCE_EVAL", section("DFT", dft) + section("SUBSYS", inside))


def from_file(name, form):
    return section("TOPOLOGY", f"COORD_FILE_NAME {name}\nCOORD_FILE_FORMAT {form}")


def fixing(body):
    return section("MOTION", section("CONSTRAINT", section("FIXED_ATOMS", body)))


FILES = {
    "w.xyz": f"3\n\n{ROWS.replace('0.96', '2')}3\n\n{ROWS.replace('H', 'Dx')}",
    "w.pdb": "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00\n"
    + "".join(
        f"ATOM      1  {name:3} SOL     1    {x:8.3f}{y:8.3f}{z:8.3f}\n"
        for name, (x, y, z) in zip(["OW", "HW1", "HW2"], WATER.positions, strict=True)
    )
    + "END\n",
    "w.cell": "# Step\n0 0.0 5 0 0 0 5 0 0 0 5 125\n1 0.5 6 0 0 0 6 0 0 0 6 216\n",
    "rows.inc": ROWS,
    "nm.inc": "O 0 0 0\nH 0.096 0 0\nH -0.024 0.093 0\n",
    "loop.inc": "@INCLUDE loop.inc\n",
    "w-1.restart": water(),
}


@pytest.fixture
def cp2k(load):
    return lambda text, *overrides: load(
        "structure: a.inp", *overrides, files=FILES | {"a.inp": text}
    )


def test_an_input_gives_the_atoms_of_cp2ks_first_frame(cp2k):
    atoms = cp2k(HELIUM).atoms
    x, y = [1.80426910, 5.50850956, 3.25218321, 6.95642367], [1.35903407] * 2 + [5.33714541] * 2
    assert np.allclose(atoms.positions, np.transpose([x, y, [2.34406448] * 4]), atol=1e-6)
    assert np.allclose(atoms.cell, CELL, atol=1e-6) and atoms.pbc.all()
    atoms.set_momenta(np.ones((4, 3)))
    assert atoms.get_momenta().tolist() == [[0, 0, 0], [0, 0, 0], [0, 1, 1], [1, 0, 0]]
    assert atoms.get_number_of_degrees_of_freedom() == 3


def test_a_restart_gives_the_atoms_of_cp2ks_last_frame(read):
    job = read("helium-1.restart", RESTART, "task=md")
    assert np.allclose(job.atoms.cell, CELL, atol=1e-6)
    assert np.allclose(job.atoms.positions[3], [6.8874678, 5.3371454, 2.3440645], atol=1e-6)
    velocities = [(0, -0.27557192, 0.00434402), (-0.02694851, 0, 0)]  # in Ang/fs
    assert np.allclose(job.atoms.get_velocities()[2:] * units.fs, velocities, atol=1e-7)
    for setting in ("&MGRID CUTOFF", "&XC_FUNCTIONAL PADE", "BASIS_SET", "TIMESTEP"):
        assert setting in job.notes[0]
    assert "SCALED" not in job.notes[0] and "LIST" not in job.notes[0]


def test_every_cut_of_a_restart_is_refused_as_truncated(read, refused):
    for length in range(20, len(RESTART) - 12, 23):
        refused("truncated", read, "a.restart", RESTART[:length])


@pytest.mark.parametrize(
    "text",
    [
        water(),
        water().lower().replace("\n", " ! &END\r\n"),
        water("A 6 0 0\nB [nm] 0 0.6 0\nC 0 0 [pm] 600\nSYMMETRY CUBIC"),
        water("ABC 6 \\\n 6 6\nANGLES [rad] " + "1.5707963267949 " * 3),
        water("CELL_FILE_NAME w.cell\nCELL_FILE_FORMAT CP2K"),
        water(coord="UNIT nm\nOW 0 0 0 H2O\nHW1 0.096 0 0 H2O\nHW2 -0.024 0.093 0 H2O"),
        water(coord="O 0 0 0\nH 0.16 0 0\nH -0.04 0.155 0\nUNIT bohr\nSCALED .TRUE."),
        water(coord=ROWS.replace("O", "Os"), subsys=section("KIND OS", "ELEMENT O\nGHOST F")),
        water(coord="", subsys=from_file("w.xyz", "XYZ") + section("KIND Dx", "ELEMENT H")),
        water(coord="", subsys=from_file("w.pdb", "PDB")),
        water(coord="", subsys=from_file("rows.inc", "CP2K")),
        water(coord="UNIT nm", subsys=from_file("nm.inc", "CP2K")),
        water(subsys=from_file("gone.xyz", "XYZ")),
        water("ABC ${L} $l ${M-6}", "@INCLUDE '${F}.inc'", before="@SET L 6\n@set f rows\n"),
        water(
            "@IF ${A} == b\nABC 9 9 9\n@ENDIF\n@IF ( $A /= b )\nABC 6 6 6\n@ENDIF",
            before="@SET A a\n",
        ),
        water("ABC 6 6 6\n@IF 0\n@IF 1\n@ENDIF\nA $UNSET\n@ENDIF"),
        water(
            "ABC 9 9 9", "Ar 0 0 0", before=section("EXT_RESTART", "RESTART_FILE_NAME w-1.restart")
        ),
        section("SUBSYS", section("CELL", "ABC 6 6 6") + section("COORD", ROWS)),
    ],
    ids=lambda text: str(len(text)),
)
def test_ways_to_write_one_structure(cp2k, text):
    atoms = cp2k(text).atoms
    assert str(atoms.symbols) == "OH2" and atoms.pbc.all()
    assert np.allclose(atoms.positions, WATER.positions) and np.allclose(atoms.cell, WATER.cell)


def test_periodicity(cp2k, caplog):
    assert not cp2k(water("ABC 6 6 6\nPERIODIC NONE")).atoms.cell.any()
    job = cp2k(water(dft=section("POISSON", "PERIODIC NONE")))
    assert not job.atoms.pbc.any() and "differ in PERIODIC" in job.notes[0]
    assert "false along b" in cp2k(water("ABC 6 12 6\nPERIODIC XZ")).notes[-1]
    cp2k(water("ABC 6 6 6\nPERIODIC XZ"))
    assert "false along b" in caplog.text and "Add vacuum" in caplog.text


def test_masses_molecules_and_charge(cp2k):
    rows = "O 0 0 0 A\nH1 0.96 0 0 B\nH2 -0.24 0.93 0 A"
    kind, state = section("KIND H", "MASS 2.5"), "CHARGE 1\nMULTIP 2"
    job = cp2k(water(coord=rows, subsys=kind, dft=state, before=fixing("MOLNAME A")))
    assert job.atoms.get_masses()[1:].tolist() == [2.5, 2.5]
    assert job.atoms.constraints[0].index.tolist() == [0, 2]
    assert (job.atoms.info["charge"], job.atoms.info["multiplicity"]) == (1, 2)
    assert not cp2k(water(before=fixing("LIST 1\n" + section("RESTRAINT")))).atoms.constraints


DOUBLING = "@SET A xxxxxxxx\n" + "@SET A ${A}${A}\n" * 60


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (water(subsys=section("KIND H", "FLOATING_BASIS_CENTER")), "ghost"),
        (water(subsys=section("KIND H", "CORE_CORRECTION 0.25")), "fractional"),
        (water(coord=ROWS.replace("O", "O_ghost")), "ghost"),
        (water("ABC 4 4 5\nSYMMETRY HEXAGONAL"), "not HEXAGONAL"),
        (water("ABC [furlong] 6 6 6"), "unit"),
        (water("ABC 6,5 6 6"), "decimal comma"),
        (water(coord=ROWS.replace(".", ",")), "decimal comma"),
        (water(coord="SCALED", subsys=from_file("w.xyz", "XYZ")), "does not apply"),
        (water("ABC 6 6 6\nABC 7 7 7"), "twice"),
        (water("ABC 6 6 6\nMULTIPLE_UNIT_CELL 2 1 1"), "differs"),
        (HELIUM.replace("2 2 1", "999 999 999"), "limit"),
        (water("ABC $L 6 6"), "no @SET"),
        (water(coord="@INCLUDE loop.inc"), "loop"),
        (water(coord="@INCLUDE gone.inc"), "gone.inc.*does not exist"),
        (water(before=DOUBLING), "limit"),
        ("&FORCE_EVAL\n" * 5000, "limit"),
        (water(before=fixing("LIST 2..999999999")), "not among the atoms 1..3"),
        (water(subsys=section("VELOCITY", "0 0 1")), "1 velocities for 3"),
        (water(subsys=section("TOPOLOGY", "NUMBER_OF_ATOMS 4")), "states 4 atoms"),
    ],
    ids=lambda each: each[-12:],
)
def test_refusals(cp2k, refused, text, pattern):
    refused(pattern, cp2k, text)


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from([HELIUM, RESTART]), st.randoms(use_true_random=True))
def test_a_damaged_input_is_refused_or_gives_finite_atoms(cp2k, text, random):
    start = random.randrange(len(text))
    patch = random.choice(
        ["", " ", "\n", "&", "$", "[", "/0", "..", "1e308", "\n@IF ", "\\\n", "'"]
    )
    try:
        atoms = cp2k(text[:start] + patch + text[start + random.choice([0, 1, 5, 40]) :]).atoms
    except InputError as error:
        assert str(error).isprintable()
    else:
        assert np.isfinite(atoms.positions).all()


def test_a_ghost_kind_makes_ghosts(read):
    text = water(coord=ROWS.replace("O", "O_ghost"), subsys=section("KIND O_ghost", "GHOST"))
    assert read("w.inp", text).atoms.arrays["ghost"].tolist() == [True, False, False]
