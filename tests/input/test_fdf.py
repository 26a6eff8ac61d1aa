"""SIESTA's input. Its meaning is that of the user's guide to SIESTA 5."""

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr

from kspy.input.ghosts import labels_of
from kspy.input.structures.reading import Reading

SIC = bulk("SiC", "zincblende", 4.36)


def block(name, lines):
    return f"%block {name}\n{lines}\n%endblock {name}\n"


SPECIES = block("ChemicalSpeciesLabel", "1 14 Si\n2 6 C.gga")
VECTORS = block("LatticeVectors", "0 .5 .5\n.5 0 .5\n.5 .5 0")
CELL = "LatticeConstant 4.36 Ang\n" + VECTORS


def sites(x):
    return block("AtomicCoordinatesAndAtomicSpecies", f"0 0 0 1\n{x} {x} {x} 2 2 C")


def fdf(more="", form="Fractional", x=0.25, cell=CELL, species=SPECIES):
    return f"{more}\n{species}{cell}AtomicCoordinatesFormat {form}\n{sites(x)}"


BESIDE = {"cell.fdf": CELL, "rows": "0 0 0 1\n1.09 1.09 1.09 2\n", "all.fdf": fdf("NetCharge 1")}


@pytest.mark.parametrize(
    "text",
    [
        fdf("NumberOfAtoms 2 # two\nMeshCutoff 300 Ry"),
        fdf(form="ScaledByLatticeVectors").upper().replace("\n", " ; a remark\n"),
        fdf(form="ScaledCartesian").replace("LatticeConstant", "lattice_constant"),
        fdf(form="NotScaledCartesianAng", x=1.09),
        fdf(form="Bohr", x=1.09 / Bohr),
        SPECIES + CELL + sites(1.09 / Bohr),
        fdf(f"LatticeConstant {4.36 / Bohr} Bohr"),
        fdf("Lattice.Constant 0.436d0 nm"),
        fdf(cell="%include cell.fdf\n"),
        fdf(cell="LatticeConstant LatticeVectors < all.fdf\n"),
        fdf("%block AtomicCoordinatesAndAtomicSpecies < rows", "Ang", 9),
        fdf(block("Zmatrix", "fractional\n1 0 0 0 1 1 1\ncartesian\n2 1.09 1.09 1.09 1 1 1"), x=9)
        + "ZM.UnitsLength Ang\n",
        fdf("AtomicCoordinatesOrigin COP"),
    ],
    ids=lambda text: str(len(text)),
)
def test_ways_to_write_one_crystal(parse, text):
    atoms = parse("a.fdf", text, **BESIDE)
    assert str(atoms.symbols) == "SiC" and atoms.pbc.all() and not atoms.info
    assert np.allclose(atoms.positions, SIC.positions) and np.allclose(atoms.cell, SIC.cell)


def test_other_cells(parse):
    parameters = "LatticeConstant 2 Ang\n" + block("LatticeParameters", "2 2 3 90 90 120")
    assert np.allclose(parse("in", fdf(cell=parameters)).cell.cellpar(), [4, 4, 6, 90, 90, 120])
    assert np.allclose(parse("a.fdf", fdf(cell="LatticeConstant 5 Ang\n")).cell, 5 * np.eye(3))
    assert not parse("a.fdf", fdf(form="Ang", x=1, cell="")).pbc.any()
    cubic = parse("a.fdf", fdf(block("SuperCell", "-1 1 1\n1 -1 1\n1 1 -1")))
    assert len(cubic) == 8 and np.allclose(cubic.cell, 4.36 * np.eye(3))
    shifted = parse("a.fdf", fdf(block("AtomicCoordinatesOrigin", "0.5 0.5 0.5")))
    assert np.allclose(shifted.positions, SIC.positions + 2.18)


