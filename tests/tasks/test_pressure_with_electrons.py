"""Relaxation and dynamics under pressure, with the SCF."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from running import Case

NPT = {"ensemble": "npt", "steps": 4, "timestep": 1}


def gpa(atoms):
    return -atoms.get_stress(voigt=False) / units.GPa


def rattled(atoms):
    atoms.rattle(0.03, seed=1)
    return atoms


def waters():
    water = [(0, 0, 0), (0.96, 0.1, 0), (-0.25, 0.6, 0.7)]
    return rattled(Atoms("OH2", water, cell=[2.8, 4.5, 4.5], pbc=True).repeat((2, 1, 1)))


def test_a_new_mesh_gives_what_a_new_run_gives_and_survives_a_restart(tmp_path):
    keys = {"cutoff": 50, "pressure": 60, "task": "relax", "kpoints": [2, 2, 2]}
    keys["relax"] = {"cell": True, "max_stress": 1}
    case, fresh = Case(tmp_path / "a", bulk("Si"), **keys), Case(tmp_path / "b", **keys)
    assert case.run("relax.max_steps=0") == 3
    first_mesh = case.results["mesh"]
    assert case.run("--restart") == 0
    (case.folder / "checkpoint.npz").unlink()
    assert case.run("--restart") == 0
    assert fresh.run("task=energy", f"structure={case.folder / 'final.xyz'}") == 0
    assert first_mesh != case.results["mesh"] == fresh.results["mesh"]
    assert case.results["enthalpy_hartree"] == pytest.approx(
        fresh.results["enthalpy_hartree"], 1e-8
    )
    assert gpa(fresh.final) == pytest.approx(60 * np.eye(3), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "keys"),
    [
        (
            rattled(bulk("Al").repeat((2, 1, 1))),
            {"cutoff": 60, "kpoints": [2, 3, 3], "multiplicity": 3, "electronic_temperature": 3000},
        ),
        (waters(), {"basis": "DZVP-GTH", "adaptive_basis": {"radius": 3}}),
    ],
    ids=["spin and k-points", "adaptive basis"],
)
def test_npt_conserves_its_energy_and_restarts_on_its_path(tmp_path, atoms, keys):
    keys = {"task": "md", "md": NPT | {"timestep": 0.25, "barostat_time": 25}, **keys}
    whole, broken = (Case(tmp_path / name, atoms, **keys) for name in "ab")
    assert whole.run() == broken.run("md.steps=2") == broken.run("--restart") == 0
    broken.assert_follows(whole, 1e-8)
    md = whole.results["md"]
    assert np.ptp(md["conserved_energy_hartree"]) < 0.03 * np.ptp(md["enthalpy_hartree"])


@pytest.mark.slow
def test_silicon_carbide_at_10_gpa(tmp_path):
    keys = {"kpoints": [4, 4, 4], "pressure": "10 GPa"}
    start = rattled(bulk("SiC", "zincblende", a=4.5))
    relaxed = Case(tmp_path / "relax", start, task="relax", relax={"cell": True}, **keys)
    assert relaxed.run() == 0
    final = f"structure={relaxed.folder / 'final.xyz'}"
    fresh = Case(tmp_path / "fresh", **keys)
    # Two atoms' volume fluctuates by 2%, so it takes a quick barostat to find its mean to 0.5%.
    dynamics = NPT | {"steps": 300, "timestep": 2, "barostat_time": 40}
    hot = Case(tmp_path / "npt", task="md", md=dynamics, **keys)
    assert fresh.run(final) == hot.run(final) == 0
    md, volume = hot.results["md"], relaxed.final.get_volume()
    print(gpa(relaxed.final).trace() / 3, gpa(fresh.final).trace() / 3, volume)
    print(np.mean(md["volume_angstrom3"]), np.ptp(md["conserved_energy_hartree"]))
    for case in relaxed, fresh:
        assert gpa(case.final) == pytest.approx(10 * np.eye(3), abs=0.2)
    assert np.mean(md["volume_angstrom3"]) == pytest.approx(volume, rel=0.015)
    assert np.ptp(md["conserved_energy_hartree"]) < 0.05 * np.ptp(md["enthalpy_hartree"])
