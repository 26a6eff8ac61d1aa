"""Finding out whether all ranks of a user's script have come to the same calculation.

A rank that skips one would leave the others waiting for ever. So each rank answers a roll call
before every calculation, and once more when its script ends.
"""

from __future__ import annotations

import atexit
import logging
import sys
import time
from functools import cache
from typing import Any

import numpy as np

from kspy.parallel.launch import may_have_peers

log = logging.getLogger(__name__)

#: The seconds that a rank waits for the others before it warns the user.
_PATIENCE = 30.0


class RollCall:
    """A collective check, before each calculation, that no rank's script has ended."""

    def __init__(self, ranks: Any = None) -> None:
        """`ranks` is a communicator that nothing else uses; by default a copy of the job's."""
        self._ranks = ranks
        self._gone: list[int] = []
        _roll_calls().append(self)

    def absent(self) -> list[int]:
        """Wait for the other ranks, and return those whose script has ended."""
        if self._is_open():
            if self._ranks is None:
                self._ranks, request = sys.modules["mpi4py.MPI"].COMM_WORLD.Idup()
                _wait(request)
            _wait(self._answer(present=True))
            self._gone = np.flatnonzero(self._answers == 0).tolist()
        return self._gone

    def leave(self) -> Any:
        """Say that the script has ended. Returns the request to wait for, if there is one."""
        if "mpi4py.MPI" not in sys.modules or not self._is_open():
            return None
        if self._ranks is None:
            self._ranks, request = sys.modules["mpi4py.MPI"].COMM_WORLD.Idup()
            # If nothing was ever computed, the others may have no calculator to answer with.
            if not _finishes(request, _PATIENCE / 10):
                return None
        return self._answer(present=False)

    def _is_open(self) -> bool:
        return (self._ranks is not None or may_have_peers()) and mpi_runs() and not self._gone

    def _answer(self, *, present: bool) -> Any:
        self._own = np.array([present], np.uint8)
        self._answers = np.empty(self._ranks.size, np.uint8)
        return self._ranks.Iallgather(self._own, self._answers)


@cache
def _roll_calls() -> list[RollCall]:
    """All roll calls of this process. When the script ends it leaves each, and only then waits."""
    calls: list[RollCall] = []

    def leave() -> None:
        for request in [call.leave() for call in calls]:
            # After an exception the others may never come, and `python -m mpi4py` aborts next.
            if request is not None:
                _finishes(request, _PATIENCE / 3 if hasattr(sys, "last_value") else np.inf)

    atexit.register(leave)
    return calls


def mpi_runs() -> bool:
    """Whether MPI loads and is running. If it cannot be loaded, `world` says why."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return False
    return MPI.Is_initialized() and not MPI.Is_finalized()


def _finishes(request: Any, seconds: float) -> bool:
    """Whether an MPI request completes within so many seconds."""
    start = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - start) > seconds:
            return False
        time.sleep(min(waited / 10, 0.01))
    return True


def _wait(request: Any) -> None:
    if _finishes(request, _PATIENCE):
        return
    log.warning(
        "This rank has waited %.0f s for the others. All ranks share each calculation, so all "
        "must ask for it, with the same atoms.",
        _PATIENCE,
    )
    _finishes(request, np.inf)


@cache
def roll_call() -> RollCall:
    """The roll call of all the job's ranks. From the first call on, it answers at the exit."""
    return RollCall()
