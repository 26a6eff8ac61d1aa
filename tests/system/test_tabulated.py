"""UPF, psp8 and orb files, against the analytic potentials and bases that they hold."""

import hashlib
import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tabulating
from ase.build import molecule
from ground_states import direction, engine_for, ground_state, moved, skewed, slope, strained
from running import Case
from tabulating import FORMATS, NLCC, folder_of, gth

from kspy.bases.making import made_species
from kspy.errors import InputError
from kspy.input.job import job_from_keywords, to_structure
from kspy.oncv.making import oncv_pseudopotential
from kspy.system.gaussians import radial_values
from kspy.system.library import load_pseudopotential, load_species
from kspy.system.radial import local_potential
from kspy.system.tabulated.local_fit import fit_local
from kspy.system.tabulated.numbers import fortran_numbers

BASIS = {"basis": "DZVP-MOLOPT-SR-GTH"}


@cache
def analytic():
    return ground_state(skewed(), **BASIS)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_tabulated_gth_potential_gives_the_analytic_ones_results(tmp_path, suffix):
    state = ground_state(skewed(), pseudo=folder_of(tmp_path, suffix, ["Si", "C"]), **BASIS)
    assert state.free_energy == pytest.approx(analytic().free_energy, abs=2e-7)
    np.testing.assert_allclose(state.forces, analytic().forces, atol=1e-6)
    np.testing.assert_allclose(state.stress, analytic().stress, atol=1e-7)


@pytest.mark.parametrize("symbol", ["H", "Li", "O", "Ga", "Fe", "Cs", "Ce"])
def test_the_fit_finds_a_gth_potentials_own_numbers(tmp_path, symbol):
    found = load_pseudopotential(symbol, Path(folder_of(tmp_path, "psp8", [symbol])))
    radii = np.linspace(0.01, 5, 80)
    assert found.charge == gth(symbol).charge and not found.further_local_terms
    assert found.electrons[1] == (*gth(symbol).electrons, 0)[1]
    np.testing.assert_allclose(
        *(local_potential(p, radii) for p in (found, gth(symbol))), atol=2e-5
    )


def test_a_potential_that_ends_in_a_polynomial_is_fitted_for_any_smooth_density():
    r = 0.01 * np.arange(601)
    x = r / 1.3  # a ball of charge, whose potential is exactly -Z / r outside
    inside = np.polyval(np.array([35, -180, 378, -420, 315]) / 128, x**2)
    values = -5 * np.where(x < 1, inside / 1.3, 1 / np.maximum(r, 1))
    terms = fit_local(r, values, 5)
    pseudo = type(gth("H"))(
        "", (5,), (2 * terms[0].exponent) ** -0.5, terms[0].coefficients, (), tuple(terms[1:])
    )
    errors = local_potential(pseudo, r[1:]) - values[1:]
    for exponent in 0.5, 2, 6:
        density = r[1:] ** 2 * np.exp(-exponent * r[1:] ** 2)
        assert abs(density @ errors / density.sum()) < 3e-5


def core(r):
    return 1.5 * np.exp(-5 * r**2) + 0.05 * np.exp(-1.5 * r**2)


