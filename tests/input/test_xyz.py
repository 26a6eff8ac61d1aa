"""XYZ files, labels, and what all structure files share. ASE writes the clean files."""

import gzip
import io
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.constraints import FixAtoms

from kspy.input import limits

ROWS = "O 0.0000 0.0000 0.1190\nH 0.0000 0.7630 -0.4770\nH 0.0000 -0.7630 -0.4770\n"
XYZ = "3\nwater\n" + ROWS
WATER = Atoms("OH2", [(0, 0, 0.119), (0, 0.763, -0.477), (0, -0.763, -0.477)])
BOX = 'Lattice="8 0 0 0 8 0 0 0 8"'


def written(atoms, **options):
    ase.io.write(text := io.StringIO(), atoms, "extxyz", **options)
    return text.getvalue()


def labelled(atoms, labels):
    rows = (
        f"{a} {x} {y} {z}\n" for a, (x, y, z) in zip(labels.split(), atoms.positions, strict=True)
    )
    comment = written(atoms, columns=["symbols", "positions"]).splitlines()[1]
    return f"{len(atoms)}\n{comment}\n{''.join(rows)}"


@pytest.mark.parametrize(
    "content",
    [
        XYZ.encode("utf-8-sig"),
        XYZ.encode("utf-16"),
        XYZ.replace("water", "Å\x85 E=1 \"it's").encode("latin-1"),
        XYZ.replace("\n", "\r\n"),
        XYZ.replace("\n", "\n\n"),
        "\n\n" + XYZ.replace("water", "") + "\n \n",
        XYZ.replace("water", "3"),
        XYZ.replace("water", "step 1 2 3"),
        XYZ.rstrip(),
        XYZ.replace("0.0000 -0.7630 -0.4770\n", "0 -0.763 -0.477"),
        XYZ.lower(),
        XYZ.replace(" ", "\t"),
        XYZ.replace("-", "\u2212").replace(" ", "\u00a0"),
        XYZ.replace("0.1190", "1.19D-1"),
        XYZ.replace("0\n", "0 -0.8 1 2 name\n"),
        *(labelled(WATER, each) for each in ("O1 H1 H2", "OW HW1 HW2", "8 1 1", "Oxygen H_a 1H")),
    ],
)
def test_ordinary_files(read, content):
    assert read("a.xyz", content).atoms == WATER


@pytest.mark.parametrize(
    "name", ["a@1.xyz", "A.XYZ", "coordinates", "a b.txt", "POSCAR.xyz", "1e5"]
)
def test_names(read, name):
    assert read(name, XYZ).atoms == WATER


def test_compressed(read, refused, monkeypatch):
    packed = gzip.compress(XYZ.encode())
    assert read("a.xyz.gz", packed).atoms == WATER
    refused("truncated", read, "a.xyz.gz", packed[:-12])
    monkeypatch.setattr(limits, "STRUCTURE_BYTES", 2**20)
    refused("limit of 1 MiB", read, "a.xyz.gz", gzip.compress(b" " * 2**21))


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        ("", "empty"),
        (ROWS, "line 1: .*number of atoms"),
        ("4" + XYZ[1:], "announces 4 atoms, but 3 .*truncated"),
        ("2" + XYZ[1:], "line 5: .*after 2 atoms"),
        (XYZ[:-9], "line 5: .*truncated"),
        (XYZ[:-3], "line 5: .*truncated"),
        (XYZ + XYZ[:40], "truncated.*`frame: 1`"),
        ("999999999999\n\n" + ROWS, "over the limit"),
        (XYZ.replace(".", ","), "line 3: .*decimal comma"),
        (XYZ.replace("water", "").replace(".", ","), "line 3: .*decimal comma"),
        (XYZ.replace("0.1190", "nan"), "line 3: .*NaN"),
        (XYZ.replace("0.1190", "1e30"), "atom 1 .*limit"),
        (XYZ.replace("0.1190", "1/8"), "not a plain number"),
        *((XYZ.replace("O", x), "names no element") for x in ("X", "MW", "SOD", "CLA", "0", "119")),
        (XYZ.replace("O", "O 8.0").replace("H", "H 1.0"), "second column"),
        (XYZ.replace("water", BOX.replace('8"', '0"')), "flat"),
        (XYZ.replace("water", BOX.replace("8", "8,5")), "line 2: .*decimal comma"),
        (XYZ.replace("water", BOX[:-4]), "line 2: Lattice"),
        (XYZ.replace("water", 'pbc="T T T"'), "give a cell"),
        (XYZ.replace("water", "Properties=species:S:1:pos:R:3:momenta:R:3"), "truncated"),
        (XYZ.replace("water", "Properties=species:S:1:pos:R:2"), "3 columns"),
        (XYZ.replace("water", r'occupancy="_JSON {\"0\": {\"O\": 0.5}}"'), "partial occupanc"),
        ("3000\n\n" + "CA 0 0 0\n" * 3000, "atoms 1 and 2 overlap"),
        ("1" + "\n" * (limits.STRUCTURE_LINES + 1), "limit .* lines"),
        (f"2\n{BOX}\nSi 0 1 2\nSi 8 1 2\n", "atoms 1 and 2 .*same atom.*0 and 1"),
    ],
    ids=lambda each: each[:25],
)
def test_refusals(read, refused, content, pattern):
    refused(f"line 1: structure: .*a.xyz: .*{pattern}", read, "a.xyz", content)


