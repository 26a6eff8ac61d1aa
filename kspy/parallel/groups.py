"""The ranks of a communicator that a user's script hands to a calculator."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any, NamedTuple

from kspy.errors import InputError
from kspy.parallel.roll_call import RollCall
from kspy.parallel.world import Communicator, MpiCommunicator


class Group(NamedTuple):
    """The ranks of one user's communicator: their own `Communicator`, and their roll call."""

    ranks: Communicator
    roll_call: RollCall


def group_of(comm: Any) -> Group:
    """The group of an mpi4py communicator. All its ranks must ask together.

    The group works on duplicates, so the script may free the communicator.
    """
    comm = getattr(comm, "comm", comm)  # ASE wraps its own
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Comm):
        raise InputError(f"comm: must be an mpi4py communicator, not {type(comm).__name__}.")
    if comm == mpi.COMM_NULL or comm.Is_inter():
        raise InputError("comm: this rank is not in it, or it has been freed or joins two groups.")
    if (group := comm.Get_attr(_key())) is None:
        group = Group(MpiCommunicator(comm.Dup()), RollCall(comm.Dup()))
        comm.Set_attr(_key(), group)
    return group


@cache
def _key() -> int:
    """The attribute key under which a communicator keeps its group, for all its calculators."""
    return sys.modules["mpi4py.MPI"].Comm.Create_keyval()
