"""The key `pressure`, and relaxation and dynamics under it, on the pair engine."""

from unittest.mock import Mock

import MDAnalysis
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixBondLengths, FixedLine
from pair_engine import PairEngine, morse
from running import Case, crystal, pairs  # noqa: F401
from scipy import constants
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from kspy import KSPy
from kspy.cli import main
from kspy.errors import InputError
from kspy.input.job import load_job, to_structure
from kspy.input.settings import Dynamics
from kspy.output.trajectory import Trajectory
from kspy.scf.planning import plan
from kspy.tasks.barostat import Barostat
from kspy.tasks.cell_strain import CellStrain

TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()


def relax(folder, atoms=None, pressure="10 GPa", **settings):
    return Case(folder, atoms, task="relax", pressure=pressure, relax={"cell": True, **settings})


def npt(folder, atoms=None, pressure="5 GPa", **settings):
    md = {"ensemble": "npt", "steps": 20, "timestep": "2 fs", **settings}
    return Case(folder, atoms, task="md", pressure=pressure, md=md)


def series(case, key):
    results = case.results
    return np.array(results[results["input"]["task"]][key])


def meshes(case):
    with Trajectory(case.folder / "trajectory.h5") as trajectory:
        return [trajectory[index].mesh for index in range(len(trajectory))]


def enthalpy(atoms, gpa):
    return morse(to_structure(atoms))[0] * units.Hartree + gpa * units.GPa * atoms.get_volume()


def give_results(atoms):
    _, forces, virial = morse(to_structure(atoms))
    stress = virial * units.Hartree / atoms.get_volume()
    forces *= units.Hartree / units.Bohr
    atoms.calc = SinglePointCalculator(atoms, forces=forces, stress=stress)


def least_enthalpy(build, gpa, bounds):
    found = minimize_scalar(
        lambda x: enthalpy(build(x), gpa), bounds=bounds, options={"xatol": 1e-8}
    )
    return build(found.x)


def fcc(constant):
    return bulk("Si", "fcc", a=constant).repeat((2, 2, 1))


def turned(atoms):
    atoms.set_cell(atoms.cell @ TURN, scale_atoms=True)
    return atoms


def sheet(side=2.7):
    """A triangular net. Its images attract each other across 4.2 Angstrom."""
    cell = [[side, 0, 0], [side / 2, side * 0.75**0.5, 0], [0, 0, 4.2]]
    return turned(Atoms("Si", [[0, 0, 2]], cell=cell, pbc=[True, True, False]).repeat((2, 2, 1)))


def wire(side=2.7):
    cell = [[5, 0, 0], [0, side, 0], [1, 0.7, 6]]
    return turned(Atoms("Si", cell=cell, pbc=[False, True, False]).repeat((1, 3, 1)))


@pytest.mark.parametrize(
    ("text", "pascals"),
    [
        ("1 bar", constants.bar),
        ("1atm", constants.atm),
        ("-20 kbar", -2e9),
        ("250 mpa", 2.5e8),
        ("3", 3e9),
        ("0.01 eV/Å^3", 0.01 * constants.e * 1e30),
        ("1e-4 au", 2.9421016e9),
    ],
)
def test_units_of_pressure(tmp_path, text, pascals):
    job = load_job(Case(tmp_path).input, [f"pressure={text}"])
    assert job.pressure * constants.e * 1e30 == pytest.approx(pascals, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["pressure=1 Mbar"], "not a known unit of pressure"),
        (["pressure=300 K"], "a unit of temperature"),
        (["pressure=101325"], "outside the limits"),
        (["pressure=1", "task=relax"], "no effect in a fixed cell"),
        (["pressure=1", "task=md", "md.ensemble=nvt"], "no effect in the fixed cell of nvt"),
        (["task=md", "md={ensemble: npt, propagation: shadow}"], "shadow does not work with"),
        (["task=md", "md={ensemble: npt, temperature: 0}"], "above 0 K"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, capsys, options, cause):
    case = Case(tmp_path)
    assert case.run(*options) == 2
    assert cause in capsys.readouterr().err
    assert not case.folder.exists()


