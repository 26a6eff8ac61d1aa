"""What a released kspy stored still opens whole."""

import json
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest

from kspy.cli import main

STORED = Path(__file__).with_name("version-1")


def run(folder, solver, *flags):
    settings = ["--set", f"solver={solver}", "--set", "md.steps=5"]
    assert main(["run", str(STORED / "input.yaml"), "-o", str(folder), *settings, *flags]) == 0
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("solver", ["ucg", "pexsi", "foe"])
def test_a_stored_run_goes_on_like_an_unbroken_one(tmp_path, solver):
    folder = shutil.copytree(STORED / solver, tmp_path / "stored")
    before = json.loads((folder / "results.json").read_text())["md"]
    continued, whole = run(folder, solver, "--restart"), run(tmp_path / "whole", solver)
    assert {key: continued["md"][key][:4] for key in before} == before
    assert not any("afresh" in warning for warning in continued["warnings"])
    assert continued["md"]["scf_iterations"][4] <= whole["md"]["scf_iterations"][4] + 1
    for key in "free_energy_hartree", "forces_hartree_per_bohr":
        np.testing.assert_allclose(continued[key], whole[key], rtol=0, atol=1e-5)


def test_a_stored_run_can_be_drawn_and_converted(tmp_path):
    folder = shutil.copytree(STORED / "ucg", tmp_path / "stored")
    assert main(["report", str(folder)]) == main(["convert", str(folder)]) == 0
    assert "Radial distribution" in (folder / "report.html").read_text(encoding="utf-8")
    frames = ase.io.read(folder / "trajectory.xyz", ":")
    assert [frame.info["time_fs"] for frame in frames] == [0, 2, 4, 6]
    np.testing.assert_allclose(frames[0].positions, [[0.03, -0.02, 0.01], [1.36] * 3])
