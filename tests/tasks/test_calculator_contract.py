"""The calculator does what ASE's tools expect of a DFT calculator."""

import copy
import io
import pickle
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.calculator import PropertyNotPresent, kpts2kpts
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.dft.kpoints import BandPath, monkhorst_pack
from ase.io.jsonio import read_json
from ase.optimize import BFGS
from ase.spectrum.band_structure import calculate_band_structure
from running import Case

from kspy import KSPy
from kspy.errors import InputError

CHEAP = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA", "cutoff": 40, "atomic_grids": False}
UNPOLARISED = {**CHEAP, "multiplicity": 1}


def solved(atoms, **keywords):
    atoms.calc = KSPy(**{**UNPOLARISED, **keywords})
    atoms.get_potential_energy()
    return atoms.calc


def levels_of(calc):
    points, spins = range(len(calc.get_ibz_k_points())), range(calc.get_number_of_spins())
    return np.array([[calc.get_eigenvalues(k, spin) for k in points] for spin in spins])


def helium():
    return Atoms("He", cell=[2.5, 3, 3.5], pbc=True)


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """What the command finds for silicon."""
    keys = {"kpoints": [3, 3, 3], "properties": ["gap", "bands"]}
    bands = {"path": "LGX", "npoints": 9}
    case = Case(tmp_path_factory.mktemp("si"), bulk("Si"), bands=bands, **UNPOLARISED, **keys)
    assert case.run() == 0
    return case


@pytest.mark.parametrize(
    "kpts",
    [
        (2, 3, 4),
        (1, 1, 1),
        {"size": (2, 3, 4), "gamma": True},
        {"size": (2, 3, 1), "gamma": False},
        {"size": (2, 3, 1), "even": True},
        {"density": 1.1},
        {"density": 1.1, "even": False, "gamma": True},
        monkhorst_pack((3, 2, 1)),
        (monkhorst_pack((3, 2, 1)) + np.array([0.5 / 3, 0.25, 0])).round(6),
    ],
    ids=str,
)
def test_kpts_gives_ases_points(kpts):
    calc = solved(atoms := helium(), kpts=kpts)
    expected, points = kpts2kpts(kpts, atoms).kpts, calc.get_ibz_k_points()
    np.testing.assert_allclose(calc.get_bz_k_points(), expected, atol=1e-6)
    images = points[calc.get_bz_to_ibz_map()]  # each is the point itself or its opposite
    np.testing.assert_allclose(
        np.cos(2 * np.pi * images @ [1, 2, 5]), np.cos(2 * np.pi * expected @ [1, 2, 5]), atol=1e-4
    )
    shares = np.bincount(calc.get_bz_to_ibz_map()) / len(expected)
    np.testing.assert_allclose(calc.get_k_point_weights(), shares)


@pytest.mark.parametrize(
    ("kpts", "same"),
    [
        (1.1, {"density": 1.1}),
        (np.array([2, 1, 2]), (2, 1, 2)),
        ((2, 1, 1, "gamma"), {"size": (2, 1, 1), "gamma": True}),
    ],
)
def test_the_short_forms_of_kpts(kpts, same):
    points = solved(helium(), kpts=kpts).get_bz_k_points()
    np.testing.assert_allclose(points, kpts2kpts(same, helium()).kpts, atol=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kpts": (2, 2)}, "kpts: expected three"),
        ({"kpts": (2, 0, 2)}, "kpts: .*outside the limits"),
        ({"kpts": "fine"}, "kpts: expected"),
        ({"kpts": -1.0}, "kpts: .*outside the limits"),
        ({"kpts": {"sise": (2, 2, 2)}}, "kpts: .*did you mean size"),
        ({"kpts": {"size": (2, 2, 2), "density": 2}}, "kpts: give either"),
        ({"kpts": [[0, 0, 0], [0.1, 0, 0]]}, "kpts: .*no Monkhorst-Pack mesh"),
        ({"kpts": [[0, 0, 0, 1]]}, "kpts: .*no weight"),
        ({"kpts": (2, 2, 2), "kpoints": [2, 2, 2]}, "kpts: .*keep one"),
        ({"smearing": ("Methfessel-Paxton", 0.1, 2)}, "smearing: .*order 1"),
        ({"txt": 3}, "txt: "),
    ],
)
def test_a_bad_keyword_of_ases_is_refused_by_name(keywords, message):
    with pytest.raises(InputError, match=message):
        KSPy(**keywords)


