"""A restart keeps what its run used, whatever the defaults have become since."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kspy.cli import main
from kspy.input.source import Source
from kspy.output.legacy import BEFORE_THE_KEY_EXISTED
from kspy.output.trajectory import Trajectory
from kspy.system.precision import PRECISIONS

STORED = Path(__file__).with_name("ddc00f1")
UNBROKEN = json.loads((STORED / "unbroken.json").read_text())
LONGER = "--set", "md.steps=5", "--set", "relax.max_steps=4"


def move_defaults(monkeypatch):
    """Play a later release."""
    settings = Source.settings

    def with_other_defaults(source):
        moved = {"basis": "TZVP-GTH", "xc": "BLYP", "electronic_temperature": 900, "solver": "omm"}
        md = {"timestep": 0.3, "seed": 7, "temperature": 50} | source.data.get("md", {})
        return settings(replace(source, data=moved | source.data | {"md": md}))

    monkeypatch.setattr(Source, "settings", with_other_defaults)
    monkeypatch.setattr("kspy.scf.cutoff.ForceError.default_cutoff", lambda error: 35.0)
    monkeypatch.setattr("kspy.input.species.gth_family", lambda xc: "GTH-BLYP")
    monkeypatch.setattr("kspy.scf.planning.choose_solver", lambda *_: ("pexsi", "it is new"))
    monkeypatch.setattr("kspy.tasks.relaxation._MOST_FOR_BFGS", 0)
    monkeypatch.setitem(PRECISIONS, "normal", replace(PRECISIONS["normal"], tolerance=1e-3))


def run(name, folder, *flags):
    status = main(["run", str(STORED / f"{name}.yaml"), "-o", str(folder), *flags])
    return status, json.loads((folder / "results.json").read_text())


def assert_as_unbroken(results, name):
    for key, expected in UNBROKEN[name].items():
        if key in {"free_energy_hartree", "forces_hartree_per_bohr"}:
            np.testing.assert_allclose(results[key], expected, rtol=0, atol=2e-5)
        else:
            assert results[key] == expected


@pytest.mark.parametrize("name", UNBROKEN)
def test_a_run_of_the_first_release_goes_on_as_it_would_have(tmp_path, monkeypatch, name):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    before = json.loads((folder / "results.json").read_text())
    move_defaults(monkeypatch)
    run(name, folder, "--restart", "--set", "md.steps=4", "--set", "relax.max_steps=3")
    status, results = run(name, folder, "--restart", *LONGER)
    task = before["input"]["task"]
    assert status == {"md": 0, "relax": 3}[task]
    assert_as_unbroken(results, name)
    energies = before[task]["free_energy_hartree"]
    assert results[task]["free_energy_hartree"][:-2] == energies
    assert not any("afresh" in warning for warning in results["warnings"])


@pytest.mark.parametrize("task", ["md", "energy"])
def test_a_run_of_this_release_keeps_its_defaults_too(tmp_path, monkeypatch, task):
    flags = "--restart", "--set", f"task={task}", "--set", "md.steps=0"
    before = run("diag", tmp_path, *flags)[1]
    move_defaults(monkeypatch)
    status, after = run("diag", tmp_path, *flags)
    assert status == 0
    for key in "mesh", "cutoff_ry", "scf_tolerance", "n_basis":
        assert after[key] == before[key]
    assert after["free_energy_hartree"] == pytest.approx(before["free_energy_hartree"], abs=1e-7)


def test_a_key_that_was_given_and_is_now_left_out_is_refused(tmp_path, capsys):
    run("cs2cf", tmp_path, "--set", "md.steps=0", "--set", "electronic_temperature=500")
    assert run("cs2cf", tmp_path, "--restart")[0] == 2
    assert 'electronic_temperature was "500 K"' in capsys.readouterr().err


def test_another_cutoff_than_the_default_of_that_time_is_refused(tmp_path, capsys):
    folder = shutil.copytree(STORED / "diag", tmp_path / "diag")
    assert run("diag", folder, "--restart", "--set", "cutoff=60")[0] == 2
    assert f'cutoff was "{UNBROKEN["diag"]["cutoff_ry"]:g} Ry"' in capsys.readouterr().err


def test_the_mesh_never_changes_silently(tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(STORED / "cs2cf", tmp_path / "cs2cf")
    monkeypatch.setattr("kspy.grid.space.shape_for", lambda cell, cutoff: (16, 16, 16))
    assert run("cs2cf", folder, "--restart")[0] == 2
    assert "the mesh was [15, 15, 15]" in capsys.readouterr().err


def test_a_run_from_before_a_key_existed_gets_the_old_behaviour(tmp_path, monkeypatch, capsys):
    """`electronic_temperature` plays the new key."""
    key = "electronic_temperature"
    run("cs2cf", tmp_path, "--set", "md.steps=0", "--set", f"{key}=500")
    (tmp_path / "checkpoint.npz").unlink()
    identity = Trajectory.identity
    monkeypatch.setattr(
        Trajectory, "identity", lambda t: {k: v for k, v in identity(t).items() if k != key}
    )
    monkeypatch.setitem(BEFORE_THE_KEY_EXISTED, key, "500 K")
    assert run("cs2cf", tmp_path, "--restart", "--set", f"{key}=300")[0] == 2
    assert f'{key} was "500 K"' in capsys.readouterr().err
    status, results = run("cs2cf", tmp_path, "--restart", "--set", "md.steps=1")
    assert (status, results["input"][key]) == (0, "500 K")


def test_a_finished_run_of_the_first_release_gains_the_new_results(tmp_path):
    folder = shutil.copytree(STORED / "foe", tmp_path / "foe")
    before = json.loads((folder / "results.json").read_text())
    expected = (before["energy_hartree"] + before["free_energy_hartree"]) / 2
    assert run("foe", folder, "--restart")[1]["zero_kelvin_energy_hartree"] == expected
