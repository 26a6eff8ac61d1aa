"""Making ASE see the ranks that kspy runs on."""

from __future__ import annotations

import ase.parallel

from kspy.parallel.launch import may_have_peers
from kspy.parallel.roll_call import mpi_runs


def give_ase_the_ranks() -> None:
    """Under a launcher, make `ase.parallel.world` the job's ranks, unless the user has chosen one.

    At its first use, ASE's world becomes serial for good if mpi4py has not been imported. Every
    rank would then write the same files, and skip the displacements that another has locked.
    """
    lazy = ase.parallel.world
    if not (may_have_peers() and isinstance(lazy, ase.parallel.MPI) and mpi_runs()):
        return
    if lazy.comm is None or isinstance(lazy.comm, ase.parallel.DummyMPI):
        lazy.comm = ase.parallel.MPI4PY()  # type: ignore[abstract]