def test_kpts_needs_a_periodic_direction():
    with pytest.raises(InputError, match=r"kpts: .*not periodic.*\(1, 1, 1\)"):
        solved(molecule("H2"), kpts=(2, 2, 2))


@pytest.mark.parametrize("keywords", [{"kpoints": {"spacing": 1.0}}, {"kpts": {"density": 1.0}}])
def test_a_reused_calculator_follows_its_density_of_kpoints(keywords, caplog):
    """The reciprocal vectors, 2 pi sqrt(3) / a, are 2 per Ang long at 5.44 Ang."""
    calc = KSPy(**UNPOLARISED, **keywords, mesh=[15] * 3)
    for constant, count in (5.4, 27), (5.5, 8):
        atoms = bulk("Si", a=constant)
        fresh = KSPy(**calc.todict()).get_potential_energy(atoms)
        assert calc.get_potential_energy(atoms) == pytest.approx(fresh, abs=1e-5)
        assert len(calc.get_bz_k_points()) == count
    assert "another k-mesh" in caplog.text


@pytest.mark.parametrize("solver", ["diag", "ucg"])
def test_ases_band_gap_is_the_commands(command, solver):
    calc = solved(bulk("Si"), kpts=(3, 3, 3), solver=solver)
    assert bandgap(calc)[0] == pytest.approx(command.results["gap_ev"], abs=1e-3)
    expected = np.array(command.results["kpoint_levels_hartree"]) * units.Hartree
    np.testing.assert_allclose(levels_of(calc), expected, atol=1e-3)
    np.testing.assert_allclose(calc.get_occupation_numbers(1), [2] * 4 + [0] * 4, atol=1e-6)
    assert (calc.get_number_of_bands(), calc.get_number_of_electrons()) == (8, 8)
    assert not calc.get_spin_polarized()


@pytest.mark.parametrize(("solver", "kelvin"), [("omm", 0), ("foe", 300), ("pexsi", 300)])
def test_solvers_that_find_no_levels_give_the_gap_too(solver, kelvin):
    keywords = {"kpoints": [1, 1, 1], "electronic_temperature": kelvin}
    gap, exact = (bandgap(solved(bulk("Si"), solver=s, **keywords))[0] for s in (solver, "diag"))
    assert gap == pytest.approx(exact, abs=1e-3) and gap > 1


@pytest.mark.parametrize(("kpts", "width"), [((3, 3, 3), 0.1), ((4, 4, 4), 0)])
def test_ases_density_of_states_holds_the_electrons(kpts, width):
    dos = DOS(solved(bulk("Si"), kpts=kpts), width=width, window=(-16, 0), npts=3001)
    assert np.trapezoid(dos.get_dos(), dos.get_energies()) == pytest.approx(8, rel=0.02)


def test_the_tetrahedra_get_each_corners_own_levels():
    calc = solved(bulk("Si"), kpts=(3, 2, 3))
    corners = DOS(calc, width=0).e_skn.reshape(1, 18, 8) + calc.get_fermi_level()
    calc.set(kpts=BandPath(calc.atoms.cell, monkhorst_pack((3, 2, 3))))
    np.testing.assert_allclose(corners, levels_of(calc), atol=1e-4)


def test_a_metals_fermi_level_and_ases_smearing(tmp_path):
    keys = {"smearing": "gaussian", "electronic_temperature": "0.3 eV", "kpoints": [3, 3, 3]}
    case = Case(tmp_path, bulk("Al"), **UNPOLARISED, **keys)
    assert case.run() == 0
    calc = solved(bulk("Al"), kpts=(3, 3, 3), smearing=("Gaussian", 0.3))
    expected = case.results["chemical_potential_hartree"] * units.Hartree
    assert calc.get_fermi_level() == pytest.approx(expected, abs=1e-4)
    counts = [calc.get_occupation_numbers(k).sum() for k in range(len(calc.get_ibz_k_points()))]
    assert counts @ calc.get_k_point_weights() == pytest.approx(3)


def test_ases_band_structures_are_the_commands(command):
    expected, atoms = read_json(command.folder / "bands.json"), bulk("Si")
    calc = solved(atoms, kpts=(3, 3, 3))
    energy, path = atoms.get_potential_energy(), atoms.cell.bandpath("LGX", npoints=9)
    found = [calculate_band_structure(atoms, path)]
    for kpts in path, {"path": "LGX", "npoints": 9}, path.kpts, path.todict():
        calc.set(kpts=kpts)
        found.append(calc.band_structure())
    found.append(solved(bulk("Si"), kpoints=[3, 3, 3], kpts=path).band_structure())
    found.append(pickle.loads(pickle.dumps(calc)).band_structure())
    for bands in found:
        np.testing.assert_allclose(bands.energies, expected.energies, atol=1e-3)
        assert bands.path.path == "LGX"
        assert bands.energies[..., 3].max() < bands.reference < bands.energies[..., 4].min()
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-6)