@pytest.mark.parametrize("options", [["pressure=1 bar"], ["task=md", "md.ensemble=npt"]])
def test_a_molecule_is_refused(tmp_path, capsys, options):
    assert Case(tmp_path, Atoms("Si2", [[0, 0, 0], [0, 0, 2.5]])).run(*options) == 2
    assert "a molecule has no cell" in capsys.readouterr().err


def test_a_calculator_says_that_pressure_is_for_ase(monkeypatch, caplog):
    monkeypatch.setattr("kspy.calculator.Engine", PairEngine)
    assert KSPy(pressure="5 GPa").get_stress(crystal()) == pytest.approx(
        KSPy().get_stress(crystal())
    )
    assert "scalar_pressure" in caplog.text
    with pytest.raises(InputError, match="pressure: a molecule has no cell"):
        KSPy(pressure=5).get_forces(Atoms("Si2", [[0, 0, 0], [0, 0, 2.5]]))


def test_a_single_point_reports_its_enthalpy(tmp_path, capsys):
    case = Case(tmp_path, pressure="10 GPa")
    assert case.run() == 0
    assert case.results["enthalpy_hartree"] * units.Hartree == pytest.approx(
        enthalpy(crystal(), 10)
    )
    assert "changes nothing but the enthalpy" in capsys.readouterr().out


@pytest.mark.parametrize("gpa", [10, -3, 0])
def test_a_relaxation_finds_the_least_enthalpy(tmp_path, gpa):
    case = relax(tmp_path, pressure=gpa, fmax=1e-3, max_stress="10 bar")
    assert case.run() == 0
    expected, results = least_enthalpy(fcc, gpa, (3.2, 3.9)), case.results
    assert case.final.cell.cellpar() == pytest.approx(expected.cell.cellpar(), rel=1e-4)
    assert results["enthalpy_hartree"] * units.Hartree == pytest.approx(enthalpy(expected, gpa))
    assert results["enthalpy_hartree"] == pytest.approx(series(case, "enthalpy_hartree")[-1])
    assert series(case, "volume_angstrom3")[-1] == pytest.approx(expected.get_volume(), rel=1e-4)
    assert series(case, "pressure_gpa")[-1] == pytest.approx(gpa, abs=1e-3)


def test_the_stress_converges_even_if_fmax_is_loose(tmp_path, capsys):
    case = relax(tmp_path, fmax=10)
    assert case.run("relax.max_steps=1") == 3
    assert "relax.max_stress" in capsys.readouterr().err
    assert not case.results["converged"]
    assert case.run("--restart") == 0
    assert case.final.get_stress(voigt=False) / units.GPa == pytest.approx(
        -10 * np.eye(3), abs=0.05
    )


@pytest.mark.parametrize("build", [sheet, wire])
def test_a_slab_or_a_wire_relaxes_with_its_vacuum_held(tmp_path, capsys, build):
    case = relax(tmp_path, build(), pressure=2, max_stress=1e-4)
    assert case.run() == 0
    expected = least_enthalpy(build, 2, (2.3, 2.8))
    assert case.final.cell.array == pytest.approx(expected.cell.array, abs=2e-4)
    assert series(case, "pressure_gpa")[-1] == pytest.approx(2, abs=1e-3)
    load = {sheet: "0.84 N/m", wire: "0.6 nN"}[build]  # 2 GPa on 4.2 Ang, and on 5 x 6 Ang^2
    assert load in capsys.readouterr().out


def test_a_relaxation_ends_on_the_mesh_of_its_final_cell_wherever_it_is_restarted(tmp_path):
    whole, broken = (relax(tmp_path / name, pressure=60) for name in "ab")
    assert whole.run() == 0
    used = meshes(whole)
    job = load_job(whole.input, [f"structure={whole.folder / 'final.xyz'}"])
    fresh = plan(job.model, to_structure(job.atoms)).mesh
    assert used[0] != used[-1] == fresh == tuple(whole.results["mesh"])
    change = used.index(used[-1])
    for steps in change - 1, change:
        broken.run("--restart", f"relax.max_steps={steps}")
    assert broken.run("--restart") == 0
    broken.assert_follows(whole, 1e-10)
    assert meshes(broken) == used


