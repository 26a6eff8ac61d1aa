"""The tasks on the real engine."""

import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from running import Case
from scipy.optimize import minimize

from kspy.solvers.registry import solver_names


def silicon(folder, **keys):
    atoms = bulk("Si")
    atoms.rattle(0.05, seed=2)
    keys = {"cutoff": 60, "task": "md", "md": {"steps": 6, "timestep": 2}, **keys}
    return Case(folder, atoms, **keys)


def conserved(case):
    return np.array(case.results["md"]["conserved_energy_hartree"]) / case.results["n_atoms"]


@pytest.mark.parametrize(
    "solver",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "diag")) for name in solver_names()],
)
def test_a_restart_follows_the_unbroken_run(tmp_path, solver):
    whole, broken = (silicon(tmp_path / name, solver=solver) for name in ("whole", "broken"))
    assert whole.run("md.steps=10") == 0
    assert broken.run("md.steps=5") == broken.run("md.steps=10", "--restart") == 0
    broken.assert_follows(whole)
    steps = (np.array(job.results["md"]["scf_iterations"]) for job in (broken, whole))
    # foe makes its root of S anew, to the tolerance, which can tip a step that barely converges.
    assert np.abs(np.subtract(*steps)).sum() <= (solver == "foe")


def test_too_few_iterations_end_with_status_3_and_a_restart_finishes(tmp_path):
    case = silicon(tmp_path, task="energy")
    assert case.run("scf.max_iterations=2") == 3
    assert (case.results["converged"], case.results["scf_iterations"]) == (False, 2)
    assert case.run("--restart") == 0


def test_properties_can_be_added_to_a_finished_run(tmp_path):
    case = silicon(tmp_path)
    assert case.run("md.steps=1") == 0
    assert case.run("md.steps=1", "properties=[cube]", "--restart") == 0
    assert [(case.folder / name).exists() for name in case.results["property_files"]] == [True]


@pytest.mark.slow
def test_halving_the_step_quarters_the_fluctuation_across_a_cell_face(tmp_path):
    atoms = bulk("Si", cubic=True)
    atoms.translate([0.02, 0.02, 0.02])
    spreads = []
    for steps in (20, 40):
        md = {"steps": steps, "timestep": 50 / steps, "temperature": 600}
        case = Case(tmp_path / str(steps), atoms, cutoff=80, task="md", md=md)
        assert case.run() == 0
        assert case.read()[0].min() > 0 > case.read().min()
        spreads.append(conserved(case)[:: steps // 20].std())
    assert spreads[0] / spreads[1] == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_a_hot_metal_conserves_its_free_energy(tmp_path):
    md = {"steps": 40, "timestep": 1, "temperature": 2000}
    keys = {"cutoff": 80, "electronic_temperature": 8000, "task": "md", "md": md}
    case = Case(tmp_path, bulk("Al", cubic=True).repeat((2, 1, 1)), **keys)
    assert case.run() == 0
    with h5py.File(case.folder / "trajectory.h5") as file:
        energy, free = (
            file[f"observables/{name}/value"][:] for name in ("energy", "potential_energy")
        )
    entropy_term = (energy - free) / 27.2114 / 8
    assert conserved(case).std() < min(4.8e-6, 0.02 * entropy_term.std())


def relaxed(folder, atoms, **keys):
    case = Case(folder, atoms, task="relax", relax={"fmax": 0.01}, **keys)
    assert case.run() == 0
    assert np.linalg.norm(case.final.get_forces(), axis=1).max() < 0.01
    return case.final


@pytest.mark.slow
@pytest.mark.parametrize("solver", solver_names())
def test_every_solver_relaxes_silicon_back_to_its_lattice(tmp_path, solver):
    atoms = bulk("Si", cubic=True)
    atoms.rattle(0.05, seed=3)
    found = relaxed(tmp_path, atoms, cutoff=80, solver=solver)
    bonds = np.sort(found.get_all_distances(mic=True))[:, 1:5]
    assert bonds == pytest.approx(atoms.cell[0, 0] * 3**0.5 / 4, abs=0.005)


def water(bond, angle):
    x, z = bond * np.sin(np.radians(angle / 2)), bond * np.cos(np.radians(angle / 2))
    return Atoms("OH2", [[0, 0, 0], [x, 0, z], [-x, 0, z]])


@pytest.mark.slow
def test_water_relaxes_to_pyscfs_geometry(tmp_path):
    from pyscf import gto

    def energy(scaled):
        atoms = water(scaled[0], 100 * scaled[1])
        geometry = list(zip(atoms.symbols, atoms.positions, strict=True))
        mole = gto.M(atom=geometry, basis="gth-dzvp", pseudo="gth-pade", verbose=0)
        return mole.RKS(xc="LDA_XC_TETER93").run(conv_tol=1e-11).e_tot

    best = minimize(energy, [0.98, 1.03], jac="3-point", options={"gtol": 2e-5}).x
    atoms = water(1.05, 112)
    atoms.rattle(0.03, seed=1)
    found = relaxed(tmp_path, atoms, basis="DZVP-GTH", cutoff=500)
    assert found.get_distances(0, [1, 2]) == pytest.approx(best[0], abs=0.002)
    assert found.get_angle(1, 0, 2) == pytest.approx(100 * best[1], abs=0.2)


@pytest.mark.slow
def test_benzene_relaxes_to_a_flat_hexagon(tmp_path):
    atoms = molecule("C6H6")
    atoms.rattle(0.04, seed=1)
    found = relaxed(tmp_path, atoms)
    assert np.ptp([found.get_distance(i, (i + 1) % 6) for i in range(6)]) < 0.003
    assert np.linalg.svdvals(found.positions - found.positions.mean(axis=0))[-1] < 0.03


@pytest.mark.slow
def test_a_silicon_vacancy_relaxes(tmp_path):
    atoms = bulk("Si", cubic=True).repeat((2, 1, 1))[1:]
    atoms.rattle(0.02, seed=1)
    relaxed(tmp_path, atoms, cutoff=100)


@pytest.mark.slow
def test_a_relaxed_cell_has_the_least_energy(tmp_path):
    atoms = bulk("Si", cubic=True, a=5.4)
    case = Case(tmp_path, atoms, mesh=[36] * 3, task="relax", relax={"fmax": 0.002, "cell": True})
    assert case.run() == 0
    best, energies = case.final, []
    for scale in (0.995, 1, 1.005):
        atoms.set_cell(scale * best.cell, scale_atoms=True)
        single = Case(tmp_path / str(scale), atoms, mesh=[36] * 3)
        single.run()
        energies.append(single.results["free_energy_hartree"])
    curvature, slope, _ = np.polyfit([-0.005, 0, 0.005], energies, 2)
    assert curvature > 0 and abs(slope / (2 * curvature)) < 2e-4