@pytest.mark.parametrize(
    "keys",
    [
        {"cutoff": 120, "basis": "SZV-GTH"},
        pytest.param(
            {"basis": "TZDP", "multiplicity": 3, "electronic_temperature": 6000},
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_forces_and_stress_with_a_core_correction_match_differences(tmp_path, keys):
    atoms, pseudo = skewed(), folder_of(tmp_path, "upf", ["Si", "C"], core=core)
    engine = engine_for(atoms, pseudo=pseudo, precision="tight", **keys)
    structure, move, strain = to_structure(atoms), direction((2, 3)), direction((3, 3), 1)
    state = engine.compute(structure)
    by_move = slope(lambda x: engine.compute(moved(structure, x * move)).free_energy, 4e-3)
    by_strain = slope(lambda x: engine.compute(strained(structure, x * strain)).free_energy, 1e-3)
    assert -np.vdot(state.forces, move) == pytest.approx(by_move, abs=1e-6)
    volume = abs(np.linalg.det(structure.cell))
    assert np.vdot(state.stress, strain) == pytest.approx(by_strain / volume, abs=1e-7)


def test_a_gth_file_with_a_core_correction_gives_cp2ks_results(tmp_path):
    """CP2K 2023.1 gave these with `scripts/run_cp2k.py --tight` and `pseudo: GTH-NLCC-PBE`."""
    (tmp_path / "nlcc").write_text(NLCC)
    keys = {"basis": "SZV-GTH", "mesh": [40] * 3, "atomic_grids": False, "precision": "tight"}
    state = ground_state(skewed(), pseudo=tmp_path / "nlcc", **keys)
    assert state.free_energy == pytest.approx(-13.5011243, abs=1e-6)
    np.testing.assert_allclose(state.forces[0], [0.2607737, -0.1904720, 0.2061126], atol=2e-5)


def test_each_format_holds_the_same_core_density(tmp_path):
    radii = np.linspace(0.05, 2.5, 37)
    for suffix in FORMATS:
        folder_of(tmp_path, suffix, ["C"], core=core)
        found = load_pseudopotential("C", tmp_path / f"C.{suffix}").core_density(radii)[0]
        np.testing.assert_allclose(found, core(radii), atol=1e-7)


def test_atomic_grids_with_a_core_correction_match_a_fine_mesh(tmp_path):
    keys = {"pseudo": folder_of(tmp_path, "upf", ["Si", "C"], core=core), **BASIS}
    coarse = ground_state(skewed(), **keys)
    fine = ground_state(skewed(), cutoff=1000, atomic_grids=False, **keys)
    assert coarse.free_energy == pytest.approx(fine.free_energy, abs=1e-4)
    np.testing.assert_allclose(coarse.forces, fine.forces, atol=3e-4)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5D+00 2d-1,3.E0", [1.5, 0.2, 3]),
        ("1.0E-05-2.0E-05 0.25-100 4.0+101", [1e-5, -2e-5, 0.25e-100, 4e101]),
        ("3*0.5 -.25", [0.5, 0.5, 0.5, -0.25]),
    ],
)
def test_fortrans_spellings_are_read(text, expected):
    assert fortran_numbers(text, "it").tolist() == expected


def test_windows_line_ends_and_a_stray_ampersand_are_read(tmp_path):
    text = tabulating.upf("O", gth("O"), author="A & B <c>")
    (plain := tmp_path / "plain.upf").write_text(text)
    text = text.replace("<PP_INFO>", "<PP_INFO>\n&input zed=8 / <PP_R>").replace("E+", "D+")
    (odd := tmp_path / "odd.UPF").write_bytes(text.replace("\n", "\r\n").encode())
    found, expected = (load_pseudopotential("O", path) for path in (odd, plain))
    assert found.channels == expected.channels and found.local_terms == expected.local_terms


@pytest.mark.parametrize(
    ("suffix", "options", "message"),
    [
        ("upf", {"pseudo_type": "USPP"}, "an ultrasoft"),
        ("upf", {"is_ultrasoft": ".true."}, "an ultrasoft"),
        ("upf", {"is_paw": "T", "is_ultrasoft": "T"}, "a PAW"),
        ("upf", {"has_so": "T"}, "spin-orbit"),
        ("upf", {"element": "N"}, "for the element N, not for O"),
        ("upf", {"z_valence": 5.5}, "no whole number"),
        ("upf", {"z_valence": 8}, "does not end as that of 8"),
        ("1.upf", {"kind": "US"}, "an ultrasoft"),
        ("psp8", {"switch": 2}, "spin-orbit"),
    ],
)
def test_what_kspy_cannot_use_is_refused_by_what_it_is(tmp_path, suffix, options, message):
    with pytest.raises(InputError, match=message):
        load_pseudopotential("O", Path(folder_of(tmp_path, suffix, ["O"], **options)))


@pytest.mark.parametrize("suffix", [*FORMATS, "orb"])
def test_a_file_cut_anywhere_is_refused_as_truncated(tmp_path, suffix):
    path, species = tmp_path / f"O.{suffix}", load_species("O", "SZV-MOLOPT-SR-GTH", "GTH-PBE")
    if suffix == "orb":
        text, names = tabulating.orb("O", species.shells), (path, "GTH-PBE")
    else:
        text, names = FORMATS[suffix]("O", species.pseudo, core=core), ("SZV-MOLOPT-SR-GTH", path)
    for end in (*np.random.default_rng(0).integers(0, len(text) - 150, 25), 0, 30, 100, 200):
        path.write_text(text[:end])
        with pytest.raises(InputError, match="truncated"):
            load_species("O", *names)


def test_a_folder_must_hold_one_file_for_each_element(tmp_path):
    folder_of(tmp_path, "upf", ["Si"])
    with pytest.raises(InputError, match="no file for the element S,"):
        load_pseudopotential("S", tmp_path)
    (tmp_path / "si_other.psp8").touch()
    with pytest.raises(InputError, match="2 files for Si"):
        load_pseudopotential("Si", tmp_path)


def test_a_run_names_its_files_and_a_restart_refuses_a_changed_one(tmp_path, capsys):
    folder_of(tmp_path, "upf", ["Si", "C"])
    case = Case(tmp_path, skewed(), pseudo=".", basis="SZ", cutoff=80, task="md", md={"steps": 1})
    assert case.run() == 0
    assert re.search("Si and C was made for another functional, PBE", capsys.readouterr().err)
    path = tmp_path / "C.upf"
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    assert case.results["species"]["C"]["pseudo"] == {"name": "C.upf", "checksum": digest}
    assert case.run("--restart", "md.steps=2") == 0
    folder_of(tmp_path, "upf", ["C"], functional="PBE ")
    assert case.run("--restart", "md.steps=3") == 2
    assert "the pseudopotential of C changed" in capsys.readouterr().err


def test_a_table_gets_a_basis_of_its_own_by_default(tmp_path, caplog):
    pseudo = {"O": folder_of(tmp_path, "psp8", ["O"]), "H": "GTH-PBE"}
    job = job_from_keywords(molecule("H2O"), {"pseudo": pseudo})
    assert [job.model.species[s].basis_name[:4] for s in "OH"] == ["DZP", "DZVP"]
    assert json.dumps(job.record()) and "functional" not in caplog.text


@pytest.mark.parametrize("symbol", ["C", "Si", "Cu"])
def test_an_orb_file_gives_back_the_orbitals_that_it_announces(tmp_path, symbol):
    shells = made_species(symbol, "DZP", pseudo := oncv_pseudopotential(symbol), None).shells
    (tmp_path / f"{symbol}_6au.orb").write_text(tabulating.orb(symbol, shells, spare=1))
    found, r = load_species(symbol, tmp_path, pseudo).shells, 0.01 * np.arange(1500)
    assert [shell.l for shell in found] == [shell.l for shell in shells[:-1]]
    overlaps = (radial_values(found, r) * radial_values(shells[:-1], r)) @ (0.01 * r**2)
    np.testing.assert_allclose(overlaps, 1, atol=3e-3)
