"""The commands, their messages and their exit statuses, on the pair engine."""

import os
import pty
import re
import select
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from pair_engine import morse
from running import Case, crystal, pairs  # noqa: F401
from scipy import constants

from kspy.cli import main
from kspy.input.job import to_structure
from kspy.solvers.base import SolverError

HARTREE = constants.value("Hartree energy in eV")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "kspy", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in done.stdout for name in ("run", "check", "init", "report", "convert"))
    assert "argparse" in done.stderr and "numpy" not in done.stderr


def test_a_single_point_writes_every_promised_key(tmp_path, capsys):
    case = Case(tmp_path)
    assert case.run() == 0
    energy, forces, strain = morse(to_structure(ase.io.read(case.structure)))
    results = case.results
    assert (results["format_version"], results["status"]) == (1, "finished")
    assert results["program"].startswith("kspy ")
    assert results["input"]["scf"]["max_iterations"] == 200
    assert (results["converged"], results["scf_iterations"], results["solver"]) == (True, 2, "diag")
    assert [results[key] for key in ("n_atoms", "n_basis", "n_electrons")] == [4, 16, 16]
    assert results["mesh"] == [8, 8, 8]
    assert results["free_energy_hartree"] == energy != results["energy_hartree"]
    assert results["chemical_potential_hartree"] is results["dipole_debye"] is None
    assert results["forces_hartree_per_bohr"] == forces.tolist()
    assert {"total", "hamiltonian", "solver", "forces"} <= results["timings"].keys()
    assert not (case.folder / "trajectory.h5").exists()

    final = case.final
    assert final.get_potential_energy(force_consistent=True) == pytest.approx(energy * HARTREE)
    assert final.get_stress(voigt=False) * final.get_volume() == pytest.approx(strain * HARTREE)
    text = capsys.readouterr().out
    assert f"{energy:.9f} hartree" in text and f"{energy * HARTREE:.7f}"[:-3] in text
    assert "1.00e-02" in text and "1.00e-07" in text  # the residual of each SCF step

    documented = (Path(__file__).parents[2] / "docs" / "output.md").read_text()
    assert [key for key in results if f"`{key}`" not in documented] == []


def test_a_molecule_has_a_dipole_and_no_stress(tmp_path):
    case = Case(tmp_path, Atoms("Si2", [[0, 0, 0], [0, 0, 2.5]]))
    assert case.run() == 0
    assert case.results["dipole_debye"] == pytest.approx([0, 0, 2.541746])
    assert case.results["stress_hartree_per_bohr3"] is None
    assert not case.final.pbc.any()


def test_quiet_prints_nothing_and_o_names_the_folder(tmp_path, capsys):
    case = Case(tmp_path, task="md", md={"steps": 1})
    case.folder = tmp_path / "new" / "place"
    assert case.run("--quiet", "-o", str(case.folder)) == 0
    assert capsys.readouterr() == ("", "")
    assert case.results["converged"]


def test_an_unconverged_single_point_is_status_3_with_results(tmp_path, pairs, capsys):  # noqa: F811
    pairs.converges = staticmethod(lambda geometry, guess: False)
    case = Case(tmp_path)
    assert case.run() == 3
    assert "scf.max_iterations" in capsys.readouterr().err
    assert case.results["converged"] is False
    assert case.results["free_energy_hartree"] < 0
    del pairs.converges
    assert case.run("--restart", "scf.max_iterations=200") == 0
    assert (case.results["converged"], case.results["error"]) == (True, None)


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (SolverError("S is singular."), 3, "S is singular."),
        (MemoryError(), 2, "out of memory"),
        (ZeroDivisionError(), 1, "this is a bug"),
    ],
)
def test_a_failure_leaves_no_stale_success(tmp_path, pairs, capsys, error, status, words):  # noqa: F811
    def fail(geometry):
        raise error

    case = Case(tmp_path)
    case.run()
    pairs.mishap = staticmethod(fail)
    assert case.run() == status
    text = capsys.readouterr().err
    assert words in text and ("Traceback" in text) == (status == 1)
    results = case.results
    assert (results["status"], results["converged"]) == ("failed", False)
    assert results["free_energy_hartree"] is None


def test_bad_input_is_one_message_and_makes_no_folder(tmp_path, capsys):
    case = Case(tmp_path, cutof=100)
    assert case.run() == 2
    out, err = capsys.readouterr()
    assert not out and "job.yaml" in err and "cutoff" in err and "Traceback" not in err
    assert not case.folder.exists()


def test_a_file_in_the_way_of_the_folder_is_refused(tmp_path, capsys):
    case = Case(tmp_path)
    assert case.run("-o", str(case.structure)) == 2
    assert "output folder" in capsys.readouterr().err


