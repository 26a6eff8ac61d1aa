"""Runs that are cut short, in every way, and continued."""

import os
import resource
import signal
import time

import ase.io
import numpy as np
import pytest
from running import Case, crystal, pairs  # noqa: F401

from kspy.output.files import Pace, locked

NVT = {"steps": 10, "timestep": "2 fs", "ensemble": "nvt"}


@pytest.fixture(autouse=True)
def engine(pairs):  # noqa: F811
    """With forces that depend on the engine's history, so that losing it shows."""
    pairs.residue = 1e-3
    return pairs


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path / "broken", task="md", md=NVT)


@pytest.fixture
def whole(tmp_path):
    return Case(tmp_path / "whole", task="md", md=NVT)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def at_geometry(engine, number, action):
    engine.mishap = staticmethod(lambda geometry: geometry == number and action())


@pytest.mark.parametrize("ensemble", ["nve", "nvt"])
def test_a_finished_run_is_extended_exactly(case, whole, ensemble):
    assert whole.run(f"md.ensemble={ensemble}") == 0
    assert case.run(f"md.ensemble={ensemble}", "--restart", "md.steps=5") == 0
    assert case.run(f"md.ensemble={ensemble}", "--restart") == 0
    case.assert_follows(whole, tolerance=0)
    for key in ("time_fs", "conserved_energy_hartree", "temperature_k"):
        assert case.results["md"][key] == whole.results["md"][key]


@pytest.mark.parametrize(
    "option", ["relax.optimizer=bfgs", "relax.optimizer=lbfgs", "relax.cell=yes"]
)
def test_a_relaxation_keeps_its_hessian(case, whole, option):
    options = "task=relax", "relax.fmax=1e-6", option
    assert whole.run(*options, "relax.max_steps=8") == 3
    assert case.run(*options, "relax.max_steps=4") == 3
    assert case.run(*options, "relax.max_steps=8", "--restart") == 3
    case.assert_follows(whole, tolerance=1e-12)


def test_the_electrons_catch_up_from_an_old_checkpoint(case, whole, engine, monkeypatch):
    whole.run()
    monkeypatch.setattr(Pace, "due", property(lambda pace: pace._next == 0))  # only the first
    at_geometry(engine, 6, lambda: os.kill(os.getpid(), signal.SIGKILL))
    case.start().join()
    assert case.reported == 6
    computed = []
    engine.mishap = staticmethod(computed.append)
    assert case.run("--restart") == 0
    assert computed == list(range(1, 11))
    case.assert_follows(whole, tolerance=0)


@pytest.mark.parametrize("options", [[], ["md.steps=4"]], ids=["as many", "fewer"])
def test_restarting_a_finished_run_changes_nothing(case, engine, options):
    case.run()
    before, results = case.files, case.results
    engine.mishap = staticmethod(lambda geometry: pytest.fail("there is nothing to compute"))
    assert case.run("--restart", *options) == 0
    assert case.files | {"results.json": b""} == before | {"results.json": b""}
    assert case.results | {"timings": 0, "input": 0} == results | {"timings": 0, "input": 0}


@pytest.mark.parametrize("kills", [8, pytest.param(50, marks=pytest.mark.slow)])
def test_sigkill_at_random_moments_loses_no_reported_frame(case, whole, kills):
    steps = f"md.steps={9 * kills}"
    whole.run(steps)
    random, killed = np.random.default_rng(1), 0
    for _ in range(kills):
        target = case.reported + 1 if killed and random.random() < 0.7 else 0
        process = case.start("--restart", steps)
        wait_for(lambda: case.reported >= target or not process.is_alive())  # noqa: B023
        time.sleep(random.uniform(0, 0.03 if target else 0.1))
        process.kill()
        process.join()
        killed += process.exitcode == -signal.SIGKILL
        if case.reported:
            positions = case.read()
            assert len(positions) >= case.reported
            np.testing.assert_array_equal(positions, whole.read()[: len(positions)])
            assert len(case.results["md"]["time_fs"]) <= len(positions)
    assert killed > kills // 4
    assert case.run("--restart", steps) == 0
    case.assert_follows(whole, tolerance=0)


