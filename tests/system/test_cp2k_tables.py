"""A name means the numbers that it has in CP2K 2023.1, or the user is told that it does not."""

import os
from pathlib import Path

import pytest
from ase import Atoms

from kspy.input.job import job_from_keywords
from kspy.system.cp2k_format import split_entries
from kspy.system.tables import BASIS_SETS, PSEUDOPOTENTIALS, revised_since_2023

DATA = Path(os.environ.get("CP2K_DATA_DIR", "/usr/share/cp2k"))


def numbers_by_name(entries):
    found = {}
    for entry in entries:
        words = " ".join(line.partition("#")[0] for line in entry.text.splitlines()[1:]).split()
        numbers = [float(word) for word in words if not word[-1].isalpha()]
        for name in entry.names:
            found.setdefault((entry.symbol, name.upper()), numbers)
    return found


@pytest.mark.parametrize("table", [BASIS_SETS, PSEUDOPOTENTIALS], ids=lambda table: table.kind)
def test_every_difference_from_cp2k_is_known(table):
    revised = DATA / "BASIS_MOLOPT_UZH"
    if not revised.exists() or ".2024 :" in revised.read_text():
        pytest.skip("CP2K_DATA_DIR does not hold the tables of CP2K 2023.1")
    files = [DATA / Path(file).name for file in table.files]
    theirs = numbers_by_name(e for file in files for e in split_entries(file.read_text(), ""))
    ours = numbers_by_name(table.entries())
    shared = ours.keys() & theirs.keys()
    assert len(shared) > 800
    different = {key for key in shared if ours[key] != theirs[key]}
    assert different == {key for key in ours if table is BASIS_SETS and revised_since_2023(*key)}


@pytest.mark.parametrize(
    ("symbol", "basis", "warned"),
    [
        ("Ar", "DZVP-MOLOPT-PBE-GTH", True),
        ("Pd", "tzvp-molopt-gga-gth-q18", True),
        ("Si", "DZVP-MOLOPT-PBE-GTH", False),
        ("Ar", "DZVP-MOLOPT-SR-GTH", False),
    ],
)
def test_a_refitted_basis_gets_a_warning(caplog, symbol, basis, warned):
    job_from_keywords(Atoms(symbol), {"basis": basis})
    assert ("CP2K 2023.1 has other numbers" in caplog.text) == warned


def test_a_file_with_the_same_name_in_it_gets_none(caplog, tmp_path):
    (tmp_path / "own").write_text(BASIS_SETS.find("Ar", "DZVP-MOLOPT-PBE-GTH-q8").text)
    job_from_keywords(Atoms("Ar"), {"basis": tmp_path / "own"})
    assert not caplog.text
