"""The processes that share one job: MPI under a launcher, and otherwise this one alone."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, NoReturn, TypeVar

import numpy as np

from kspy.errors import InputError
from kspy.parallel.launch import SERIAL_ADVICE, launched, launched_on_node, may_have_peers

Item = TypeVar("Item")

_CHUNK = 1 << 17  # elements in one message of a sum, so that they stay in the cache
_LONGEST = 1 << 30  # bytes in any message
_FEW = 1 << 12  # elements for each rank, below which it does not pay to share out a sum


class Communicator:
    """The collective calls between ranks, as they are in a job of one process.

    Every rank must make the same calls in the same order.
    """

    rank = 0
    size = 1
    #: How many ranks run on this machine.
    ranks_on_node = 1
    #: How many of those may run on this rank's cores, itself included.
    ranks_on_my_cores = 1
    #: The mpi4py communicator behind it, if it has several ranks.
    mpi: Any = None

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Add a contiguous array over the ranks, in place; all end with the same bits."""
        return array

    def sum_parts(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Add every rank's parts[r] to that of rank r, in place, and return this rank's."""
        own = parts[self.rank]
        received = [own if r == self.rank else np.empty_like(own) for r in range(self.size)]
        self.exchange(parts, received)
        for part in received:
            if part is not own:
                own += part
        return own

    def total(self, number: float) -> float:
        """Add a number over the ranks."""
        return float(self.sum(np.array([number], dtype=float))[0])

    def broadcast(self, item: Item, root: int = 0) -> Item:
        """The root's item, which may be anything that pickles."""
        return item

    def allgather(self, item: Item) -> list[Item]:
        """Every rank's item, in order of rank."""
        return [item]

    def alltoall(self, items: Sequence[Item]) -> list[Item]:
        """Give items[r] to rank r, and return what each rank gives this one."""
        return list(items)

    def send_arrays(self, sent: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Give the flat array sent[r] to rank r, and return what each rank gives this one.

        All ranks' arrays must have one dtype, even empty ones. An empty one takes no message.
        """
        return list(sent)

    def exchange(self, sent: Sequence[np.ndarray], received: Sequence[np.ndarray]) -> None:
        """Copy sent[r] to rank r, and what rank r sends here into received[r]."""
        if received[self.rank] is not sent[self.rank]:
            received[self.rank][...] = sent[self.rank]

    def abort(self, status: int) -> NoReturn:
        """End every rank now. One rank may call this alone."""
        raise SystemExit(status)


class Imagined(Communicator):
    """A stand-in for `size` ranks on unknown machines, which serves only to plan a job."""

    def __init__(self, size: int) -> None:
        self.size = size


class MpiCommunicator(Communicator):
    """The ranks of an mpi4py communicator; by default all that the launcher started."""

    def __init__(self, ranks: Any = None) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self._mpi: Any = MPI
        self.mpi = MPI.COMM_WORLD if ranks is None else ranks
        self._ranks: Any = pkl5.Intracomm(self.mpi)  # sends arrays without pickling a copy
        self.rank, self.size = self._ranks.rank, self._ranks.size
        node = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = node.size
        mine = usable_cores()
        self.ranks_on_my_cores = sum(bool(mine & cores) for cores in node.allgather(mine))
        node.Free()
        if self.size < MPI.COMM_WORLD.size and (local := launched_on_node()) > self.ranks_on_node:
            # The other groups cannot be asked, so they are taken to be spread evenly.
            even = local * len(mine) // (os.cpu_count() or 1)
            self.ranks_on_node, self.ranks_on_my_cores = local, max(self.ranks_on_my_cores, even)

    def sum(self, array: np.ndarray) -> np.ndarray:
        if not array.flags.forc:
            raise ValueError("only a contiguous array can be summed in place")
        flat = array.ravel(order="K")
        # Allreduce may round differently on each rank, and the ranks' branches would part.
        if flat.size < _FEW * self.size:
            self._ranks.Reduce(*((flat, None) if self.rank else (self._mpi.IN_PLACE, flat)))
            self._ranks.Bcast(flat)
            return array
        for start in range(0, flat.size, _CHUNK * self.size):
            parts = np.array_split(flat[start : start + _CHUNK * self.size], self.size)
            self.exchange([self.sum_parts(parts)] * self.size, parts)
        return array

    def broadcast(self, item: Item, root: int = 0) -> Item:
        return self._ranks.bcast(item, root)

    def allgather(self, item: Item) -> list[Item]:
        return self._ranks.allgather(item)

    def alltoall(self, items: Sequence[Item]) -> list[Item]:
        received = list(items)
        for to, source in self._partners():
            received[source] = self._ranks.sendrecv(items[to], to, 0, None, source, 0)
        return received

    def send_arrays(self, sent: Sequence[np.ndarray]) -> list[np.ndarray]:
        shapes, dtype = np.empty((self.size, 2), np.int64), sent[0].dtype
        self._ranks.Alltoall(np.array([(len(own), own.itemsize) for own in sent], np.int64), shapes)
        if (shapes[:, 1] != dtype.itemsize).any():
            raise TypeError("the ranks have sent arrays of unlike types")
        received = [np.empty(length, dtype) for length in shapes[:, 0]]
        self.exchange(sent, received)
        return received

    def exchange(self, sent: Sequence[np.ndarray], received: Sequence[np.ndarray]) -> None:
        super().exchange(sent, received)
        for to, source in self._partners():
            if not (sent[to].size or received[source].size):
                continue
            target, outgoing = received[source], np.ascontiguousarray(sent[to]).reshape(-1)
            buffer = target if target.flags.c_contiguous else np.empty(target.shape, target.dtype)
            requests = [self._ranks.Irecv(part, source, 0) for part in _parts(buffer.reshape(-1))]
            requests += [self._ranks.Isend(part, to, 0) for part in _parts(outgoing)]
            self._mpi.Request.Waitall(requests)
            if buffer is not target:
                target[...] = buffer

    def _partners(self) -> Iterator[tuple[int, int]]:
        """In each round, the rank to send to and the one to receive from."""
        for shift in range(1, self.size):
            yield (self.rank + shift) % self.size, (self.rank - shift) % self.size

    def abort(self, status: int) -> NoReturn:
        self._ranks.Abort(status)
        raise SystemExit(status)


def _parts(flat: np.ndarray) -> list[np.ndarray]:
    """A flat array cut into messages whose sizes in bytes fit in 32 bits; none if it is empty."""
    flat = flat.view(np.uint8)
    return [flat[start : start + _LONGEST] for start in range(0, len(flat), _LONGEST)]


def usable_cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


#: The communicators that stand in for the job's, innermost last.
_stand_ins: list[Communicator] = []


def world() -> Communicator:
    """The communicator of the ranks that work together now: the job's, unless within `among`."""
    return _stand_ins[-1] if _stand_ins else _job()


@contextmanager
def among(ranks: Communicator) -> Iterator[None]:
    """Let these ranks work together. What is shared out within must be used only among them."""
    _stand_ins.append(ranks)
    try:
        yield
    finally:
        _stand_ins.pop()


def alone() -> AbstractContextManager[None]:
    """Let this rank work for itself."""
    own = Communicator()
    own.ranks_on_node, own.ranks_on_my_cores = world().ranks_on_node, world().ranks_on_my_cores
    return among(own)


@cache
def _job() -> Communicator:
    """The job's communicator. MPI is loaded only if a launcher started several processes."""
    if not may_have_peers():
        return Communicator()
    size = launched()[1]
    try:
        communicator = MpiCommunicator()
    except (ImportError, RuntimeError) as error:
        if size == 1 and os.environ["PMIX_RANK"] == "0":
            return Communicator()  # any other rank stops the job
        raise InputError(
            f"kspy was started as several processes, but MPI cannot be loaded ({error}). "
            "Install an MPI library (Debian: openmpi-bin) and then `pip install mpi4py`. "
            + SERIAL_ADVICE
        ) from None
    if communicator.size < size:
        raise InputError(
            f"The launcher started {size} processes, but MPI sees {communicator.size}: mpi4py "
            "uses another MPI library than the launcher. Use that library's mpiexec, give srun "
            "--mpi=pmix, or rebuild with `pip install --force-reinstall --no-binary mpi4py mpi4py`."
            f" {SERIAL_ADVICE}"
        )
    return communicator if communicator.size > 1 else Communicator()


def on_root(action: Callable[[], Item]) -> Item:
    """Act on rank 0 alone. Every rank gets the result, or the refusal or disk error."""
    result: Any = None
    error = None
    if world().rank == 0:
        try:
            result = action()
        except (InputError, OSError) as caught:
            error = caught
    result, error = world().broadcast((result, error))
    if error is not None:
        raise error
    return result
