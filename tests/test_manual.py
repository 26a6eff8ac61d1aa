"""The manual's links lead somewhere, and its tutorial and its code run as written."""

import functools
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import ase.io
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("[a-z]*/README.md")),
]


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, text in blocks("docs/tutorial.md"):
        if language == "yaml":
            (tmp_path / text.split()[1]).write_text(text)
        else:
            command = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}[language]
            subprocess.run(
                [*command, text], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True
            )
    assert (tmp_path / "nve.xyz").read_text().count("Lattice") == 21
    assert (4 * ase.io.read(tmp_path / "relaxed/final.xyz").get_volume()) ** (
        1 / 3
    ) == pytest.approx(5.40, abs=0.006)
    assert "Band structure" in (tmp_path / "bands/report.html").read_text()
    assert (tmp_path / "bands.png").exists()
    assert (tmp_path / "nve" / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/magnets.md"])
def test_the_calculators_example_runs(page):
    (code,) = (text for language, text in blocks(page) if language == "python")
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert float(re.search(r"(?m)^(-\d+\.\d+) \[", printed)[1]) < -200  # in eV


@pytest.mark.parametrize("example", ["class Contact", "class Purify"])
def test_the_architectures_examples_hold(example):
    (code,) = (text for _, text in blocks("docs/architecture.md") if example in text)
    exec(compile(code, example, "exec"), {})


def test_the_architectures_calls_are_in_the_files_that_it_names():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    calls = re.findall(r"\| `([\w.]+)` \| `([\w/]+)\.py` \|", page)
    assert len(calls) > 30
    for name, path in calls:
        module = importlib.import_module("kspy." + path.replace("/", "."))
        assert functools.reduce(getattr, name.split("."), module).__module__ == module.__name__


def test_ci_runs_the_readmes_commands_in_order():
    commands = [text.strip() for language, text in blocks("README.md") if language == "sh"]
    assert re.findall(r"(?m)^\((.*)\)$", (ROOT / ".ci/run").read_text()) == commands
