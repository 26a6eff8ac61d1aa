"""Running the kspy command on a small input, and reading what it wrote."""

import json
import multiprocessing
import os
import re
import sys

import ase.io
import h5py
import numpy as np
import pytest
import yaml
from ase.build import bulk
from ground_states import stated
from pair_engine import PairEngine

from kspy.cli import main


@pytest.fixture(autouse=True)
def pairs(monkeypatch):
    """In a module that imports this, runs use the pair engine, or rather a subclass to change."""
    engine = type("Engine", (PairEngine,), {})
    monkeypatch.setattr("kspy.tasks.setup.Engine", engine)
    return engine


def crystal(rattle=0.05):
    """Four atoms in a skewed cell, near the minimum of the pair engine's potential."""
    atoms = bulk("Si", "fcc", a=3.7).repeat((2, 2, 1))
    atoms.rattle(rattle, seed=1)
    return atoms


class Case:
    """An input file, with its structure and its output folder."""

    def __init__(self, folder, atoms=None, **keys):
        folder.mkdir(exist_ok=True)
        self.input, self.folder = folder / "job.yaml", folder / "job.out"
        self.structure, self.log = folder / "start.xyz", folder / "log"
        ase.io.write(self.structure, crystal() if atoms is None else atoms)
        keys = stated({"structure": "start.xyz", "basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA", **keys})
        self.input.write_text(yaml.safe_dump(keys))

    def arguments(self, *options):
        """An option with "=" in it is a `--set`."""
        pairs = [["--set", option] if "=" in option else [option] for option in options]
        return ["run", str(self.input), *sum(pairs, [])]  # noqa: RUF017

    def run(self, *options):
        return main(self.arguments(*options))

    def start(self, *options, prepare=lambda: None):
        """Run in a fork, which needs no time for imports, and add what it prints to the log."""

        def child():
            with self.log.open("a") as sys.stdout, self.log.open("a") as sys.stderr:
                prepare()
                os._exit(self.run(*options))

        self.log.touch()
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
        return process

    @property
    def reported(self):
        """How many frames the log has told of."""
        steps = re.findall(r"^step +(\d+)/", self.log.read_text(), re.MULTILINE)
        return max(map(int, steps), default=-1) + 1

    @property
    def results(self):
        return json.loads((self.folder / "results.json").read_text())

    @property
    def final(self):
        return ase.io.read(self.folder / "final.xyz")

    @property
    def files(self):
        return {path.name: path.read_bytes() for path in self.folder.iterdir()}

    def read(self, element="position", part="value"):
        with h5py.File(self.folder / "trajectory.h5") as file:
            return file[f"particles/all/{element}/{part}"][:]

    def assert_follows(self, other, tolerance=1e-7):
        expected = other.read()
        np.testing.assert_array_equal(self.read(part="step"), np.arange(len(expected)))
        np.testing.assert_allclose(self.read(), expected, rtol=0, atol=tolerance)
        assert len(self.results[other.results["input"]["task"]]["step_seconds"]) == len(expected)