@pytest.mark.parametrize(("multiplicity", "down"), [(3, 0), ("free", 1)])
def test_each_spin_has_its_levels(multiplicity, down, caplog):
    calc = solved(molecule("H2"), multiplicity=multiplicity, basis="DZV-GTH")
    assert calc.get_spin_polarized() and calc.get_number_of_spins() == 2
    counts = [calc.get_occupation_numbers(spin=spin).sum() for spin in (0, 1)]
    assert counts == pytest.approx([2 - down, down])
    assert (levels_of(calc) < calc.get_fermi_level()).sum() == 2
    assert ("no one Fermi level" in caplog.text) == (multiplicity == 3)
    assert (levels_of(calc)[0] < calc.get_fermi_levels()[0]).sum() == 2 - down
    np.testing.assert_array_equal(calc.band_structure().energies, levels_of(calc))


def test_levels_need_a_calculation():
    calc = solved(helium(), kpts=(1, 1, 1))
    calc.set(xc="PBE")
    with pytest.raises(PropertyNotPresent, match="get_potential_energy"):
        calc.get_fermi_level()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda atoms: pickle.loads(pickle.dumps(atoms))])
def test_a_used_calculator_can_be_copied(clone, monkeypatch):
    calc = solved(atoms := bulk("Si"), kpts=(2, 1, 1), txt=io.StringIO())
    twin = clone(atoms)
    with monkeypatch.context() as patch:
        patch.delattr(KSPy, "_calculate")  # the copy has the results without an SCF
        assert twin.get_potential_energy() == atoms.get_potential_energy()
        np.testing.assert_array_equal(levels_of(twin.calc), levels_of(calc))
    for each in atoms, twin:
        each.positions[0] += 0.05
    assert twin.get_forces() == pytest.approx(atoms.get_forces(), abs=1e-4)


def test_paths_and_numpy_values_can_be_stored(tmp_path):
    potentials = Path(__file__).parents[2] / "pseudos/water.gth"
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.8]], cell=[3, 3, 3], pbc=True)
    keywords = {"pseudo": {"H": potentials}, "cutoff": np.float32(40), "kpts": np.ones(3, int)}
    keywords |= {"moments": {np.int64(1): np.float64(0)}, "atomic_grids": np.False_, "xc": "PBE"}
    solved(atoms, **keywords, directory=tmp_path, txt=Path("log"))
    BFGS(atoms, trajectory=tmp_path / "h2.traj", logfile=None).run(steps=1)
    stored = [ase.io.read(tmp_path / "h2.traj").calc.parameters]
    for name in "h2.db", "h2.json":
        ase.db.connect(tmp_path / name).write(atoms)
        stored.append(ase.db.connect(tmp_path / name).get(1).calculator_parameters)
    for parameters in stored:
        assert parameters["pseudo"] == {"H": str(potentials)}
        energy = KSPy(**parameters).get_potential_energy(atoms)
        assert energy == pytest.approx(atoms.get_potential_energy(), abs=1e-5)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"txt": "he.log"}, "he.log"),
        ({"txt": "he.log", "directory": Path("a/b")}, "a/b/he.log"),
        ({"label": "a/he"}, "a/he.txt"),
        ({"label": "he", "directory": "a"}, "a/he.txt"),
    ],
)
def test_the_log_goes_to_its_file(tmp_path, monkeypatch, capsys, keywords, name):
    monkeypatch.chdir(tmp_path)
    calc = solved(helium(), kpts=(1, 1, 1), **keywords)
    text = Path(name).read_text()
    assert f"{calc.results['energy']:.7f} eV" in text and "warning: The cutoff is low" in text
    assert "basis functions" in text and not capsys.readouterr().out


def test_the_log_is_printed_only_if_asked_for(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    calc = solved(atoms := helium(), kpts=(1, 1, 1))
    assert not capsys.readouterr().out and not list(tmp_path.iterdir())
    assert calc.set(txt="-") == {} and calc.results
    atoms.rattle()
    atoms.get_forces()
    assert "residual" in capsys.readouterr().out
