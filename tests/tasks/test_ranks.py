"""The tasks under mpiexec, on the pair engine."""

import os
import signal
import subprocess
import sys

import pytest
from launcher import mpiexec
from running import Case, pairs  # noqa: F401

slow = pytest.mark.slow


@pytest.fixture
def cases(tmp_path, pairs):  # noqa: F811
    pairs.residue = 1e-4  # as in `python -m pair_engine`
    keys = {"task": "md", "md": {"steps": 6, "ensemble": "nvt"}, "relax": {"fmax": 1e-3}}
    return Case(tmp_path / "serial", **keys), Case(tmp_path / "parallel", **keys)


def launch(ranks, case, *options, **environment):
    done = mpiexec(ranks, "-m", "pair_engine", *case.arguments(*options), **environment)
    messages = [line for line in done.stderr.splitlines() if line.startswith("kspy:")]
    assert "Traceback" not in done.stderr and "Warning" not in done.stderr
    return done.returncode, done.stdout, messages


@pytest.mark.parametrize("task", ["md", pytest.param("relax", marks=slow)])
def test_one_rank_prints_and_a_restart_may_change_their_number(cases, task):
    serial, parallel = cases
    assert serial.run(f"task={task}") == 0
    parallel.run(f"task={task}", "md.steps=2", "relax.max_steps=2")
    status, text, _ = launch(2, parallel, f"task={task}", "--restart")
    assert status == 0
    assert text.count("basis functions") == text.count(" 4/") == text.count("Results:") == 1
    parallel.assert_follows(serial)


@slow
@pytest.mark.parametrize("task", [["md.ensemble=npt"], ["task=relax", "relax={cell: true}"]])
def test_ranks_follow_one_path_under_pressure(cases, task):
    serial, parallel = cases
    assert serial.run("pressure=60", *task) == 0
    assert launch(2, parallel, "pressure=60", *task)[0] == 0
    parallel.assert_follows(serial)


@pytest.mark.parametrize(
    ("mishap", "status", "words"),
    [
        ("1 3 signal", 143, "stopped by SIGTERM"),
        pytest.param("1 3 memory", 2, "on one rank", marks=slow),
        pytest.param("0 3 memory", 2, "on one rank", marks=slow),
        pytest.param("2 3 stuck", 143, "stopped by SIGTERM", marks=slow),
    ],
)
def test_trouble_on_one_rank_ends_all_with_one_message(cases, mishap, status, words):
    serial, parallel = cases
    found, _, messages = launch(3 if "stuck" in mishap else 2, parallel, PAIR_MISHAP=mishap)
    assert found == status
    assert len(messages) == 1 and words in messages[0]
    assert serial.run() == parallel.run("--restart") == 0
    parallel.assert_follows(serial)


@pytest.mark.parametrize("rank", [pytest.param(0, marks=slow), 1])
def test_a_killed_rank_ends_the_job_and_leaves_a_whole_checkpoint(cases, rank, capsys):
    serial, parallel = cases
    assert launch(2, parallel, PAIR_MISHAP=f"{rank} 3 kill")[0] == 128 + signal.SIGKILL
    assert serial.run() == parallel.run("--restart") == 0
    assert "afresh" not in capsys.readouterr().err
    parallel.assert_follows(serial)


@slow
@pytest.mark.parametrize("option", ["cutof=1", "md.steps=3"], ids=["bad input", "a trajectory"])
def test_a_refusal_is_one_message(cases, option):
    _, case = cases
    case.run()
    before = case.files
    status, _, messages = launch(3, case, option)
    assert (status, len(messages), case.files) == (2, 1, before)


def test_ranks_without_mpi_do_not_run_as_copies(cases, tmp_path):
    _, case = cases
    (tmp_path / "mpi4py.py").write_text("raise ImportError('not installed')")
    launched = {"PMI_RANK": "0", "PMI_SIZE": "2", "PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-m", "kspy", *case.arguments()]
    done = subprocess.run(command, env=os.environ | launched, capture_output=True, text=True)
    assert done.returncode == 2 and "pip install" in done.stderr
    assert not case.folder.exists()