def test_check_estimates_each_ranks_memory_for_a_job_that_this_machine_cannot_hold(
    tmp_path, capsys
):
    """Each of the 3 N^2 numbers of H, S and the vectors must lie on some rank."""
    case = Case(tmp_path, bulk("Si", cubic=True), repeat=[16] * 3, cutoff=40, solver="diag")
    assert main(["check", str(case.input)]) == 2
    sizes = {}
    for ranks in 64, 256:
        assert main(["check", str(case.input), "--ranks", str(ranks)]) == 0
        found = re.search(f"(\\S+) GB on each of {ranks} ranks", capsys.readouterr().out)
        sizes[ranks] = float(found[1])
        assert ranks * sizes[ranks] > 3 * 8e-9 * (4 * 8 * 16**3) ** 2
    assert sizes[256] < sizes[64] / 2


def test_check_prints_the_plan_and_writes_nothing(tmp_path, capsys):
    case = Case(tmp_path)
    assert main(["check", str(case.input), "--set", "mesh=[20,24,30]"]) == 0
    out, err = capsys.readouterr()
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert "electrons 16" in lines and "basis functions 16" in lines
    assert "20 x 24 x 30" in out and "solver" in out and "expected memory" in out
    assert "repeat" in err
    assert not case.folder.exists()
    assert main(["check", str(case.input), "--set", "multiplicity=2"]) == 2
    assert "job.yaml" in capsys.readouterr().err


def test_init_writes_an_input_that_works_from_its_own_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("my si.xyz", crystal())
    Path("inputs").mkdir()
    for options, written in (([], "my si.yaml"), (["-o", "inputs/a.yaml"], "inputs/a.yaml")):
        assert main(["init", "my si.xyz", *options]) == 0
        assert main(["check", written]) == 0
    Path("my si.yaml").write_text("edited")
    assert main(["init", "my si.xyz"]) == 2
    assert main(["init", "my si.xyz", "-o", "my si.xyz", "--force"]) == 2
    assert main(["init", "absent.xyz"]) == 2
    assert Path("my si.yaml").read_text() == "edited"


def test_convert_gives_ase_the_frames(tmp_path, capsys):
    case = Case(tmp_path, task="md", md={"steps": 4}, masses={"Si": 30})
    case.run()
    assert main(["convert", str(case.folder), "--every", "2"]) == 0
    frames = ase.io.read(case.folder / "trajectory.xyz", ":")
    assert [atoms.info["time_fs"] for atoms in frames] == [0, 1, 2]
    assert np.array([atoms.positions for atoms in frames]) == pytest.approx(
        case.read()[::2], abs=1e-7
    )
    last = frames[-1]
    assert last.cell.array == pytest.approx(crystal().cell.array)
    forces = np.array(case.results["forces_hartree_per_bohr"]) * 51.42207
    assert last.get_forces() == pytest.approx(forces, abs=1e-6)
    kinetic = case.results["md"]["kinetic_energy_hartree"][-1] * HARTREE
    assert last.get_kinetic_energy() == pytest.approx(kinetic)
    assert main(["convert", str(case.folder / "trajectory.h5")]) == 2
    assert main(["convert", str(tmp_path)]) == 2
    assert "already exists" in capsys.readouterr().err


def test_report_draws_a_run(tmp_path):
    case = Case(tmp_path, task="md", md={"steps": 2})
    case.run()
    assert main(["report", str(case.folder)]) == 0
    assert "<img" in (case.folder / "report.html").read_text()


def redirect_output(descriptor):
    sys.stdout = os.fdopen(descriptor, "w")


def test_a_terminal_gets_a_progress_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    case = Case(tmp_path, task="md", md={"steps": 2})
    screen, terminal = pty.openpty()
    process = case.start(prepare=lambda: redirect_output(terminal))
    text = b""
    while b"Results:" not in text and (process.is_alive() or select.select([screen], [], [], 0)[0]):
        if select.select([screen], [], [], 0.05)[0]:
            text += os.read(screen, 4096)
    process.join()
    os.close(screen), os.close(terminal)
    assert all(word in text.decode() for word in ("━", " K ", "drift", "left", "Results:"))


def test_a_closed_pipe_does_not_end_the_job(tmp_path):
    case = Case(tmp_path, task="md", md={"steps": 2})
    reader, writer = os.pipe()
    os.close(reader)
    process = case.start(prepare=lambda: redirect_output(writer))
    process.join()
    os.close(writer)
    assert (process.exitcode, case.results["status"]) == (0, "finished")
