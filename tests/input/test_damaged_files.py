"""Truncated and lying files, and the limits on ASE's readers."""

import itertools
import sys

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from kspy.errors import InputError
from kspy.input import limits

CRYSTAL = bulk("SiC", "zincblende", 4.3, orthorhombic=True)[[0, 2, 1, 3]]
CRYSTAL.rattle(0.03, seed=1)
CRYSTAL.wrap()
OPTIONS = {
    "espresso-in": {"pseudopotentials": {"Si": "Si.upf", "C": "C.upf"}},
    "lammps-data": {"masses": True},
}
PERIODIC = "castep-cell castep-geom dlp4 dmol-car eon espresso-in gromacs json lammps-data"
PERIODIC += " nwchem-in res rmc6f vasp-xdatcar xsf"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*PERIODIC.split(), "gen", "gromos", "turbomole"])
def test_a_cut_file_is_refused_as_truncated_or_has_all_its_atoms(read, tmp_path, name):
    atoms = CRYSTAL.copy()
    if name not in PERIODIC.split():
        atoms.cell, atoms.pbc = None, False
    ase.io.write(tmp_path / "whole", atoms, name, **OPTIONS.get(name, {}))
    text = (tmp_path / "whole").read_text()
    whole = read("whole", text, f"format={name}").atoms
    assert np.allclose(whole.get_all_distances(), atoms.get_all_distances(), atol=0.02)
    ends = [at + 1 for at, character in enumerate(text.rstrip()) if character == "\n"]
    for length in [*ends[-4:], ends[-1] - 9, len(text) - 9, len(text) // 2]:
        try:
            found = read("cut", text[:length], f"format={name}").atoms
        except InputError as error:
            assert "truncated" in str(error)
        else:
            assert len(found) == 4 and np.allclose(found.positions, whole.positions, atol=1e-4)
            assert np.allclose(found.cell, whole.cell, atol=1e-4)


def test_a_dump_that_is_cut_in_its_last_frame(read, refused):
    head = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n" + "0 9\n" * 3
    frame = head + "ITEM: ATOMS id element x y z\n1 N 0 0 0\n2 N 0 0 1.1\n"
    refused("truncated", read, "a.dump", frame + frame[:-12])
    assert len(read("a.dump", frame + frame[:-12], "frame=1").atoms) == 2


def asks_for_lines(file):
    while not file.readline().startswith("END"):
        pass


@pytest.mark.parametrize(
    ("reader", "pattern"),
    [
        (asks_for_lines, "the file is truncated"),
        (lambda file: sum(itertools.repeat(0)), "limit on time"),
        (lambda file: [bytes(2**26) for _ in range(64)], "limit on memory"),
    ],
)
def test_a_reader_that_runs_away_is_stopped(read, refused, monkeypatch, reader, pattern):
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    monkeypatch.setattr(limits, "READER_SECONDS", 1)
    monkeypatch.setattr(ase.io, "read", lambda file, *rest, **options: reader(file))
    refused(pattern, read, "a.xsf", "CRYSTAL\n")


def test_under_mpi_ase_runs_in_a_new_interpreter(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", sys.modules.get("mpi4py.MPI"))
    monkeypatch.setattr("os.fork", None)
    assert str(read("a.gen", "1 C\nHe\n1 1 0 0 0\n").atoms.symbols) == "He"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gro", "t\n99999999999\n"),
        ("a.data", "t\n\n99999999999 atoms\n1 atom types\n"),
        ("a.mol2", "@<TRIPOS>MOLECULE\nm\n99999999999 0\n"),
        ("a.pwi", "&system ibrav=1, A=5, nat=99999999999, ntyp=1 /\n"),
        ("a.cube", "a\nb\n99999999999 0 0 0\n1 9 0 0\n1 0 9 0\n1 0 0 9\n"),
        ("a.abi", "acell 9 9 9 natom 9999999999 ntypat 1 typat 9999999999*1 znucl 7 \n"),
    ],
    ids=lambda each: each[:6],
)
def test_a_huge_count_takes_no_memory(read, refused, name, text):
    refused("limit", read, name, text)


def test_the_limit_on_words(read, refused, monkeypatch):
    monkeypatch.setattr(limits, "STRUCTURE_WORDS", 100)
    refused("limit of 100 words", read, "a.xyz", "1\n\nHe 0 0 0" + " ab" * 100 + "\n")
