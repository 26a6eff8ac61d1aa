"""The manual's inputs, commands and code run as written, on small stand-ins for the user's files.

The tutorial, the recipes and the pages on the code have tests of their own.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tabulating
import yaml
from ase.build import bulk, fcc111, molecule
from ase.data.s22 import create_s22_system
from launcher import ENVIRONMENT, mpiexec

from kspy.cli import main
from kspy.system.library import load_species

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = "basis-sets dynamics input kpoints large-systems magnets structures"
CRYSTALS = {"silicon": "Si", "iron": "Fe", "copper": "Cu"}
QUICK = "structure: hydrogen.xyz\nbasis: SZV-GTH\nxc: LDA\nelectronic_temperature: 0\n"
CP2K = """&FORCE_EVAL
&SUBSYS
&CELL
ABC 4 4 4
&END CELL
&COORD
O 0 0 0
H 0.96 0 0
H -0.24 0.93 0
&END COORD
&END SUBSYS
&END FORCE_EVAL
"""


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"))


INPUTS = {
    f"{Path(page).stem}-{number}": text
    for page in [*(f"docs/{name}.md" for name in PAGES.split()), "pseudos/README.md"]
    for number, text in enumerate(blocks(page, "yaml"), 1)
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with each file that an example names."""
    shutil.copytree(ROOT / "pseudos", tmp_path / "pseudos")
    (folder := tmp_path / "work").mkdir()
    monkeypatch.chdir(folder)
    water, oxide = molecule("H2O", cell=[3.6] * 3, pbc=True), bulk("NiO", "rocksalt", a=4.2)
    oxide = oxide.repeat((4, 2, 2))
    structures = {
        "water.xyz": water,
        "hydrogen.xyz": molecule("H2", cell=[3.6] * 3, pbc=True),
        "water-1024.xyz": water.repeat(2),
        "dimer.xyz": create_s22_system("Water_dimer"),
        "POSCAR": bulk("Si", a=5.45, cubic=True).repeat((2, 1, 1)),
        "silica.xyz": molecule("SiO"),
        "nio.xyz": oxide[oxide.numbers.argsort(kind="stable")[::-1]],
        "slab.xyz": fcc111("Al", (1, 1, 2), vacuum=6),
    }
    structures |= {f"{name}.cif": bulk(symbol) for name, symbol in CRYSTALS.items()}
    for name, atoms in structures.items():
        atoms.write(name)
    Path("water-1.restart").write_text(CP2K)
    (folder / "scripts").symlink_to(ROOT / "scripts")
    return folder


def shell(text):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", text], env=os.environ | ENVIRONMENT | {"PATH": path}, check=True)


@pytest.mark.parametrize("name", INPUTS)
def test_an_input_runs(folder, name):
    """Dynamics stops after three steps, and the two large magnets after two SCF steps."""
    keys, text = yaml.safe_load(INPUTS[name]), INPUTS[name]
    if "Si_gga" in text:
        Path("pseudodojo").mkdir()
        tabulating.folder_of(folder / "pseudodojo", "upf", ["Si", "O"])
        shells = load_species("Si", "DZVP-MOLOPT-SR-GTH", "GTH-PBE").shells
        Path("Si_gga_8au.orb").write_text(tabulating.orb("Si", shells))
        text += "structure: silica.xyz\n"
    elif "structure" not in keys:
        text += f"structure: {'silicon.cif' if 'bands' in keys else 'water.xyz'}\n"
    Path("job.yaml").write_text(text)
    cuts = ["task=md", "md.steps=3"] * ("md" in keys) + ["scf.max_iterations=2"] * (
        "moments" in keys
    )
    status = main(["run", "job.yaml", "--quiet", *(f"--set={cut}" for cut in cuts)])
    results = json.loads(Path("job.out/results.json").read_text())
    assert (status, results["converged"]) == ((3, False) if "moments" in keys else (0, True))
    assert results["free_energy_hartree"] < 0


def test_the_commands_of_dynamics_run(folder):
    Path("water.yaml").write_text(QUICK + "task: md\nmd: {steps: 10, ensemble: nvt}\n")
    for text in blocks("docs/dynamics.md", "sh"):
        shell(text)
    found = {}
    exec(*blocks("docs/output.md", "python"), found)
    assert len(found["positions"]) == len(found["universe"].trajectory) == 4001


def test_the_overrides_run(folder):
    (command,) = re.findall(r"(?m)^    (kspy run .*)", (ROOT / "docs/input.md").read_text("utf-8"))
    Path("in.yaml").write_text("structure: water.xyz\nsolver: pexsi\n")
    shell(command)
    assert json.loads(Path("in.out/results.json").read_text())["mesh"] == [48, 48, 48]


def test_the_commands_and_code_for_mpi_run(folder):
    """All but the installation, which .ci/run has, and the script for Slurm."""
    done = mpiexec(2, "-c", *blocks("docs/mpi.md", "python"))
    assert done.returncode == 0, done.stderr
    assert len(set(re.findall(r"-3\d\.\d+", done.stdout))) == 2  # in eV
    Path("input.yaml").write_text(QUICK)
    lines = "".join(blocks("docs/mpi.md", "sh")).splitlines()
    commands = [line for line in lines if "kspy " in line and not line.startswith("srun")]
    assert len(commands) >= 2
    for command in commands:
        shutil.rmtree("input.out", ignore_errors=True)
        shell(command)
