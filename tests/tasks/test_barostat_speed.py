"""The barostat's default modulus suits the material, and a restart keeps it."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from pair_engine import morse
from running import Case, pairs  # noqa: F401
from scipy.optimize import minimize_scalar

from kspy.cli import main
from kspy.input.job import to_structure

pytestmark = pytest.mark.usefixtures("pairs")


def fcc(constant):
    return bulk("Si", "fcc", a=constant).repeat((2, 2, 1))


def energy(constant):
    return morse(to_structure(fcc(constant)))[0] * units.Hartree


def at_pressure(gpa):
    """The Morse crystal at rest under a pressure, and its modulus V d2E/dV2 in GPa."""
    constant = minimize_scalar(
        lambda a: energy(a) + gpa * units.GPa * a**3, bounds=(2.5, 3.9), options={"xatol": 1e-8}
    ).x
    volumes = constant**3 * np.array([0.999, 1, 1.001])
    curvature = 2 * np.polyfit(volumes - volumes[1], [energy(v ** (1 / 3)) for v in volumes], 2)[0]
    return fcc(constant), volumes[1] * curvature / units.GPa


def npt(folder, atoms, gpa, **md):
    md = {"ensemble": "npt", "steps": 25, "timestep": "2 fs", "temperature": "30 K", **md}
    return Case(folder, atoms, task="md", pressure=f"{gpa} GPa", md=md)


def is_too_fast(case):
    return any("barostat is too fast" in warning for warning in case.results["warnings"])


@pytest.mark.parametrize("gpa", [0, 300])
def test_the_modulus_is_the_crystals(tmp_path, capsys, gpa):
    atoms, modulus = at_pressure(gpa)
    case = npt(tmp_path, atoms, gpa, steps=0)
    assert case.run() == 0
    assert (found := case.results["barostat_modulus_gpa"]) == pytest.approx(modulus, rel=0.04)
    assert f"bulk modulus of {found:g} GPa" in capsys.readouterr().out


def test_the_default_is_slow_enough_for_a_crystal_that_is_compressed_far(tmp_path):
    case = npt(tmp_path, at_pressure(0)[0], 300, steps=40, timestep="5 fs")
    assert case.run() == 0 and not is_too_fast(case)
    assert case.results["barostat_modulus_gpa"] == pytest.approx(at_pressure(300)[1], rel=0.5)


def test_a_gas_does_not_jump_in_volume(tmp_path):
    gas = Atoms("Si2", [[0, 0, 0], [4, 4, 4]], cell=[8, 8, 8], pbc=True)
    case = npt(tmp_path, gas, 0.01, temperature="300 K")
    assert case.run() == 0
    steps = np.diff(np.log(case.results["md"]["volume_angstrom3"]))
    assert 0 < np.abs(steps).max() < 0.05


def test_a_restart_keeps_the_modulus(tmp_path, capsys):
    whole, broken = (npt(tmp_path / name, fcc(3.5), 5, steps=6) for name in "ab")
    assert whole.run() == broken.run("md.steps=2") == 0
    assert broken.run("--restart", "md.bulk_modulus=100 GPa") == 2
    assert "md.bulk_modulus was" in capsys.readouterr().err
    assert broken.run("--restart") == 0
    broken.assert_follows(whole, 1e-12)
    assert broken.results["barostat_modulus_gpa"] == whole.results["barostat_modulus_gpa"]


def test_a_modulus_that_is_far_too_low_is_warned_of_before_the_first_step(tmp_path):
    atoms, modulus = at_pressure(0)
    for factor, is_warned in (0.05, True), (0.2, False):  # a step removes 40% or 10% of an excess
        case = npt(tmp_path / str(factor), atoms, 0, steps=0, bulk_modulus=factor * float(modulus))
        assert case.run() == 0 and is_too_fast(case) == is_warned


def test_a_time_constant_that_is_too_short_is_warned_of_by_the_check(tmp_path, capsys):
    case = npt(tmp_path, fcc(3.6), 0, barostat_time="5 fs")
    assert main(["check", str(case.input)]) == 0
    assert "Raise md.barostat_time to 20 fs" in capsys.readouterr().err
