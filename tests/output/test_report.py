import base64
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from running import Case, pairs  # noqa: F401

from kspy.cli import main
from kspy.errors import InputError
from kspy.output.frame import Frame
from kspy.output.recorder import Recorder
from kspy.output.report import write_report
from kspy.output.report.distribution import radial_distribution
from kspy.output.trajectory import Trajectory

EVERY_JOB = ["SCF convergence", "Where the time went"]


class Page(HTMLParser):
    """The report of a folder: its tags, its text, and its pictures by title."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", {}
        self.feed(write_report(folder).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        assert "href" not in attributes
        if "src" in attributes:
            kind, data = attributes["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures[attributes["alt"]] = ElementTree.fromstring(base64.b64decode(data))

    def handle_data(self, data):
        self.text += data


def edit(case, **keys):
    (case.folder / "results.json").write_text(json.dumps(case.results | keys))


@pytest.fixture
def single_point(tmp_path):
    case = Case(tmp_path)
    assert case.run() == 0
    return case


def test_the_command_reports_a_single_point(single_point):
    levels = {"levels_hartree": [[-0.5, 0.1], [-0.4, 0.2]], "homo_hartree": -0.4, "gap_ev": 13.606}
    edit(single_point, **levels)
    assert main(["report", str(single_point.folder)]) == 0
    page = Page(single_point.folder)
    assert list(page.pictures) == [*EVERY_JOB, "Density of states"]
    assert "Finished and converged" in page.text
    assert f"{single_point.results['free_energy_hartree']:.8f} hartree" in page.text
    assert "13.606 eV" in page.text


def test_a_relaxation(tmp_path):
    case = Case(tmp_path, task="relax", relax={"max_steps": 1, "fmax": 1e-4})
    assert case.run() == 3
    page = Page(case.folder)
    assert list(page.pictures) == ["Relaxation: energy", "Relaxation: force", *EVERY_JOB]
    assert "Not converged" in page.text


def test_dynamics_with_and_without_its_trajectory(tmp_path):
    case = Case(tmp_path, task="md", md={"steps": 4})
    assert case.run() == 0
    series = ["Dynamics: energy", "Dynamics: temperature", *EVERY_JOB]
    assert list(Page(case.folder).pictures) == [*series, "Radial distribution"]
    (case.folder / "trajectory.h5").unlink()
    page = Page(case.folder)
    assert list(page.pictures) == series
    assert "radial distribution is left out" in page.text


def test_a_job_that_has_only_begun(tmp_path, pairs):  # noqa: F811
    case, pages, compute = Case(tmp_path, task="md", md={"steps": 1}), [], pairs.compute

    def watched(*arguments, **options):
        pages.append(Page(case.folder))
        return compute(*arguments, **options)

    pairs.compute = watched
    assert case.run() == 0
    assert all("Running" in page.text for page in pages)
    assert "Dynamics: energy" not in pages[0].pictures


def test_users_text_stays_text(single_point):
    text = "<b>a & b</b> $x^$ </pre><script>"
    results = single_point.results
    texts = {"error": text, "warnings": [text], "solver": text, "timings": {"total": 1, text: 1}}
    edit(single_point, input=results["input"] | {"structure": text}, **texts)
    page = Page(single_point.folder.rename(single_point.folder.with_name("<i>Å")))
    assert not page.tags & {"b", "i", "script"}
    assert page.text.count(text) == 5
    assert "<i>Å" in page.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "has no results.json"),
        ('{"format_version": 1, "n_at', "not as kspy wrote it"),
        ("[]", "not as kspy wrote it"),
        ('{"format_version": 99}', "Upgrade kspy"),
    ],
)
def test_a_folder_without_usable_results_is_refused(tmp_path, content, cause):
    if content:
        (tmp_path / "results.json").write_text(content)
    with pytest.raises(InputError, match=cause):
        write_report(tmp_path)


def distribution(folder, atoms, frames):
    recorder = Recorder(folder / "trajectory.h5", atoms, {}, len(frames))
    cell, stress = (atoms.cell.array, np.eye(3)) if atoms.pbc.all() else (None, None)
    for step, positions in enumerate(frames):
        energies = {"energy": 0.0, "potential_energy": 0.0}
        recorder.append(Frame(step, step, positions, cell, 0 * positions, stress, None, energies))
    with Trajectory(folder / "trajectory.h5") as trajectory:
        return radial_distribution(trajectory)


def test_an_ideal_gas_has_no_structure(tmp_path):
    atoms = Atoms("H400O200", cell=[[2, 11, 0], [10, 0, 0], [1, -3, 12]], pbc=True)
    found = distribution(tmp_path, atoms, np.random.default_rng(0).uniform(-99, 99, (2, 600, 3)))
    assert list(found.curves) == ["H-H", "H-O", "O-O"]
    for curve in found.curves.values():
        assert np.average(curve, weights=found.radii**2) == pytest.approx(1, abs=0.03)


def test_rock_salt_has_six_nearest_neighbours(tmp_path):
    atoms = bulk("NaCl", "rocksalt", a=5.64)
    found = distribution(tmp_path, atoms, [atoms.positions])
    shell = 4 * np.pi * found.radii**2 * found.curves["Na-Cl"] / atoms.get_volume()
    assert np.trapezoid(shell, found.radii) == pytest.approx(6, rel=1e-3)
    assert found.radii[shell.argmax()] == pytest.approx(2.82, abs=0.03)


def test_a_molecule_counts_its_neighbours(tmp_path):
    atoms = Atoms("OH2", [(0, 0, 0), (0.97, 0, 0), (0, 0.97, 0)])
    found = distribution(tmp_path, atoms, [atoms.positions])
    counts = [np.trapezoid(found.curves[pair], found.radii) for pair in ("H-H", "H-O", "O-O")]
    assert counts == pytest.approx([1, 1, 0])
