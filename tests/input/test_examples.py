"""The examples, the starter input and the generated reference."""

import json
import re
import runpy
from pathlib import Path

import pytest

from kspy.cli import main
from kspy.input.job import load_job, to_structure
from kspy.input.template import starter_input
from kspy.scf.planning import plan

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "inputs").glob("*.yaml"))
each_example = pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)


@each_example
def test_example_can_be_planned(path):
    job = load_job(path)
    assert plan(job.model, to_structure(job.atoms)).n_atoms == len(job.atoms)
    assert not [note for note in job.notes if "no effect" in note]
    assert path.read_text().startswith("# ")
    assert f"`{path.name}`" in (path.parent / "README.md").read_text()


def test_examples_cover_every_task_and_solver():
    used = [load_job(path).settings for path in EXAMPLES]
    assert {each.task for each in used} == {"energy", "relax", "md"}
    solvers = {"auto", "diag", "cs2cf", "omm", "ucg", "pexsi", "foe"}
    assert {each.solver.name for each in used} == solvers


@pytest.mark.slow
@each_example
def test_example_runs(path, tmp_path):
    assert main(["run", str(path), "-o", str(tmp_path), "--quiet"]) == 0
    assert json.loads((tmp_path / "results.json").read_text())["converged"]


@pytest.mark.parametrize("name", ["a.xyz", "a: #b.xyz", "null"])
def test_starter_input_is_the_default_job(load, tmp_path, name):
    (tmp_path / name).write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    text = starter_input(tmp_path / name, name)
    assert load(text).settings == load(f"structure: '{name}'").settings
    every_key = load(re.sub(r"(?m)^( *)# ", r"\1", text)).settings
    assert (every_key.cutoff, every_key.scf.history) == (400, 8)


@pytest.mark.parametrize("atom", ["N", "Ce"])
def test_starter_input_suits_its_atoms(load, tmp_path, atom):
    (tmp_path / "a.xyz").write_text(f"1\n\n{atom} 0 0 0\n")
    job = load(starter_input(tmp_path / "a.xyz"))
    assert plan(job.model, to_structure(job.atoms)).n_electrons == {"N": 5, "Ce": 12}[atom]


def test_reference_and_schema_are_current():
    for path, text in runpy.run_path(str(ROOT / "scripts/input_reference.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run scripts/input_reference.py"
