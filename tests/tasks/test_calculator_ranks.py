"""Ranks that ask a calculator for different things get an error, never a mixture or a hang."""

import json
import runpy
from pathlib import Path

import pytest
from launcher import mpiexec

from kspy import KSPy
from kspy.errors import InputError

SCRIPT = Path(__file__).with_name("calculator_on_ranks.py")
#: In eV, of H2 with bonds of 0.74 and 0.80 Angstrom, each from a serial run of release 0.1.0.
ALONE = pytest.approx(-30.647, abs=1e-3), pytest.approx(-30.264, abs=1e-3)


def answers(folder, *arguments, **environment):
    done = mpiexec(2, SCRIPT, folder, *arguments, **environment)
    assert done.returncode == 0, done.stderr
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


def test_a_difference_is_named_on_every_rank(tmp_path):
    first, second = answers(tmp_path)
    assert "rank 0 has ended" in second.pop("one moved")
    del first["one moved"]
    assert first == second
    assert (first.pop("alike"), first.pop("one reset")) == ALONE
    assert len(first) == 7
    for cause, message in first.items():
        assert f"ranks 0 and 1 differ in their {cause}." in message


def test_the_advice_lets_each_rank_have_its_own_atoms(tmp_path):
    found = answers(tmp_path, "first only", KSPY_SERIAL="1")
    assert tuple(each["positions"] for each in found) == ALONE


def test_each_group_of_ranks_has_its_own_atoms(tmp_path):
    done = mpiexec(3, SCRIPT.with_name("calculator_in_groups.py"), tmp_path)
    assert done.returncode == 0, done.stderr
    found = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(3)]
    short, long = ALONE
    assert [own["groups"] for own in found] == [[short, short], [short, long], [long, long]]
    assert found[0]["alone"] == long and "comm" not in found[0]["parameters"]
    assert "has ended" in found[1]["left"]


def test_comm_must_be_a_communicator():
    with pytest.raises(InputError, match="comm: must be an mpi4py communicator, not int"):
        KSPy(comm=2)


def test_ases_tools_work_on_two_ranks_as_on_one(tmp_path, monkeypatch):
    script, folders = SCRIPT.with_name("calculator_with_ase_tools.py"), [tmp_path / "1", tmp_path]
    folders[0].mkdir()
    monkeypatch.setattr("sys.argv", [script, folders[0]])
    runpy.run_path(script)
    done = mpiexec(2, script, folders[1])
    assert done.returncode == 0, done.stderr
    found = [json.loads((folder / "got.json").read_text()) for folder in folders]
    assert found[1] == pytest.approx(found[0], rel=1e-4)
    assert (found[1]["frames"], found[1]["logs"]) == (3, 1)