@pytest.mark.parametrize("room", [1_000, 30_000, None])
def test_a_full_disk_stops_the_run_and_loses_nothing(case, whole, room):
    """The limit on a file's size stands in for the disk. The last room is for 32 frames."""
    case.run("md.steps=31")
    room = room or len(case.files["trajectory.h5"]) + 100
    whole.run("md.steps=40")
    limit = resource.RLIMIT_FSIZE, (room, room)
    process = case.start("md.steps=40", "--force", prepare=lambda: resource.setrlimit(*limit))
    process.join()
    assert process.exitcode == 1
    assert "Traceback" not in case.log.read_text()
    if room > 30_000:
        assert "trajectory.h5: File too large" in case.log.read_text()
        assert case.reported == len(case.read()) == 32
    assert not list(case.folder.glob("*.part"))
    assert case.run("md.steps=40", "--restart") == 0
    case.assert_follows(whole, tolerance=0)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("busy", [0, 60], ids=["between SCF steps", "in a long step"])
def test_a_signal_stops_cleanly(case, whole, engine, number, busy, monkeypatch, capsys):
    monkeypatch.setattr("kspy.tasks.signals._GRACE", 0.05 if busy else 60)
    whole.run()
    handler = signal.getsignal(number)
    at_geometry(engine, 4, lambda: os.kill(os.getpid(), number) or time.sleep(busy))
    assert case.run() == 128 + number
    assert capsys.readouterr().err == f"kspy: stopped by {number.name}. Continue with --restart.\n"
    assert (case.results["status"], len(case.results["md"]["time_fs"])) == ("stopped", 4)
    assert signal.getsignal(number) is handler
    del engine.mishap
    assert case.run("--restart") == 0
    case.assert_follows(whole, tolerance=0)


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ("md.timestep=1", "md.timestep was"),
        ("md.seed=2", "md.seed was 1 and is now 2"),
        ("md.ensemble=nve", "md.ensemble was"),
        ("cutoff=123", "cutoff was"),
        ("xc=PBE", "xc was"),
        ("solver=diag", "solver was"),
        ("scf.tolerance=1e-9", "scf.tolerance was"),
        ("task=energy", "task was"),
        ("basis=DZVP-MOLOPT-SR-GTH", "basis of Si changed"),
        ("pseudo=GTH-BLYP", "pseudopotential of Si changed"),
        ("masses={Si: 30}", "masses changed"),
        ("fixed=[1]", "fixed atoms changed"),
        ("repeat=[1, 1, 2]", "number of atoms was 4 and is now 8"),
        ("structure=moved.xyz", "positions changed"),
    ],
)
def test_a_different_job_is_refused_by_name(case, capsys, option, named):
    ase.io.write(case.input.with_name("moved.xyz"), crystal(rattle=0.0501))
    case.run("md.steps=0")
    before = case.files
    assert case.run("--restart", option) == 2
    assert named in capsys.readouterr().err
    assert case.files == before


def test_files_may_move(case):
    case.run("md.steps=1")
    case.structure.rename(case.input.with_name("renamed.xyz"))
    assert case.run("--restart", "structure=renamed.xyz", "md.steps=2") == 0


def test_only_force_replaces_a_trajectory(case, capsys):
    case.run("md.steps=3")
    before = case.files
    for options in ([], ["task=energy"]):
        assert case.run(*options) == 2
        assert "--force" in capsys.readouterr().err
    assert case.run("--force", "basis=NO-SUCH-BASIS") == 2
    assert case.files == before
    assert case.run("--force", "md.steps=1") == 0
    assert len(case.read()) == 2


def test_two_runs_cannot_share_a_folder(case, capsys, monkeypatch):
    monkeypatch.setattr("kspy.output.files._PATIENCE", 0)
    case.run("md.steps=1")
    before = case.files
    with locked(case.folder):
        assert case.run("--force") == case.run("--restart") == 2
    assert "another kspy run" in capsys.readouterr().err
    assert case.files == before


@pytest.mark.parametrize("damage", ["gone", "cut", "flipped"])
def test_a_lost_checkpoint_costs_only_the_electrons(case, whole, engine, damage):
    engine.residue = 0
    whole.run()
    case.run("md.steps=5")
    path = case.folder / "checkpoint.npz"
    content = path.read_bytes()
    path.unlink()
    if damage != "gone":
        path.write_bytes(content[:900] if damage == "cut" else content.replace(b"nvt", b"nve"))
    assert case.run("--restart") == 0
    assert ("damaged" in "".join(case.results["warnings"])) == (damage != "gone")
    case.assert_follows(whole)


def test_a_newer_checkpoint_or_a_lost_trajectory_is_refused(case, capsys):
    case.run("md.steps=1")
    (case.folder / "trajectory.h5").unlink()
    assert case.run("--restart") == 2
    assert "trajectory.h5 is gone" in capsys.readouterr().err
    np.savez(case.folder / "checkpoint.npz", format_version=99)
    assert case.run("--restart") == 2
    assert "Upgrade" in capsys.readouterr().err
