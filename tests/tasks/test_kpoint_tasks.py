"""k-points in each task, in the properties and the report, and what is refused."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.io.jsonio import read_json
from running import Case

from kspy import KSPy
from kspy.cli import main
from kspy.input.job import job_from_keywords, load_job

REFERENCES = Path(__file__).parents[1] / "references"
KEYS = {"basis": "SZ", "cutoff": 60, "kpoints": [3, 2, 2]}


def silicon():
    atoms = bulk("Si")
    atoms.rattle(0.05, seed=1)
    return atoms


@pytest.mark.parametrize(
    "keys",
    [
        {"md": {"steps": 5, "timestep": 1}},
        {"md": {"steps": 5, "timestep": 1}, "solver": "ucg", "basis": "DZP", "kpoints": [3, 1, 1]},
        {"md": {"steps": 5, "timestep": 1, "propagation": "shadow"}},
    ],
    ids=["diag", "ucg", "shadow"],
)
def test_dynamics_conserves_its_energy_and_restarts(tmp_path, capsys, keys):
    whole, broken = (Case(tmp_path / n, silicon(), task="md", **KEYS | keys) for n in "ab")
    assert whole.run() == broken.run("md.steps=3") == 0
    assert broken.run("--restart", "kpoints.shift=true") == 2
    assert "kpoints was" in capsys.readouterr().err
    assert broken.run("--restart") == 0
    broken.assert_follows(whole)
    series = whole.results["md"]
    assert np.ptp(series["conserved_energy_hartree"]) < 0.02 * np.ptp(series["free_energy_hartree"])


def test_the_calculator_finds_no_stress_in_the_relaxed_cell(tmp_path):
    keys = {"basis": "SZ", "xc": "LDA", "mesh": [20] * 3, "kpoints": [3, 3, 3]}
    case = Case(tmp_path, silicon(), task="relax", relax={"cell": True, "fmax": 0.02}, **keys)
    assert case.run() == 0
    atoms = case.final
    atoms.calc = KSPy(**keys)
    assert np.abs(atoms.get_forces()).max() < 0.02
    assert np.abs(atoms.get_stress()).max() < 0.02 * len(atoms) / atoms.get_volume()


def test_the_bands_of_silicon_are_cp2ks(tmp_path):
    expected = json.loads((REFERENCES / "si-2.json").read_text())
    options = f"mesh={expected['mesh']}", "properties=[bands,gap,dos,pdos]"
    arguments = [word for option in options for word in ("--set", option)]
    assert main(["run", str(REFERENCES / "si-2.yaml"), "-o", str(tmp_path), *arguments]) == 0
    results, bands = (
        json.loads((tmp_path / "results.json").read_text()),
        read_json(tmp_path / "bands.json"),
    )
    theirs = np.array(expected["bands_ev"])[:, :12]
    for name, levels in zip("GXWKL", theirs - theirs[0, 3], strict=True):
        at = np.abs(bands.path.kpts - bands.path.special_points[name]).sum(axis=1).argmin()
        np.testing.assert_allclose(bands.energies[0, at, :12] - bands.reference, levels, atol=1e-3)
    assert results["n_kpoints"] == 36
    assert results["gap_ev"] == pytest.approx(theirs[1, 4] - theirs[0, 3], abs=1e-3)
    assert results["direct_gap_ev"] == pytest.approx(theirs[0, 4] - theirs[0, 3], abs=1e-3)
    assert results["gap_is_direct"] is results["bands"]["gap_is_direct"] is False
    assert 0.05 < results["gap_ev"] - results["bands"]["gap_ev"] < 0.2  # the minimum is short of X

    (energies, total), (_, *parts) = (np.loadtxt(tmp_path / f"{n}.dat").T for n in ("dos", "pdos"))
    assert "energy_ev Si_s Si_p Si_d" in (tmp_path / "pdos.dat").read_text()
    np.testing.assert_allclose(sum(parts), total, atol=1e-5)
    full = energies < results["homo_hartree"] * units.Hartree + results["gap_ev"] / 2
    s, p, d = (np.trapezoid(part[full], energies[full]) for part in parts)
    assert s + p + d == pytest.approx(8, abs=1e-3) and p > s > d > 0
    assert main(["report", str(tmp_path)]) == 0
    titles = re.findall(r"<h2>(.*?)</h2>", (tmp_path / "report.html").read_text())
    assert {"Band structure", "Density of states", "Projected density of states"} <= set(titles)


def test_a_mesh_has_the_levels_and_projections_of_its_supercell(tmp_path):
    atoms = Atoms("NH", [[0, 0, 0], [0.6, 0.5, 0.7]], cell=[2.6, 3.8, 4.0], pbc=True)
    keys = {"basis": "SZ", "properties": ["pdos", "mulliken"], "moments": {"N": 2}}
    small = Case(tmp_path / "small", atoms, kpoints=[3, 1, 1], mesh=[18, 24, 24], **keys)
    large = Case(tmp_path / "large", atoms, repeat=[3, 1, 1], mesh=[54, 24, 24], **keys)
    assert small.run() == large.run() == 0
    found, expected = small.results, large.results
    copies = np.rint(3 * np.array(found["kpoint_weights"])).astype(int)
    levels = np.repeat(found["kpoint_levels_hartree"], copies, axis=1).reshape(2, -1)
    np.testing.assert_allclose(np.sort(levels), expected["levels_hartree"], atol=1e-5)
    for key in "gap_ev", "spin_gaps_hartree":
        assert found[key] == pytest.approx(expected[key], abs=1e-3)
    assert found["mulliken_spins"] == pytest.approx(expected["mulliken_spins"][:2], abs=1e-5)
    ours, theirs = (np.loadtxt(case.folder / "pdos.dat")[:, 1:] for case in (small, large))
    np.testing.assert_allclose(3 * ours, theirs, atol=0.02)
    assert "N_s_up N_p_up H_s_up N_s_down" in (small.folder / "pdos.dat").read_text()


def test_a_metal_has_no_gap_and_its_bands_follow_the_users_path(tmp_path):
    bands = {"path": "GQ,XL", "special_points": {"Q": ["1/3", 0.1, 0]}, "npoints": 20}
    case = Case(tmp_path, bulk("Al"), **KEYS, properties=["bands", "gap"], bands=bands)
    assert case.run() == 0 and main(["report", str(case.folder)]) == 0
    results, found = case.results, read_json(case.folder / "bands.json")
    assert results["gap_ev"] == results["bands"]["gap_ev"] == 0
    assert results["gap_is_direct"] is None and results["n_electrons"] == 3
    assert found.path.path == "GQ,XL" and [1 / 3, 0.1, 0] in found.path.kpts.tolist()
    assert found.reference == pytest.approx(results["chemical_potential_hartree"] * units.Hartree)


def slab():
    atoms = fcc111("Al", (1, 1, 2), vacuum=5)
    atoms.info.clear()
    return atoms


@pytest.mark.parametrize(
    ("atoms", "keys", "message"),
    [
        (molecule("H2O"), {"kpoints": [2, 2, 2]}, "kpoints: a molecule has no lattice"),
        (molecule("H2O"), {"properties": ["bands"]}, "a molecule has no bands"),
        (slab(), {"kpoints": [4, 4, 2]}, r"not periodic along cell vector 3.*\[4, 4, 1\]"),
        (silicon(), {"kpoints": [4, 0, 4]}, "kpoints: .*outside the limits"),
        (silicon(), {"kpoints": [4, 2.5, 4]}, "kpoints: .*not a whole number"),
        (silicon(), {"kpoints": [4, 4]}, "kpoints: expected three whole numbers"),
        (silicon(), {"kpoints": {"spacing": 0}}, "kpoints: for spacing, .*outside the limits"),
        (silicon(), {"kpoints": {"spacing": 1e-300}}, "too large for any memory"),
        (silicon(), {"kpoints": {"shift": True}}, "either `mesh` or `spacing`"),
        (silicon(), {"kpoints": [9999, 9999, 9999]}, "kpoints: not enough memory"),
        (silicon(), {"kpoints": [2, 2, 1], "solver": "pexsi"}, r"pexsi.*`repeat: \[2, 2, 1\]`"),
        (silicon(), {"kpoints": [2, 2, 1], "solver": "foe"}, r"foe.*`repeat: \[2, 2, 1\]`"),
        (silicon(), {"kpoints": [2, 2, 1], "adaptive_basis": True}, "adaptive_basis.*`repeat"),
        (
            silicon(),
            {"kpoints": [2, 2, 1], "properties": ["matrices"]},
            "matrices works at the Gamma",
        ),
        (silicon(), {"properties": ["bands"], "bands": {"path": "GQ"}}, "point .?Q.? is not among"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, capsys, atoms, keys, message):
    assert Case(tmp_path, atoms, **keys).run() == 2
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize("spacing", [0.3, "0.3 1/Ang", "3/nm", "0.3 Å^-1"])
def test_a_spacing_counts_the_two_pi_and_leaves_open_directions_alone(spacing):
    mesh = job_from_keywords(slab(), {"kpoints": {"spacing": spacing, "shift": True}}).model.kpoints
    assert mesh.shape == (9, 9, 1)  # 4 pi / (sqrt(3) 2.86 Ang) = 2.53 / Ang
    assert mesh.shift == (True, True, False)


@pytest.mark.parametrize(
    "kpoints", [[2, 3, 4], {"mesh": [2, 3, 4], "shift": True}, {"spacing": 0.5}]
)
def test_the_recorded_input_gives_the_same_mesh(tmp_path, kpoints):
    case = Case(tmp_path, silicon(), kpoints=kpoints)
    job = load_job(case.input)
    case.input.write_text(json.dumps(job.record()))
    assert load_job(case.input).model.kpoints == job.model.kpoints


@pytest.mark.parametrize("atoms", [silicon(), bulk("Mg"), slab()], ids=["Si", "Mg", "slab"])
def test_the_warning_names_kpoints_that_end_it(tmp_path, capsys, atoms):
    case = Case(tmp_path, atoms)
    assert main(["check", str(case.input)]) == 0
    (mesh,) = re.findall(r"`kpoints: (.*?)`", capsys.readouterr().err)
    assert main(["check", str(case.input), "--set", f"kpoints={mesh}"]) == 0
    assert not capsys.readouterr().err