def test_a_given_mesh_is_kept_with_a_warning(tmp_path):
    case = relax(tmp_path, pressure=60)
    assert case.run("mesh=[20,20,10]") == 0
    assert set(meshes(case)) == {(20, 20, 10)}
    assert "The cell changed" in case.results["warnings"][0]


def test_the_pressure_of_a_split_slab_is_the_slope_of_its_energy():
    atoms = sheet()
    atoms.cell[2] += 0.3 * atoms.cell[0]
    atoms.rattle(0.1, seed=1)
    atoms.positions[1] += atoms.cell[2]
    give_results(atoms)
    strain, ends = CellStrain(atoms, atoms.pbc), [atoms.copy(), atoms.copy()]
    for end, ratio in zip(ends, (1 - 1e-6, 1 + 1e-6), strict=True):
        strain.scale(end, ratio)
    energies, volumes = np.transpose([(enthalpy(e, 0), e.get_volume()) for e in ends])
    assert strain.pressure(atoms) == pytest.approx(-np.diff(energies)[0] / np.diff(volumes)[0])


@pytest.mark.parametrize(
    ("build", "options"),
    [(crystal, []), (crystal, ["fixed=[1]"]), (sheet, []), (wire, [])],
    ids=["crystal", "fixed atom", "slab", "wire"],
)
def test_npt_conserves_its_energy_while_the_volume_changes(tmp_path, build, options):
    case = npt(tmp_path, build(), steps=40, timestep=1)
    assert case.run(*options) == 0
    conserved = series(case, "conserved_energy_hartree")
    assert np.ptp(conserved) < 0.003 * np.ptp(series(case, "enthalpy_hartree"))
    cells, held = case.read("box/edges"), ~build().pbc
    assert (cells[:, held] == cells[0, held]).all()
    assert np.ptp(volumes := series(case, "volume_angstrom3")) > 0.005 * volumes[0]
    assert np.abs(np.linalg.det(cells)) == pytest.approx(volumes)
    if options:
        fractions = np.einsum("fi,fij->fj", case.read()[:, 0], np.linalg.inv(cells))
        assert np.ptp(fractions, axis=0).max() < 1e-12


def test_the_listed_pressure_counts_the_atoms_motion(tmp_path):
    case = npt(tmp_path, steps=3)
    assert case.run() == 0
    expected = -case.final.get_stress(include_ideal_gas=True)[:3].mean() / units.GPa
    assert series(case, "pressure_gpa")[-1] == pytest.approx(expected, abs=1e-6)


def test_npt_restarts_on_its_path_across_a_change_of_mesh(tmp_path, capsys, pairs):  # noqa: F811
    pairs.residue = 1e-4
    md = {"steps": 30, "bulk_modulus": "100 GPa"}  # a quick barostat, to outgrow the mesh
    whole, broken = (npt(tmp_path / name, fcc(3.2), pressure=None, **md) for name in "ab")
    assert whole.run() == 0
    assert whole.results["input"]["pressure"] == "0.0001 GPa"
    used = meshes(whole)
    change = next(step for step, mesh in enumerate(used) if mesh != used[0])
    assert f"from step {change} on" in whole.results["warnings"][0]
    for steps in change - 1, change + 1:
        assert broken.run("--restart", f"md.steps={steps}") == 0
    assert broken.run("--restart", "pressure=2 bar") == 2
    assert "pressure was" in capsys.readouterr().err
    assert broken.run("--restart", "pressure=1 bar") == 0
    broken.assert_follows(whole, 1e-12)
    assert meshes(broken) == used
    for key in "volume_angstrom3", "conserved_energy_hartree":
        assert series(broken, key) == pytest.approx(series(whole, key), rel=1e-12)


def test_mdanalysis_final_xyz_and_the_report_follow_the_cell(tmp_path):
    case = npt(tmp_path, steps=5)
    assert case.run() == main(["report", str(case.folder)]) == 0
    files = (str(case.folder / name) for name in ("final.xyz", "trajectory.h5"))
    universe = MDAnalysis.Universe(*files, format="H5MD")
    volumes = series(case, "volume_angstrom3")
    assert [frame.volume for frame in universe.trajectory] == pytest.approx(volumes, rel=1e-5)
    assert case.final.get_volume() == pytest.approx(volumes[-1], rel=1e-12)
    page = (case.folder / "report.html").read_text(encoding="utf-8")
    assert f"second half is {volumes[3:].mean():.2f} Å³" in page and "Dynamics: pressure" in page


