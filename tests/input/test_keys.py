"""YAML, overrides and keywords to settings. Expected conversions are from scipy's CODATA table."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc111, molecule
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy.constants import value as codata

from kspy.errors import InputError
from kspy.input import limits, units
from kspy.input.job import job_from_keywords, load_job, to_structure
from kspy.input.settings import SECTIONS, Settings
from kspy.scf.planning import LONGEST_MESH

WATER = "atoms: |\n  O 0 0 0.119\n  H 0 0.763 -0.477\n  H 0 -0.763 -0.477\n"
CLEAN = WATER + "cell: [8, 8, 9]\ncutoff: 400 Ry\nxc: BLYP\nscf:\n  tolerance: 0.000001\ntask: md\n"
HARTREE, BOHR = codata("Hartree energy in eV"), codata("Bohr radius") * 1e10
PSEUDOS = Path(__file__).parents[2] / "pseudos"


def test_defaults(load):
    job = load(WATER)
    record = job.record()
    assert (record["basis"], record["pseudo"]) == ("DZP", "ONCV")
    assert (record["solver"], record["task"], record["scf"]["tolerance"]) == (
        "auto",
        "energy",
        1e-6,
    )
    assert (job.settings.md.timestep, job.settings.relax.fmax) == (0.5, 0.04)
    assert job.model.kT == pytest.approx(300 * codata("kelvin-hartree relationship"), rel=1e-6)
    structure = to_structure(job.atoms)
    assert structure.cell is None and not job.notes
    assert structure.positions[1, 1] == pytest.approx(0.763 / BOHR, rel=1e-8)
    assert load(WATER, "xc=lda", "basis=SZV-GTH").record()["pseudo"] == "GTH-PADE"
    with pytest.raises(ValidationError, match="frozen"):
        job.settings.charge = 1


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("# Ångström\n" + CLEAN).encode("latin-1"),
        ("# \u201cwater\u201d \u2013 from Word\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n\n"),
        CLEAN.replace(": ", ":\u00a0"),
        CLEAN.rstrip(),
        "---\n" + CLEAN + "...\n",
        CLEAN + "relax:\n  # fmax: 1\n",
        *(CLEAN.replace("0.000001", n) for n in ("1e-6", "1.0d-6", "1D-06", "'1.E-6'", "+.1e-5")),
        *(CLEAN.replace("400 Ry", q) for q in ("400Ry", "400", "0400", "200 Ha", "4d2ry\t# Ry")),
        CLEAN.replace("[8, 8, 9]", "[8 Å, 8\u212b, 9 Angstrom]"),
        CLEAN.replace("[8, 8, 9]", "[[8,0,0], [0,8,0], [0,0,9]]"),
        CLEAN.replace("[8, 8, 9]", "8 8 9"),
        CLEAN.upper().replace("ATOMS", "Atoms"),
    ],
)
def test_ordinary_spellings_give_the_same_job(load, text):
    job, clean = load(text), load(CLEAN)
    assert job.atoms == clean.atoms and job.model == clean.model
    assert (job.model.cutoff, job.model.tolerance, job.settings.task) == (200, 1e-6, "md")


@pytest.mark.parametrize(
    ("assignment", "key", "expected"),
    [
        ("cutoff=500 eV", "cutoff", 1000 / HARTREE),
        ("orbital_radius=3 Å", "orbital_radius", 3 / BOHR),
        ("orbital_radius=6", "orbital_radius", 6),
        ("electronic_temperature=25 meV", "electronic_temperature", 290.11295),
        ("relax.fmax=1e-3 Ha/bohr", "relax.fmax", 1e-3 * HARTREE / BOHR),
        ("relax.fmax=10meV / å", "relax.fmax", 0.01),
        ("md.timestep=20 a.u.", "md.timestep", 20e15 * codata("atomic unit of time")),
        ("md.thermostat_time=0.2ps", "md.thermostat_time", 200),
        ("md.steps=1e3", "md.steps", 1000),
    ],
)
def test_units(load, assignment, key, expected):
    held = load(WATER, assignment).settings
    for name in key.split("."):
        held = getattr(held, name)
    assert held == pytest.approx(expected, rel=1e-6)


def test_elements_are_not_booleans(load):
    job = load("atoms: N 0 0 0; Y 0 0 2\nbasis: {N: SZ, y: DZVP-MOLOPT-SR-GTH, No: DZ, NB: SZ}")
    assert list(job.settings.basis) == ["N", "Y", "No", "Nb"]
    assert job.model.species["N"].size == 4


@pytest.mark.parametrize(
    ("lines", "pattern"),
    [
        ("cutof: 400", "line 5: cutof: unknown key; did you mean cutoff"),
        ("md:\n  time_step: 1", "line 6: md.time_step: .*did you mean md.timestep"),
        ("md:\nsteps: 5", "line 6: steps: .*md.steps.*indentation"),
        ("md.steps: 5", "nest it"),
        ("kpts: [2, 2, 2]", "did you mean kpoints"),
        ("xc: PBE\nXC: LDA", "line 6: .*given twice.*line 5"),
        ("md: {steps: 1, steps: 2}", "md.steps.*twice"),
        ("md:\n\tsteps: 5", "line 6: .*tabs"),
        ("xc:\tPBE", "line 5: .*tabs"),
        ("cutoff: 400,5 Ry", "cutoff: .*decimal comma"),
        ("md: {timestep: 0,5 fs}", "md.timestep: .*decimal comma"),
        ("cell: [8,5, 8]", "cell: .*decimal comma"),
        ("cell: [5,43,5,43,5,43]", "cell: .*decimal comma"),
        ("cell: 8,5 8 8", "cell: .*decimal comma"),
        ("cutoff: 400 fs", "cutoff: 'fs' is a unit of time, not of energy; use Ry"),
        ("md: {temperature: 1 eV}", "unit of energy, not of temperature"),
        ("cutoff: 400 Rys", "not a known unit"),
        ("cutoff: 2*200", "not a known unit"),
        ("cutoff: .nan", "NaN"),
        ("cutoff: 1e999", "not a finite"),
        ("cell: [8, NaN, 8]", "NaN"),
        ("solver: {name: omm, tau: .nan}", "NaN"),
        ("cutoff: -1", "above 0"),
        ("charge: 0.5", "whole number"),
        ("cutoff:", "cutoff: the value is missing"),
        ("charge:", "charge: the value is missing"),
        ("cell: [8, 8, 0]", "cell: .*flat"),
        ("cell: [[8, 0, 0], [0, 8, 0], [4, 4, 0.001]]", "flat"),
        ("cell: [8, 8", "line 5: .*not closed.*truncated"),
        ("cutoff:400\nxc: PBE", "line 5: .*space after the colon"),
        ("xc: PBE\n---\nxc: LDA", "second document"),
        ("xc: P\x07BE", "line 5: .*control character"),
        ("task: relx", "did you mean relax"),
        ("scf: 1e-6", "scf: expected a map"),
        ("solver: pexi", "did you mean pexsi"),
        ("solver: {name: pexsi, pole: 3}", "solver: .*poles"),
        ("solver: {poles: 3}", "lacks `name`"),
        ("xc: B3LYP", "line 5: xc: (?!xc:).*hybrid"),
        ("xc: SCAN", "line 5: xc: .*meta-GGA"),
        ("basis: cc-pVDZ", "line 5: basis: .*all-electron"),
        ("basis: {O: SZ}", "basis: the map lacks the element H"),
        ("basis:\n  O: SZ\n  H: DZVP-MOLOPT-SR-GHT", "line 7: basis.H: .*DZVP-MOLOPT-SR-GTH"),
        ("basis: {Xx: SZ}", "not an element"),
        ("basis: mine.basis", "basis: .*mine.basis does not exist"),
        ("pseudo: mine.gth", "pseudo: .*mine.gth does not exist"),
        ("pseudo: GTH-NLCC-PBE", "line 5: pseudo: .*core correction"),
        ("basis: SZ\norbital_radius: 1", "line 6: orbital_radius: "),
        ("structure: water.xyz", "keep one"),
        ("repeat: [2, 1, 1]", "repeat: a molecule"),
        ("task: relax\nrelax: {cell: yes}", "relax.cell: a molecule"),
        ("fixed: [0]", "counted from 1"),
        ("fixed: [2-4]", "no atom 4"),
        ("fixed: Si", "no Si"),
        ("frame: 2", "no frame 2"),
        ("format_version: 2\nnew_key: 1", "format_version: .*upgrade"),
        ("xc: !!python/name:math.pi", "tag .* not allowed"),
        ("xc: &a [*a]", "alias"),
        ("xc: " + "[" * 5000, "nesting .* limit of 16"),
        ("a0: &a0 x\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(30)), "nesting"),
        (
            "a0: &a0 x\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(9)),
            "aliases expanded.*limit",
        ),
        ("#" * limits.INPUT_BYTES, "limit of 2 MiB"),
        ("cell: [8, 8, 8]\nrepeat: [1000, 1000, 1000]", "repeat: 3,000,000,000 atoms .* limit"),
        ("mesh: [1e6, 1, 1]", "mesh: .*limits"),
    ],
    ids=lambda each: each[:25],
)
def test_refusals(load, refused, lines, pattern):
    refused(pattern, load, WATER + lines)


def test_what_is_no_input(load, refused, tmp_path):
    refused("structure: missing", load, "")
    refused("key: value", load, "structure:water.xyz")
    refused("several atoms.*atoms: \\|", load, WATER.replace("|", ""))
    (tmp_path / "a.xyz").write_text("1\n\nH 0 0 0\n")
    with pytest.raises(InputError, match="kspy init"):
        load_job(tmp_path / "a.xyz")


def test_one_limit_for_the_mesh():
    assert limits.MESH_POINTS == LONGEST_MESH


def test_overrides(load, refused):
    text = WATER + "MD: {steps: 5, seed: 3}\nsolver: pexsi\ncutoff: 100\n"
    job = load(
        text, "md.steps=7", "mesh=[48,48,50]", "solver.poles=30", "basis.h=SZ", "cutoff=null"
    )
    assert (job.settings.md.steps, job.settings.md.seed) == (7, 3)
    assert (job.model.mesh, job.model.cutoff) == ((48, 48, 50), None)
    assert (job.model.solver, job.model.solver_options) == ("pexsi", {"poles": 30})
    assert [job.model.species[symbol].size for symbol in "HO"] == [1, 13]
    assert load(text, "solver.poles=30", "solver=diag").model.solver_options == {}
    refused("--set: md.step: .*md.steps", load, text, "md.step=1")
    refused("--set: cutoff: .*decimal comma", load, text, "cutoff=1,5")
    refused("KEY=VALUE", load, text, "cutoff")
    refused("--set 'mesh=.1'.*not closed", load, text, "mesh=[1")


def test_selections_count_from_one_and_follow_repeat(load):
    job = load(CLEAN, "fixed=[O, 3]", "masses={3: 3.0, 2-3: 2.5, h: 2, O: 18 u}", "repeat=[2,1,1]")
    assert job.atoms.get_masses().tolist() == [18, 2.5, 3] * 2
    assert job.atoms.constraints[0].index.tolist() == [0, 2, 3, 5]
    assert job.notes == ("Constraints hold 4 of 6 atoms (H2O2).",)


@pytest.mark.parametrize(
    ("assignment", "note"),
    [
        ("md.steps=5", "`md` has no effect"),
        ("orbital_radius=6 basis=SZV-GTH", "no basis is SZ"),
        ("masses.C=13", "mass of C"),
    ],
)
def test_idle_keys_are_noted(load, assignment, note):
    (found,) = load(WATER, *assignment.split()).notes
    assert note in found


def test_a_potential_of_another_functional_gets_a_warning(load, caplog):
    load(WATER, "pseudo=GTH-PADE")
    assert [record.levelname for record in caplog.records] == ["WARNING"]
    assert "another functional" in caplog.text


def test_the_record_gives_the_same_job_from_another_folder(load, tmp_path):
    frame = '2\nLattice="8 0 0 0 8 0 0 0 8"\nH 0 0 0\nO 0 0 {}\n'
    job = load(
        "structure: å.xyz\nrepeat: [2, 1, 1]\ncutoff: 3000.1 eV\nbasis: {O: own, default: SZ}\n"
        "orbital_radius: {H: 3 Ang}\nsolver: {name: omm, tau: 1e-7}\nfixed: [1, 1-2, O]\n"
        "masses: {1: 2.014}\nproperties: gap\nprecision: tight\nmd: {timestep: 20 au}\n",
        files={
            "å.xyz": frame.format(1) + frame.format(2),
            "own": (PSEUDOS / "water.basis").read_bytes(),
        },
    )
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (elsewhere / "again.yaml").write_text(json.dumps(job.record()))
    again = load_job(elsewhere / "again.yaml")
    assert again.record() == job.record() and again.atoms == job.atoms
    why = {
        name: getattr(job.model, name)
        for name in ("reasons", "sampling", "finds_spin", "unchecked")
    }
    assert replace(again.model, **why) == job.model
    assert job.record()["frame"] == 2


def test_keywords_are_the_same_keys(load):
    atoms = bulk("Si")
    job = job_from_keywords(
        atoms,
        {"xc": "lda", "cutoff": "100 Ha", "mesh": np.array([8, 8, 9]), "scf": {"mixing": 0.2}},
    )
    assert (job.model.cutoff, job.model.mesh, job.model.mixing) == (100, (8, 8, 9), 0.2)
    assert load(json.dumps(job.record())).atoms == atoms
    for keywords, pattern in [
        ({"cutof": 1}, "KSPy: cutof: .*cutoff"),
        ({"cutoff": float("nan")}, "NaN"),
        ({"charge": True}, "expected a number"),
        ({"xc": "PBE", "XC": "LDA"}, "twice"),
        ({"repeat": (2, 1, 1)}, "atoms.repeat"),
    ]:
        with pytest.raises(InputError, match=pattern):
            job_from_keywords(atoms, keywords)


def test_boundaries_of_a_calculators_atoms():
    boxed = molecule("H2O", vacuum=5)
    assert to_structure(job_from_keywords(boxed, {}).atoms).cell is None
    slab = fcc111("Al", (1, 1, 2), vacuum=5)
    job = job_from_keywords(slab, {})
    assert job.atoms.pbc.all() and not slab.pbc.all() and "10.0 Ang apart" in job.notes[0]
    assert job_from_keywords(molecule("O2"), {}).model.moments == (1, 1)
    for vacuum, pattern in [(None, "flat"), (1, "Add vacuum")]:
        with pytest.raises(InputError, match=pattern):
            job_from_keywords(fcc111("Al", (1, 1, 3), vacuum=vacuum), {})


@settings(derandomize=True, max_examples=100)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_written_quantities_are_read_back_exactly(amount):
    assert units.quantity(units.written(amount, "eV/Ang"), units.FORCE, "eV/Ang") == amount


KEYS = [*Settings.model_fields, *(f"{s}.{k}" for s in SECTIONS for k in SECTIONS[s].model_fields)]
WORDS = st.sampled_from(["", "1", "-2", "0.5", "H", "no", "1e400", "3 fs", "name", "/", "\0", "²"])
VALUES = st.recursive(
    WORDS | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
)


@settings(
    derandomize=True, max_examples=250, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_is_refused_or_survives_the_record(load, key, value):
    try:
        job = load(CLEAN, f"{key}={json.dumps(value)}")
    except InputError as error:
        assert str(error).isprintable()
    else:
        assert load(json.dumps(job.record())).record() == job.record()


def test_moments_go_by_selection_and_are_repeated(load):
    atoms = "atoms: |\n  Fe 0 0 0\n  Fe 0 0 2\n  O 0 2 0\n  Fe 2 0 0\ncell: [4, 4, 4]\n"
    job = load(atoms + "repeat: [2, 1, 1]\nmoments: {4: 1, 2-4: -2, Fe: 2.5}")
    assert job.model.moments == (2.5, -2, -2, 1) * 2
    assert job.record()["multiplicity"] == "free"
