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

#: Seconds of waiting after which the user is told what it is for.
_PATIENCE = 30.0


class RollCall:
    def __init__(self) -> None:
        #: A communicator of its own, so that the script's messages never meet these.
        self._ranks: Any = None
        self._gone: list[int] = []
        atexit.register(self._leave)

    def absent(self) -> list[int]:
        """Wait for the other ranks, and return those whose script has ended."""
        if may_have_peers() and _mpi_runs() and not self._gone:
            self._answer(present=True)
        return self._gone

    def _leave(self) -> None:
        if may_have_peers() and "mpi4py.MPI" in sys.modules and _mpi_runs() and not self._gone:
            self._answer(present=False)

    def _answer(self, *, present: bool) -> None:
        from mpi4py import MPI

        if self._ranks is None:
            ranks, request = MPI.COMM_WORLD.Idup()
            # If nothing was ever computed, the others may have no calculator to answer with.
            if not _finishes(request, _PATIENCE if present else _PATIENCE / 10):
                if not present:
                    return
                _wait_aloud(request)
            self._ranks = ranks
        own, answers = np.array([present], np.uint8), np.empty(self._ranks.size, np.uint8)
        request = self._ranks.Iallgather(own, answers)
        if not present:
            # After an exception the others may never come, and `python -m mpi4py` aborts next.
            _finishes(request, _PATIENCE / 3 if hasattr(sys, "last_value") else np.inf)
        elif not _finishes(request, _PATIENCE):
            _wait_aloud(request)
        self._gone = np.flatnonzero(answers == 0).tolist()


def _mpi_runs() -> bool:
    """Loads MPI. If that fails, `world` says why."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return False
    return MPI.Is_initialized() and not MPI.Is_finalized()


def _finishes(request: Any, seconds: float) -> bool:
    start = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - start) > seconds:
            return False
        time.sleep(min(waited / 10, 0.01))
    return True


def _wait_aloud(request: Any) -> None:
    log.warning(
        "This rank has waited %.0f s for the others. All ranks share each calculation, so all "
        "must ask for it, with the same atoms.",
        _PATIENCE,
    )
    _finishes(request, np.inf)


@cache
def roll_call() -> RollCall:
    """This process's. From the first call on, it answers when the script ends."""
    return RollCall()
