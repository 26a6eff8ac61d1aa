"""Dynamics on the pair engine."""

import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.constraints import FixScaled
from running import Case, crystal, pairs  # noqa: F401
from scipy import constants

from kspy.errors import InputError
from kspy.output.trajectory import Trajectory


def md(folder, atoms=None, **settings):
    return Case(folder, atoms, task="md", md={"steps": 20, "timestep": "4 fs", **settings})


def series(case, key="conserved_energy_hartree"):
    return np.array(case.results["md"][key])


def test_the_draw_has_the_temperature_and_no_momentum(tmp_path):
    case = md(tmp_path, steps=0, temperature="450 K")
    assert case.run("masses={1: 2.014}") == 0
    masses = np.array([2.014, 28.085, 28.085, 28.085])
    velocities = case.read("velocity")[0] * 1e5  # m/s
    assert masses @ velocities == pytest.approx(0, abs=1e-9)
    twice_kinetic = constants.atomic_mass * masses @ (velocities**2).sum(axis=1)
    assert twice_kinetic / (9 * constants.k) == pytest.approx(450, rel=1e-5)
    assert series(case, "temperature_k") == pytest.approx([450])
    assert case.final.get_masses() == pytest.approx(masses)


def test_the_seed_sets_the_draw(tmp_path):
    draws = []
    for name, seed in zip("abc", (1, 1, 2), strict=True):
        case = md(tmp_path / name, steps=0, seed=seed)
        case.run()
        draws.append(case.read("velocity"))
    assert np.array_equal(draws[0], draws[1])
    assert not np.allclose(draws[0], draws[2])


def test_the_trajectory_obeys_newton_in_its_own_units(tmp_path):
    case = md(tmp_path, steps=4)
    assert case.run() == 0
    positions = case.read()
    assert case.read(part="time") == pytest.approx([0, 4, 8, 12, 16])
    assert case.read("velocity")[1:-1] == pytest.approx((positions[2:] - positions[:-2]) / 8)
    acceleration = np.diff(positions, 2, axis=0) / 4**2 * 1e20  # m/s^2
    newtons_per_mole = case.read("force")[1:-1] * 1e13
    assert newtons_per_mole == pytest.approx(28.085e-3 * acceleration, rel=1e-6)


def test_halving_the_step_quarters_the_fluctuation(tmp_path):
    coarse, fine = (md(tmp_path / str(n), steps=n, timestep=20 / n) for n in (10, 20))
    assert coarse.run() == fine.run() == 0
    assert series(coarse).std() / series(fine)[::2].std() == pytest.approx(4, rel=0.03)
    assert series(coarse).std() < 0.01 * series(coarse, "free_energy_hartree").std()


def test_given_velocities_carry_atoms_across_the_cell_unwrapped(tmp_path):
    atoms = crystal(rattle=0)
    atoms.set_velocities(np.tile([0.1 / units.fs, 0, 0], (4, 1)))
    case = md(tmp_path, atoms)
    assert case.run() == 0
    assert case.read()[-1] == pytest.approx(atoms.positions + np.array([8, 0, 0]), abs=1e-6)
    assert np.ptp(series(case)) < 1e-10


def test_fixed_atoms_stay_and_hold_no_heat(tmp_path):
    case = md(tmp_path, steps=5, timestep=1)
    assert case.run("fixed=[1, 2]") == 0
    assert (case.read()[:, :2] == case.read()[0, :2]).all()
    assert not case.read("velocity")[:, :2].any()
    kinetic = series(case, "kinetic_energy_hartree")[0] * units.Hartree
    assert kinetic == pytest.approx(6 / 2 * units.kB * 300)
    assert np.ptp(series(case)) < 0.01 * np.ptp(series(case, "free_energy_hartree"))


def test_partly_fixed_atoms_keep_to_their_lines_and_planes(tmp_path):
    atoms = crystal()
    masks = [(1, 1, 1), (1, 1, 0), (1, 0, 0)]
    atoms.set_constraint([FixScaled(index, mask) for index, mask in enumerate(masks)])
    case = md(tmp_path, steps=5, timestep=1)
    ase.io.write(tmp_path / "POSCAR", atoms)
    assert case.run("structure=POSCAR") == 0
    moved = atoms.cell.scaled_positions(case.read()[-1] - case.read()[0])
    assert np.array_equal(abs(moved) < 1e-12, [*masks, (0, 0, 0)])
    kinetic = series(case, "kinetic_energy_hartree")[0] * units.Hartree
    assert kinetic == pytest.approx(6 / 2 * units.kB * 300)
    assert np.ptp(series(case)) < 0.01 * np.ptp(series(case, "free_energy_hartree"))


