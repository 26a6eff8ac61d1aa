"""A run stores its bases and potentials, and one from before that never changes basis silently."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from running import Case

from kspy.bases import making
from kspy.cli import main
from kspy.input import species as input_species
from kspy.input.job import job_from_keywords
from kspy.output.trajectory import Trajectory
from kspy.system.gaussians import normalised_shell
from kspy.system.stored import species_from_json, species_to_json

OLD = Path(__file__).with_name("cf1205d-made-bases")


@pytest.mark.parametrize("keys", [{}, {"pseudo": "GTH-PBE"}])
def test_a_species_survives_json(keys):
    atoms = Atoms("InO", [(0, 0, 0), (0, 0, 2)])
    for label, own in job_from_keywords(atoms, keys | {"ghosts": [2]}).model.species.items():
        assert species_from_json(label, json.loads(json.dumps(species_to_json(own)))) == own


@pytest.mark.parametrize("lost", [None, "checkpoint.npz"])
def test_a_restart_keeps_its_species_when_kspys_own_have_changed(tmp_path, monkeypatch, lost):
    atoms = Atoms("LiH", [(0, 0, 0), (0.6, 0.8, 1.3)])
    keys = {"basis": "SZ", "task": "md", "cutoff": 60, "md": {"steps": 3}}
    whole, broken, later = (Case(tmp_path / name, atoms, **keys) for name in "abc")
    assert whole.run() == broken.run("md.steps=1") == 0
    shipped, made = making.shipped_shells, input_species.oncv_pseudopotential

    def tighter(key, name):
        return tuple(
            normalised_shell(s.l, 1.1 * np.array(s.exponents), np.array(s.coefficients))
            for s in shipped(key, name)
        )

    monkeypatch.setattr(making, "shipped_shells", tighter)
    monkeypatch.setattr(
        input_species,
        "oncv_pseudopotential",
        lambda *given: replace(made(*given), local_radius=0.4),
    )
    if lost:
        (broken.folder / lost).unlink()
    assert broken.run("--restart") == later.run() == 0
    broken.assert_follows(whole, 1e-6)
    assert np.abs(later.read() - whole.read()).max() > 1e-5
    assert broken.run("--restart", "basis=DZ") == 2


def restart(name, folder, *settings):
    options = [f"--set={each}" for each in settings]
    status = main(["run", str(OLD / f"{name}.yaml"), "-o", str(folder), "--restart", *options])
    return status, json.loads((folder / "results.json").read_text())


def test_old_dynamics_goes_on_in_the_new_basis_and_tells_the_jump_once(tmp_path, capsys):
    folder = shutil.copytree(OLD / "dynamics", tmp_path / "run")
    before = json.loads((folder / "results.json").read_text())["md"]
    assert restart("dynamics", folder, "basis=DZP")[0] == 2
    status, results = restart("dynamics", folder, "md.steps=4")
    assert status == 0 and results["species"]["H"]["pseudo"]["name"].startswith("GTH")
    assert {key: results["md"][key][:3] for key in before} == before
    (jump,) = re.findall(r"basis DZ of H.* jumps by (\S+) hartree", capsys.readouterr().err)
    steps = np.diff(results["md"]["conserved_energy_hartree"])
    assert abs(float(jump)) > 1e-4 and steps[2] == pytest.approx(float(jump), abs=5e-5)
    with Trajectory(folder / "trajectory.h5") as trajectory:
        assert trajectory.identity()["species"]["H"]["basis"]["shells"]
    status, results = restart("dynamics", folder, "md.steps=5")
    assert status == 0 and "jumps" not in capsys.readouterr().err
    assert sum("jumps" in warning for warning in results["warnings"]) == 1


def test_an_old_relaxation_ends_in_the_new_basis(tmp_path):
    folder = shutil.copytree(OLD / "relaxation", tmp_path / "run")
    status, results = restart("relaxation", folder, "relax.max_steps=20")
    assert status == 0 and any("TZDP of H" in warning for warning in results["warnings"])
    with Trajectory(folder / "trajectory.h5") as trajectory:
        assert trajectory.atoms(len(trajectory) - 1).get_distance(0, 1) == pytest.approx(
            0.75, abs=0.01
        )
