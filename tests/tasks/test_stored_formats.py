"""What a released kspy stored still opens whole."""

import json
import shutil
from pathlib import Path

import ase.io
import h5py
import numpy as np
import pytest

from kspy.cli import main

STORED = Path(__file__).with_name("version-1")
CF1205D = Path(__file__).with_name("cf1205d")


def run(folder, solver, *flags):
    settings = ["--set", f"solver={solver}", "--set", "md.steps=5"]
    assert main(["run", str(STORED / "input.yaml"), "-o", str(folder), *settings, *flags]) == 0
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("solver", ["ucg", "pexsi", "foe"])
def test_a_stored_run_goes_on_like_an_unbroken_one(tmp_path, solver):
    folder = shutil.copytree(STORED / solver, tmp_path / "stored")
    before = json.loads((folder / "results.json").read_text())["md"]
    of_its_time = "kpoints=[1,1,1]", "atomic_grids=false", "multiplicity=1"
    continued = run(folder, solver, "--restart")
    whole = run(tmp_path / "whole", solver, *(f"--set={key}" for key in of_its_time))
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


@pytest.mark.parametrize("name", sorted(path.stem for path in CF1205D.glob("*.yaml")))
def test_a_run_from_before_the_automatic_defaults_goes_on_along_its_own_path(tmp_path, name):
    folder = shutil.copytree(CF1205D / name, tmp_path / name)
    longer = "--set", "md.steps=6", "--set", "relax.max_steps=4"
    status = main(["run", str(CF1205D / f"{name}.yaml"), "-o", str(folder), "--restart", *longer])
    after = json.loads((folder / "results.json").read_text())
    assert status == (3 if name == "slab" else 0), after.get("error")  # the slab has far to go
    assert not any("afresh" in warning for warning in after["warnings"])
    with h5py.File(folder / "trajectory.h5") as file:
        for key, unbroken in json.loads((folder / "unbroken.json").read_text()).items():
            np.testing.assert_allclose(file[key]["value"], unbroken, rtol=0, atol=1e-4, err_msg=key)
