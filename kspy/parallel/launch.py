"""How this process was started, as far as the environment tells without loading MPI."""

from __future__ import annotations

import os
import re

import psutil

SERIAL_ADVICE = "If this process is meant to run alone, set KSPY_SERIAL=1."

# How Open MPI, MPICH and Intel MPI, MVAPICH and srun tell a process its rank and the job's size.
# SLURM_NTASKS is not among them: a batch script sees it without having been launched.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANKS_ON_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",  # as in 4(x2),3
)
# The mpiexec of Open MPI, of MPICH and Intel MPI, and of MVAPICH each set one. srun sets none.
_MPIEXEC_MARKS = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")
_TERMINAL_MARKS = ("SLURM_PTY_PORT", "SLURM_PTY_WIN_COL", "SLURM_PTY_WIN_ROW")


def launched() -> tuple[int, int]:
    """This process's rank and the job's size, as the launcher gave them."""
    for names in () if _runs_alone() else _LAUNCHERS:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdigit() and size.isdigit():
            return int(rank), int(size)
    return 0, 1


def launched_on_node() -> int:
    """How many ranks the launcher started on this machine; 0 if it does not say."""
    for name in _RANKS_ON_NODE:
        if count := re.match(r"\d+", os.environ.get(name, "")):
            return int(count[0])
    return 0


def may_have_peers() -> bool:
    """Whether MPI must be loaded. A bare PMIx launcher gives the rank but not the size."""
    return launched()[1] > 1 or ("PMIX_RANK" in os.environ and not _runs_alone())


def _runs_alone() -> bool:
    """Whether a launcher's variables, if there are any, are not meant for this process."""
    forced = os.environ.get("KSPY_SERIAL", "").lower() not in ("", "0", "false", "no", "off")
    return forced or _in_slurm_shell()


def _in_slurm_shell() -> bool:
    """Whether this process was started by hand in the shell of `srun --pty bash`.

    That shell is task 0 of a step whose other tasks run nothing, and its children inherit the
    step's variables. So do the tasks of a further srun from that shell, but they have no terminal.
    """
    names = os.environ.keys()
    if names.isdisjoint(_TERMINAL_MARKS) or not names.isdisjoint(_MPIEXEC_MARKS):
        return False
    task = os.environ.get("SLURM_TASK_PID", "")
    if os.environ.get("SLURM_PROCID") != "0" or task == str(os.getpid()):
        return False
    if names.isdisjoint(("PMI_RANK", "PMIX_RANK")):
        return True  # there is no way to reach other ranks
    try:
        return psutil.Process(int(task)).terminal() is not None
    except (ValueError, psutil.Error):
        return True
