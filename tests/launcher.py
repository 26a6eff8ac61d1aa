"""Starting several ranks on this machine, over loopback and shared memory only."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",  # containers have no other user
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2])),
}


def missing(what):
    """Skip the test, or fail it where KSPY_REQUIRE_MPI=1 says that nothing may be missing."""
    if os.environ.get("KSPY_REQUIRE_MPI") == "1":
        pytest.fail(f"{what} is not installed, and KSPY_REQUIRE_MPI=1")
    pytest.skip(f"{what} is not installed")


def mpiexec(ranks, *arguments, timeout=300, **environment):
    """Run `python *arguments` on this many ranks."""
    if not (shutil.which("mpiexec") and find_spec("mpi4py")):
        missing("MPI (mpiexec and mpi4py)")
    return subprocess.run(
        ["mpiexec", "-n", str(ranks), sys.executable, *map(str, arguments)],
        env=os.environ | ENVIRONMENT | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
