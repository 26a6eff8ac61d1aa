"""What kspy makes of a launcher's variables, and of the libraries that it is told to load."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
from launcher import mpiexec

from kspy.errors import InputError
from kspy.parallel import world
from kspy.parallel.launch import launched, may_have_peers

STEP = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
SHELL = STEP | {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": "1"}
PMI, PMIX = {"PMI_RANK": "0", "PMI_SIZE": "4"}, {"PMIX_RANK": "0"}


@pytest.mark.parametrize(
    ("variables", "terminal", "size"),
    [
        pytest.param(STEP, None, 4, id="srun"),
        pytest.param(SHELL, "pts", 1, id="shell"),
        pytest.param(SHELL | PMI, "pts", 1, id="shell with pmi2"),
        pytest.param(SHELL | PMIX, "pts", 1, id="shell with pmix"),
        pytest.param(SHELL | PMIX, None, 4, id="a script under srun from the shell"),
        pytest.param(SHELL | {"SLURM_PROCID": "2"}, None, 4, id="a later task from the shell"),
        pytest.param(SHELL | {"SLURM_TASK_PID": "self"}, "pts", 4, id="srun --pty kspy"),
        pytest.param(SHELL | PMI | {"MPI_LOCALNRANKS": "4"}, "pts", 4, id="MPICH in the shell"),
        pytest.param(STEP | PMIX | {"KSPY_SERIAL": "1"}, None, 1, id="forced"),
        pytest.param(STEP | {"KSPY_SERIAL": "0"}, None, 4, id="not forced"),
    ],
)
def test_the_size_of_the_job(monkeypatch, variables, terminal, size):
    monkeypatch.setattr(psutil, "Process", lambda pid: SimpleNamespace(terminal=lambda: terminal))
    own = {name: value.replace("self", str(os.getpid())) for name, value in variables.items()}
    monkeypatch.setattr(os, "environ", own)
    assert launched()[1] == size
    assert may_have_peers() == (size > 1)


def test_a_refusal_says_how_to_run_alone(monkeypatch):
    monkeypatch.setattr(os, "environ", STEP)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(InputError, match="KSPY_SERIAL=1"):
        world._job.__wrapped__()


@pytest.mark.parametrize(("variables", "size"), [(SHELL, "2"), ({"KSPY_SERIAL": "1"}, "1")])
def test_mpiexec_joins_its_ranks_unless_told_not_to(variables, size):
    code = "from kspy.parallel.world import world; print(world().size, end='')"
    assert mpiexec(2, "-c", code, **variables).stdout == 2 * size


@pytest.fixture(scope="module")
def split_library(tmp_path_factory):
    """Mock libraries that, like MKL's, use one another and MPI without being linked to them."""
    if not shutil.which("cc"):
        pytest.skip("no C compiler is installed")
    folder = tmp_path_factory.mktemp("libraries")
    sources = {
        "scalapack": "int Cblacs_gridinit(void); int pdgemm_(void) { return Cblacs_gridinit(); }",
        "blacs": "int Cblacs_gridinit(void) { return 7; }",
        "blas": "int dgemm_(void) { return 0; }",
        # Addresses in data must be bound at once.
        "eager_scalapack": "int Cblacs_gridinit(void); int (*grid)(void) = Cblacs_gridinit;"
        "int pdgemm_(void) { return grid(); }",
        "eager_blacs": "int MPI_Init(), core(void); void *needed[] = {MPI_Init, core};"
        "int Cblacs_gridinit(void) { return core(); }",
        "core": "int layer(void); int three(void) { return 3; } int core(void) { return layer(); }",
        "layer": "int three(void); int layer(void) { return 4 + three(); }",
    }
    for name, source in sources.items():
        command = ["cc", "-shared", "-fPIC", "-Wl,-z,lazy", "-xc", "-", "-o", folder / name]
        subprocess.run(command, input=source, text=True, check=True)
    return folder


@pytest.mark.parametrize(
    ("names", "printed"),
    [
        (["blacs", "scalapack"], "7 7"),
        (["scalapack", "blacs", "blas"], "7 7"),
        (["scalapack", "blas"], "does not hold BLACS"),
        (["eager_scalapack", "eager_blacs", "layer", "core"], "7 7"),
        (["blas", "eager_scalapack"], "undefined symbol: Cblacs_gridinit"),
        (["scalapack", "libmkl_scalapack_ilp64.so"], "has 64-bit integers"),
    ],
)
def test_symbols_are_found_in_any_of_the_named_libraries(split_library, names, printed):
    code = (
        "import sys; from kspy.linalg.dense.scalapack import _load\n"
        "found = _load(sys.argv[1:]); print(found['pdgemm_'](), found['Cblacs_gridinit']())"
    )
    done = mpiexec(1, "-c", code, *(split_library / name for name in names))
    assert printed in done.stdout + done.stderr