def test_a_collision_names_the_step(tmp_path, pairs, capsys):  # noqa: F811
    def collide(geometry):
        if geometry == 2:
            raise InputError("atoms 1 and 2 overlap")

    pairs.mishap = staticmethod(collide)
    assert md(tmp_path).run() == 2
    assert "step 2 leads to" in capsys.readouterr().err


def test_atoms_at_rest_still_take_their_steps(tmp_path):
    case = md(tmp_path, Atoms("Si2", [[0, 0, 0], [0, 0, 9]]), steps=3, temperature="0 K")
    assert case.run() == 0
    assert list(case.read(part="step")) == [0, 1, 2, 3]


def test_the_thermostat_is_canonical_and_its_heat_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr("kspy.output.recorder.Recorder.append", lambda self, frame: None)
    atoms = crystal()
    atoms.set_momenta([[0.1, 0, 0], [-0.1, 0, 0], [0, 0, 0], [0, 0, 0]])
    case = md(tmp_path, atoms, steps=400, ensemble="nvt", thermostat_time="1 fs", timestep="2 fs")
    assert case.run() == 0
    temperature = series(case, "temperature_k")[1:]
    spread = 300 * np.sqrt(2 / 9)  # of nine degrees of freedom; the samples are nearly independent
    assert temperature.mean() == pytest.approx(300, abs=3 * spread / np.sqrt(300))
    assert temperature.std() == pytest.approx(spread, rel=0.15)
    assert series(case).std() < 0.01 * series(case, "kinetic_energy_hartree").std()


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["fixed=[Si]"], "fixed"), (["md.ensemble=nvt", "md.temperature=0"], "above 0 K")],
)
def test_impossible_dynamics_is_refused(tmp_path, capsys, options, cause):
    case = md(tmp_path)
    assert case.run(*options) == 2
    assert cause in capsys.readouterr().err
    assert not case.folder.exists()


def test_a_failed_scf_gets_one_retry_from_a_safe_guess(tmp_path, pairs):  # noqa: F811
    plain, retried = md(tmp_path / "plain", steps=4), md(tmp_path / "retried", steps=4)
    plain.run()
    guesses = []

    def converges(geometry, guess):
        guesses.append(guess)
        return geometry != 2 or guess == "safe"

    pairs.converges = staticmethod(converges)
    assert retried.run() == 0
    assert guesses == ["extrapolate"] * 3 + ["safe"] + ["extrapolate"] * 2
    assert "safe guess" in retried.results["warnings"][0]
    retried.assert_follows(plain)


def test_unconverged_forces_are_never_used(tmp_path, pairs, capsys):  # noqa: F811
    plain, failing = md(tmp_path / "plain", steps=5), md(tmp_path / "failing", steps=5)
    plain.run()
    pairs.converges = staticmethod(lambda geometry, guess: geometry != 3)
    assert failing.run() == 3
    assert "scf.max_iterations" in capsys.readouterr().err
    results = failing.results
    assert (results["converged"], results["status"]) == (False, "failed")
    assert results["scf"]["residual"] == [1e-2, 0.5]
    assert results["free_energy_hartree"] == pytest.approx(series(plain, "free_energy_hartree")[2])
    with Trajectory(failing.folder / "trajectory.h5") as trajectory:
        assert len(trajectory) == 3
        assert failing.final.positions == pytest.approx(trajectory[2].positions, abs=1e-7)

    del pairs.converges
    assert failing.run("--restart", "scf.max_iterations=300") == 0
    failing.assert_follows(plain)


def test_the_drift_script_fits_a_known_slope(tmp_path):
    (tmp_path / "results.json").write_text(
        '{"n_atoms": 2, "md": {"time_fs": [0, 500, 1000], "temperature_k": [1, 1, 1],'
        '"conserved_energy_hartree": [-8, -7.997, -7.994],'
        '"scf_iterations": [9, 2, 2], "step_seconds": [9, 1, 1]}}'
    )
    script = Path(__file__).parents[2] / "scripts" / "drift.py"
    text = subprocess.check_output([sys.executable, script, tmp_path], text=True)
    assert "3.00e-03 hartree/atom/ps" in text
    assert f"{1.5e-3 * np.sqrt(2 / 3):.2e} hartree/atom\n" in text


def test_the_modified_energy_has_lost_the_integrators_error(tmp_path):
    atoms = bulk("Si").repeat((2, 1, 1))
    atoms.rattle(0.05, seed=2)
    case = Case(tmp_path, atoms, cutoff=60, task="md", md={"steps": 8, "timestep": 1}, fixed=[1])
    assert case.run() == 0
    script = Path(__file__).parents[2] / "scripts" / "drift.py"
    text = subprocess.check_output([sys.executable, script, tmp_path / "job.out"], text=True)
    plain, modified = (abs(float(line.split()[-2])) for line in text.splitlines()[1:3])
    assert modified < 0.1 * plain