def test_missing_files(load, refused):
    refused("did you mean water.xyz", load, "structure: watr.xyz", files={"water.xyz": XYZ})
    refused("folder", load, "structure: .")
    refused("format is not known", load, "structure: a.b", files={"a.b": "words"})


@pytest.mark.parametrize(
    ("atoms", "labels"),
    [
        (bulk("CaO", "rocksalt", 4.81), "CA O"),
        (bulk("NaCl", "rocksalt", 5.64), "na cl"),
        (bulk("Si"), "SI1 SiT"),
        (bulk("Co"), "CO Co2+"),
        (molecule("HCl"), "CL H"),
        (molecule("SiH4"), "SI H H H H"),
        (molecule("CH3OH"), "CT OH HC HO HC HC"),
        (molecule("CH3SH"), "CB SG HG HB HB HB"),
        (molecule("CH3NO2"), "CA NO HE HA HA ON ON"),
        (WATER + Atoms("Na", [(0, 0, 2.4)]), "OW HW HW NA"),
    ],
)
def test_labels_with_two_meanings_follow_the_bonds(read, atoms, labels):
    job = read("a.xyz", labelled(atoms, labels))
    assert job.atoms.get_chemical_symbols() == atoms.get_chemical_symbols()
    assert "reading" in job.notes[0]


def test_a_label_against_its_bonds_is_refused(read, refused):
    methanol = molecule("CH3OH")
    refused("HO spells holmium", read, "a.xyz", labelled(methanol, "C O H HO H H"))
    methanol.set_cell([9, 9, 9])
    methanol.pbc = True
    methanol.positions[0, 0] += 9
    refused("CA spells calcium", read, "a.xyz", labelled(methanol, "CA O H H H H"))


def test_deuterium(read):
    atoms = read("a.xyz", labelled(WATER, "O D H")).atoms
    assert atoms == WATER and atoms.get_masses() == pytest.approx([15.999, 2.014, 1.008], abs=1e-3)


def test_frames(read, refused):
    text = "".join(XYZ.replace("0.1190", f"0.{k}") for k in (1, 2, 3))
    for overrides, used in [([], 3), (["frame=1"], 1), (["frame=-2"], 2)]:
        job = read("a.xyz", text, *overrides)
        assert job.atoms.positions[0, 2] == used / 10
        assert f"3 frames. Using frame {used}" in job.notes[0]
    assert read("a.xyz", text[:-30], "frame=2").atoms.positions[0, 2] == 0.2
    refused("no frame 0; .* from 1 to 3", read, "a.xyz", text, "frame=0")


def test_cell_from_the_input(read, refused):
    atoms = read("a.xyz", XYZ, "cell=[8, 8, 8]").atoms
    assert atoms.pbc.all() and atoms == read("a.xyz", XYZ.replace("water", BOX)).atoms
    refused("remove one", read, "a.xyz", XYZ.replace("water", BOX), "cell=[9, 9, 9]")
    assert not read("a.xyz", XYZ.replace("water", BOX + ' pbc="F F F"')).atoms.cell.any()


def test_extended(read):
    atoms = bulk("SiC", "zincblende", 4.3, orthorhombic=True)
    atoms.cell[2, 0] = 0.5
    atoms.set_masses([30, 13, 28, 12])
    atoms.set_momenta(np.arange(-2, 10).reshape(4, 3) / 8 * [[0], [1], [1], [1]])
    atoms.set_tags([1, 2, 3, 4])
    atoms.info["remark"] = 'not this Lattice="1 2"'
    atoms.set_constraint(FixAtoms([0]))
    found = read("a.xyz", written(atoms), "task=md", "masses.C=24", "repeat=[1,2,1]").atoms
    expected = atoms.repeat((1, 2, 1))
    assert np.allclose(found.cell, expected.cell) and np.allclose(
        found.positions, expected.positions
    )
    assert np.allclose(found.get_velocities(), expected.get_velocities())
    assert found.get_masses().tolist() == [30, 24, 28, 24] * 2
    assert found.constraints[0].index.tolist() == [0, 4]
    assert np.allclose(read("a.xyz", written(atoms, vec_cell=True)).atoms.cell, atoms.cell)


def test_a_velocity_column_needs_its_unit(read, refused):
    text = "1\nProperties=Z:I:1:velo:R:3:pos:R:3\n2 0 0 5 1 2 3\n"
    assert read("a.xyz", text).atoms == Atoms("He", [(1, 2, 3)])
    refused("md.velocity_unit", read, "a.xyz", text, "task=md")
    atoms = read("a.xyz", text, "task=md", "md.velocity_unit=ang/ps").atoms
    assert atoms.get_velocities()[0, 2] * units.fs == pytest.approx(0.005)


def test_an_xyz_job_does_not_wait_for_ases_readers(read, tmp_path):
    read("a.xyz", XYZ)
    code = "import sys, kspy.input.job as j; j.load_job('in.yaml'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "kspy.input.job" in loaded and not {"ase.io", "ase.constraints", "pyscf"} & set(loaded)
