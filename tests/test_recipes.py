"""Each recipe of docs/recipes.md runs as written, and gives what another source does."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import units

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", PAGE))
PYSCF = json.loads(Path(__file__).with_name("pyscf_recipes.json").read_text())
slow = pytest.mark.slow


@pytest.fixture
def cook(tmp_path, monkeypatch):
    """Run a recipe's blocks in an empty folder, and return the names that its Python defines."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    def cook(title):
        names = {}
        for language, text in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", RECIPES[title]):
            if language == "yaml":
                Path(text.split()[1]).write_text(text)
            elif language == "sh":
                subprocess.run(["sh", "-ec", text], check=True)
            else:
                exec(text, names)
        return names

    return cook


def test_no_recipe_lacks_a_test():
    assert set(re.findall(r'cook\("(.*?)"\)', Path(__file__).read_text())) >= set(RECIPES)


@slow
def test_waters_frequencies_are_pyscfs(cook):
    made = cook("Vibrations")
    assert made["frequencies"] == pytest.approx(PYSCF["water_frequencies_per_cm"], abs=5)
    assert np.abs(made["vibrations"].get_frequencies()[:6]).max() < 60


@slow
def test_silicons_phonons_are_near_the_measured_ones(cook):
    made = cook("Phonons")
    assert made["at_gamma"] == pytest.approx([0, 0, 0, 520, 520, 520], rel=0.03, abs=5)
    assert made["at_x"] == pytest.approx([150, 150, 411, 411, 463, 463], abs=20)
    path = made["silicon"].cell.bandpath(npoints=50)
    assert made["phonons"].band_structure(path.kpts).min() / units.invcm > -5
    assert Path("phonons.png").exists()


@slow
def test_silicons_equation_of_state_is_smooth_and_has_the_stress_as_its_slope(cook):
    made = cook("An equation of state")
    assert (4 * made["volume"]) ** (1 / 3) == pytest.approx(5.40, abs=0.02)  # plane waves, LDA
    assert made["modulus"] / units.GPa == pytest.approx(96, abs=4)
    volumes = np.array(made["volumes"])
    curve = np.polynomial.Polynomial.fit(volumes, made["energies"], 5)
    assert curve(volumes) == pytest.approx(made["energies"], abs=2e-5)
    assert -curve.deriv()(volumes) / units.GPa == pytest.approx(made["pressures"], abs=0.02)


@slow
def test_ammonias_barrier_is_pyscfs(cook):
    barrier = cook("A reaction barrier")["barrier"]
    assert barrier == pytest.approx(PYSCF["ammonia_inversion_barrier_ev"], abs=5e-3)


@slow
def test_hydrogen_on_aluminium_is_less_stable_than_its_molecule(cook):
    made = cook("An adsorption energy")
    assert 0 < made["adsorption"] < 0.5  # H2 does not stick to aluminium, but H atoms do
    assert -0.1 < made["borrowing"] < 0  # more basis functions can only lower the energy
    assert 1.7 < made["covered"].get_distance(2, 3, mic=True) < 2.1


@slow
def test_the_radial_distribution_has_the_shells_of_diamond(cook):
    made = cook("A radial distribution function")
    radii, neighbours = made["radii"], made["neighbours"]
    assert radii[made["g"].argmax()] == pytest.approx(5.43 * 3**0.5 / 4, abs=0.06)
    assert neighbours[radii < 3][-1] == pytest.approx(4)
    assert neighbours[radii < 4.2][-1] == pytest.approx(4 + 12, abs=0.5)
