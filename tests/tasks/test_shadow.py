"""Shadow dynamics, against dynamics with converged forces."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from running import Case

from kspy import KSPy
from kspy.errors import InputError
from kspy.scf import shadow


def crystal(folder, **keys):
    atoms = molecule("CH3") if "multiplicity" in keys else bulk("SiC", "zincblende", a=4.36)
    atoms.rattle(0.03, seed=2)
    md = {"steps": 12, "timestep": 0.5, "propagation": "shadow"}
    return Case(folder, atoms, **{"cutoff": 100, "task": "md", "md": md, **keys})


def series(case, name):
    return np.array(case.results["md"][name])


def conserved(case):
    return series(case, "conserved_energy_hartree") / case.results["n_atoms"]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"solver": "ucg", "basis": "DZVP-MOLOPT-SR-GTH", "cutoff": None},
        pytest.param({"multiplicity": 2, "cutoff": None}, marks=pytest.mark.slow),
        pytest.param({"solver": "pexsi", "scf": {"tolerance": 1e-4}}, marks=pytest.mark.slow),
        *(pytest.param({"solver": name}, marks=pytest.mark.slow) for name in ("pexsi", "foe")),
        *(  # a minimal basis would leave no state outside their subspace
            pytest.param({"solver": name, "basis": "DZVP-MOLOPT-SR-GTH"}, marks=pytest.mark.slow)
            for name in ("cs2cf", "omm")
        ),
    ],
    ids=str,
)
def test_one_or_two_scf_steps_follow_the_converged_path(tmp_path, keys):
    quick, exact = (crystal(tmp_path / name, **keys) for name in ("quick", "exact"))
    assert quick.run() == exact.run("md.propagation=converged") == 0
    steps = series(quick, "scf_iterations")[2:].tolist()
    assert steps == sorted(steps) and steps[-1] <= 2 and not quick.results["solver_notes"]
    assert series(exact, "scf_iterations")[:5].min() > 1
    forces = exact.read("force")
    assert np.abs(quick.read("force") - forces).max() < 0.03 * np.abs(forces).max()
    assert np.ptp(conserved(quick)) < 2 * np.ptp(conserved(exact))


def test_a_second_scf_step_cuts_the_force_error(tmp_path, monkeypatch):
    exact, errors = crystal(tmp_path / "exact"), []
    assert exact.run("md.propagation=converged") == 0
    for steps, largest in (1, 1.0), (2, 0.0):
        monkeypatch.setattr(shadow, "_LARGEST_SINGLE", largest)
        case = crystal(tmp_path / str(steps))
        assert case.run() == 0
        assert series(case, "scf_iterations")[2:].tolist() == [steps] * 11
        errors.append(np.linalg.norm(case.read("force") - exact.read("force")))
    assert errors[1] < errors[0] / 2.5


@pytest.mark.parametrize(("stop", "largest"), [(1, 1.0), (2, 0.0), (4, 1.0), (9, 0.0)])
def test_a_restart_continues_on_the_same_path(tmp_path, monkeypatch, stop, largest):
    monkeypatch.setattr(shadow, "_LARGEST_SINGLE", largest)
    whole, broken = (crystal(tmp_path / name) for name in ("whole", "broken"))
    assert whole.run() == broken.run(f"md.steps={stop}") == broken.run("--restart") == 0
    broken.assert_follows(whole, 1e-9)
    assert broken.results["md"]["scf_iterations"] == whole.results["md"]["scf_iterations"]


def test_a_restart_cannot_change_the_propagation(tmp_path, capsys):
    case = crystal(tmp_path)
    assert case.run("md.steps=0") == 0
    assert case.run("md.propagation=converged", "--restart") == 2
    assert "md.propagation was" in capsys.readouterr().err


def test_an_unstable_spring_is_softened_after_a_full_scf(tmp_path, monkeypatch):
    monkeypatch.setattr(shadow, "_SOFT", 2.5)
    case = crystal(tmp_path)
    assert case.run("md.steps=50") == 0
    steps = series(case, "scf_iterations")
    assert steps[2:].max() > 2 and steps[-12:].max() <= 2
    assert "fell back on a full SCF" in case.results["solver_notes"][0]
    assert np.ptp(conserved(case)) < 1e-4


@pytest.mark.slow
def test_a_slowly_growing_swing_is_caught_while_it_is_harmless(tmp_path, monkeypatch):
    monkeypatch.setattr(shadow, "_SOFT", 1.1)
    atoms = bulk("GaAs", "zincblende", a=5.65, cubic=True)
    atoms.rattle(0.04, seed=1)
    md = {"steps": 16, "timestep": 1, "temperature": 300, "propagation": "shadow"}
    case = Case(tmp_path, atoms, basis="SZV-MOLOPT-SR-GTH", xc="LDA", cutoff=None, task="md", md=md)
    assert case.run() == 0
    assert series(case, "scf_iterations")[2:].max() > 2
    assert np.ptp(conserved(case)) < 2e-6  # unchecked, the swing costs 5e-5


def test_charge_that_sloshes_along_a_metal_does_not_heat_it(tmp_path):
    atoms = bulk("Al", cubic=True).repeat((4, 1, 1))
    atoms.rattle(0.05, seed=1)
    md = {"steps": 8, "timestep": 2, "temperature": 300, "propagation": "shadow"}
    keys = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA", "cutoff": 60, "electronic_temperature": 2000}
    case = Case(tmp_path, atoms, task="md", md=md, **keys)
    assert case.run() == 0
    assert np.ptp(conserved(case)) < 3e-5  # judged by the residual's norm alone, 7e-4


def test_steps_that_are_too_long_are_all_converged(tmp_path):
    case = crystal(tmp_path)
    assert case.run("md.timestep=8", "md.temperature=5000", "md.steps=4") == 0
    assert series(case, "scf_iterations").min() > 2
    assert case.results["scf"]["residual"][-1] < 1e-6


def test_properties_are_those_of_converged_electrons(tmp_path):
    case = crystal(tmp_path)
    assert case.run("md.steps=3", "properties=[gap]") == 0
    assert series(case, "scf_iterations")[-1] <= 2
    assert case.results["scf"]["residual"][-1] < 1e-6


def test_what_it_does_not_work_with_is_refused_by_name(tmp_path, capsys):
    assert crystal(tmp_path, adaptive_basis=True).run() == 2
    assert "shadow does not work with adaptive_basis" in capsys.readouterr().err
    with pytest.raises(InputError, match="always converges"):
        KSPy(md={"propagation": "shadow"})


def frequency(case):
    """Of the symmetric stretch, in cycles per step, from the times at which it changes sign."""
    positions = case.read()
    bonds = np.linalg.norm(positions[:, 1:] - positions[:, :1], axis=2).sum(axis=1)
    curve = np.diff(bonds, 2)  # which leaves little of the slower bend
    (before,) = np.nonzero(curve[:-1] * curve[1:] < 0)
    times = before + curve[before] / (curve[before] - curve[before + 1])
    return 0.5 / np.polyfit(np.arange(len(times)), times, 1)[0]


@pytest.mark.slow
def test_the_stretch_of_water_keeps_its_frequency(tmp_path):
    atoms, found = Atoms(molecule("H2O")), []
    atoms.positions[1:] += 0.03 * (atoms.positions[1:] - atoms.positions[0])
    for name in "converged", "shadow":
        md = {"steps": 200, "timestep": 0.5, "temperature": 0, "propagation": name}
        case = Case(tmp_path / name, atoms, basis="DZVP-MOLOPT-SR-GTH", task="md", md=md)
        assert case.run() == 0
        found.append(frequency(case))
    assert found[1] == pytest.approx(found[0], rel=0.004)


def test_a_failed_check_of_the_solver_counts_as_a_fallback(tmp_path, monkeypatch):
    verdicts = iter([True] * 5 + [False])
    monkeypatch.setattr("kspy.scf.loop.SpinChannels.confirm", lambda *_: next(verdicts, True))
    case = crystal(tmp_path)
    assert case.run() == 0
    assert series(case, "scf_iterations")[5] > 2
    assert "fell back on a full SCF" in case.results["solver_notes"][0]


@pytest.mark.slow
def test_the_density_of_silicon_does_not_swing_up(tmp_path, monkeypatch):
    norms, accepts = [], shadow.Shadow.accepts
    monkeypatch.setattr(shadow.Shadow, "accepts", lambda *a: norms.append(a[2]) or accepts(*a))
    atoms = bulk("Si").repeat(2)
    atoms.rattle(0.05, seed=1)
    md = {"steps": 300, "timestep": 1, "temperature": 300, "propagation": "shadow"}
    case = Case(tmp_path, atoms, basis="SZV-MOLOPT-SR-GTH", xc="LDA", cutoff=60, task="md", md=md)
    assert case.run() == 0
    assert np.mean(norms[-50:]) < np.mean(norms[:50])