def test_the_report_of_a_relaxation_shows_the_enthalpy(tmp_path):
    case = relax(tmp_path)
    assert case.run() == main(["report", str(case.folder)]) == 0
    change = enthalpy(case.final, 10) - enthalpy(crystal(), 10)
    assert f"{change:+.4f} eV so far" in (case.folder / "report.html").read_text(encoding="utf-8")


def test_a_barostat_that_is_too_fast_is_told_of(tmp_path, capsys):
    case = npt(tmp_path, steps=25)
    assert case.run() == 0 and not case.results["warnings"]
    assert case.run("--force", "md.barostat_time=8") == 0
    assert "Raise md.barostat_time" in case.results["warnings"][0]
    assert case.run("--force", "md.barostat_time=0.5 fs") == 2
    assert "the barostat would change the volume" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [(FixBondLengths([(0, 1)]), "FixBondLengths"), (FixedLine(0, [1, 1, 1]), "at a slant")],
)
def test_constraints_that_a_strain_would_break_are_refused(constraint, cause):
    atoms = sheet()
    atoms.set_constraint(constraint)
    with pytest.raises(InputError, match=cause):
        Barostat(atoms, Dynamics(), 0.0)


@pytest.mark.parametrize(
    ("build", "held", "exponent"),
    [(crystal, [], 3), (crystal, [0, 1], 2), (sheet, [], 3), (wire, [], 2)],
)
def test_the_barostat_obeys_detailed_balance(build, held, exponent):
    """A diffusion of x has the distribution p if its drift is half its variance times d ln p/dx."""
    atoms, kT = build(), units.kB * 300
    atoms.set_constraint([FixAtoms(held)] if held else [])
    give_results(atoms)
    barostat, x = Barostat(atoms, Dynamics(), 5 * units.GPa), np.sqrt(atoms.get_volume())

    def log_probability(x):
        scaled = atoms.copy()
        barostat.rescale(scaled, x**2)
        return np.log(2 * x * x ** (2 * exponent)) - enthalpy(scaled, 5) / kT

    drift, kicked = (
        np.sqrt(barostat.draw_volume(atoms, Mock(standard_normal=Mock(return_value=draw)))) - x
        for draw in (0, 1)
    )
    slope = (log_probability(x + 1e-5) - log_probability(x - 1e-5)) / 2e-5
    assert drift == pytest.approx((kicked - drift) ** 2 / 2 * slope, rel=1e-6)


@pytest.mark.slow
def test_the_volumes_fluctuations_give_the_compressibility(tmp_path, monkeypatch):
    monkeypatch.setattr("kspy.output.recorder.Recorder.append", lambda self, frame: None)
    static, kelvin = least_enthalpy(fcc, 5, (3.2, 3.9)), 100
    volume = static.get_volume()
    below, above = (least_enthalpy(fcc, gpa, (3.2, 3.9)).get_volume() for gpa in (4.9, 5.1))
    compressibility = (below - above) / (0.2 * units.GPa * volume)
    case = npt(tmp_path, static, steps=25_000, temperature=kelvin, barostat_time=50)
    assert case.run("--quiet") == 0
    volumes = series(case, "volume_angstrom3")[200:]
    found = volumes.var() / (volumes.mean() * units.kB * kelvin)
    pressure = series(case, "pressure_gpa")[200:].mean()
    conserved = series(case, "conserved_energy_hartree") * units.Hartree / (units.kB * kelvin)
    print(f"{found / compressibility=} {pressure=} {np.ptp(conserved)=} kT")
    assert found == pytest.approx(compressibility, rel=0.1)
    assert pressure == pytest.approx(5, abs=0.03)
    assert series(case, "temperature_k").mean() == pytest.approx(kelvin, rel=0.06)
    assert np.ptp(conserved) < 1  # over 50 ps
