"""Keeping the ranks of an MPI job in step when only some of them fail."""

from __future__ import annotations

import time
from collections.abc import Callable

from kspy.parallel.world import world

#: Seconds that a failing rank waits to hear that the others fail too.
_PATIENCE = 3.0
_FAILURE_TAG = 19065


def fail_together(status: int, report: Callable[[], None]) -> int:
    """End a job that has failed on this rank, and perhaps on others. The lowest of them reports.

    Ranks that have not failed are waiting in some collective call, and only an abort ends them.
    """
    ranks = world()
    if ranks.size == 1:
        report()
        return status
    from mpi4py import MPI

    others = [rank for rank in range(ranks.size) if rank != ranks.rank]
    sends = [MPI.COMM_WORLD.isend(None, rank, _FAILURE_TAG) for rank in others]
    failed = {ranks.rank}
    envelope = MPI.Status()
    start = time.monotonic()
    while len(failed) < ranks.size:
        # A higher rank steps in only if the lowest has not managed to abort.
        if time.monotonic() - start > _PATIENCE * (1 if min(failed) == ranks.rank else 3):
            report()
            ranks.abort(status)
        if MPI.COMM_WORLD.iprobe(tag=_FAILURE_TAG):
            MPI.COMM_WORLD.recv(tag=_FAILURE_TAG, status=envelope)
            failed.add(envelope.source)
        else:
            time.sleep(0.01)
    MPI.Request.waitall(sends)
    if ranks.rank == 0:
        report()
    return ranks.broadcast(status)