def test_ghosts_masses_and_what_is_left(read):
    more = block("AtomicMass", "1 29.97") + "XC.authors PBE\nSystemLabel sic\nkpoints 1"
    job = read("a.fdf", fdf(more, species=SPECIES.replace("6 C", "-6 C")), "kpoints=[1,1,1]")
    assert labels_of(job.atoms) == ("Si", "C_ghost") and job.atoms.get_masses()[0] == 29.97
    assert "XC.authors" in job.notes[0] and "SystemLabel" not in job.notes[0]


@pytest.mark.parametrize(
    ("more", "info", "moments"),
    [
        ("NetCharge -1.0", {"charge": -1}, [0, 0]),
        ("Spin polarized", {"multiplicity": "free"}, [0, 0]),
        ("SpinPolarized\nFixSpin T\nTotalSpin 2.0", {"multiplicity": 3}, [0, 0]),
        ("Spin polarized\nSpin.Fix .true.\nDM.InitSpin.AF T", {"multiplicity": 1}, [2, -2]),
        ("SpinPolarized T\n" + block("DM.InitSpin", "2 -"), {"multiplicity": "free"}, [0, -2]),
        (
            "Spin polarized\n" + block("DM.InitSpin", "1 1.5 180 0"),
            {"multiplicity": "free"},
            [-1.5, 0],
        ),
        ("SpinPolarized F\nTotalSpin 2\n" + block("DM.InitSpin", "1 +"), {}, [0, 0]),
    ],
    ids=range(7),
)
def test_charge_and_spin(parse, more, info, moments):
    atoms = parse("a.fdf", fdf(more))
    assert atoms.info == info and atoms.get_initial_magnetic_moments().tolist() == moments


@pytest.mark.parametrize(
    ("lines", "velocities"),
    [
        ("atom 2", [(1, 2, 3), (0, 0, 0)]),
        ("position from -1 to -2", [(0, 0, 0), (0, 0, 0)]),
        ("atom from 1 plus 1", [(0, 0, 0), (1, 2, 3)]),
        ("atom [1--2] 0. 0. 1.\nspecies-i 2 1. 0. 0.", [(1, 2, 0), (0, 2, 0)]),
        ("Z 14 1. 1. 0.", [(-0.5, 0.5, 3), (1, 2, 3)]),
        ("atom all\nclear [1]", [(1, 2, 3), (0, 0, 0)]),
    ],
)
def test_constraints(parse, lines, velocities):
    atoms = parse("a.fdf", fdf(block("Geometry.Constraints", lines)))
    atoms.set_momenta([(1.0, 2.0, 3.0)] * 2)
    assert np.allclose(atoms.get_momenta(), velocities)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (fdf(block("GeometryConstraints", "rigid 1 2")), "line 2: .*'rigid' is not read"),
        (fdf(block("GeometryConstraints", "atom 3")), "from 1 to 2"),
        (fdf(block("Zmatrix", "molecule\n1 0 0 0 0. 0. 0. 0 0 0")), "'molecule' in a Zmatrix"),
        (fdf("Spin spin-orbit"), "spin-orbit"),
        (fdf("UseStructFile T"), "UseStructFile"),
        (fdf("NumberOfAtoms 3"), "states 3 atoms but lists 2"),
        (fdf(cell=""), "need a LatticeConstant"),
        (fdf("LatticeConstant 4.36"), "needs a number and a unit"),
        (fdf("%include a.fdf"), "loop"),
        (fdf("%include gone.fdf"), "gone.fdf.*does not exist"),
        (fdf(form="crystal"), "'crystal' is not known"),
        (fdf(species=SPECIES.replace("14", "201")), "synthetic"),
        (fdf(species=SPECIES.replace("14", "-100")), "Bessel"),
        (fdf()[:-50], "truncated"),
    ],
    ids=lambda each: each[:20],
)
def test_refusals(parse, text, cause):
    with pytest.raises(ValueError, match=cause):
        parse("a.fdf", text, Reading(moving=True))
