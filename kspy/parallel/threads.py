"""The one pool of threads that runs kernels, and how BLAS's pools are kept out of its way."""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from kspy.imports import import_alone
from kspy.parallel.world import usable_cores, world

_CACHED_POINTS = 40_000

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Caller(threading.local):
    #: Whether this thread is within `one_blas_thread`, and within a task of `map_threads`.
    holds_blas = is_working = False


_caller = _Caller()


@cache
def thread_count() -> int:
    """OMP_NUM_THREADS if it is set, otherwise this rank's share of the cores that it may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return max(1, len(usable_cores()) // world().ranks_on_my_cores)


def _own_cores() -> list[int]:
    """A core for each thread, if the threads are to fill all that the process may use.

    Unbound, two threads that wake together often start on one core, and most parallel steps are
    over before the scheduler parts them.
    """
    cores = sorted(usable_cores())
    fills = len(cores) == thread_count() > 1 and world().ranks_on_my_cores == 1
    return cores if fills and hasattr(os, "sched_setaffinity") else []


@cache
def _pool() -> ThreadPoolExecutor:
    cores = _own_cores()[1:]

    def bind() -> None:
        with suppress(IndexError, OSError):
            os.sched_setaffinity(0, {cores.pop()})

    return ThreadPoolExecutor(thread_count() - 1, "kspy", bind)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


@cache
def _libraries() -> ThreadpoolController:
    import_alone("scipy.linalg.cython_blas")  # SciPy's own BLAS must be loaded to be found
    return ThreadpoolController()


def share_cores() -> None:
    """Hold the BLAS pools to this rank's threads, and bind OpenBLAS's helpers like our own."""
    if world().size > 1:
        ThreadpoolController().limit(limits=thread_count())
    for library in _libraries().select(internal_api="openblas").lib_controllers:
        bind = getattr(library.dynlib, "openblas_setaffinity", None)
        if bind and library.num_threads == thread_count():
            for helper, core in enumerate(_own_cores()[1:]):  # the caller is the last thread
                mask = (1 << core).to_bytes(8 * (core // 64 + 1), "little")
                bind(helper, ctypes.c_size_t(len(mask)), mask)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, for a stretch of kernels and small products.

    BLAS's threads take long to wake, and then spin on the cores that the kernels need. It may nest,
    and may decorate a function.
    """
    if _caller.holds_blas or _caller.is_working or thread_count() == 1:
        yield
        return
    _caller.holds_blas = True
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _caller.holds_blas = False


def map_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function that releases the GIL to each item, with BLAS held to one thread.

    The caller works too, so short tasks need not wait for a thread to wake. If the function calls
    this in turn, that call stays on its own thread.
    """
    items = list(items)
    if thread_count() == 1 or len(items) < 2 or _caller.is_working:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))

    def work() -> None:
        _caller.is_working = True
        try:
            while (task := _next(waiting)) is not None:
                results[task[0]] = function(task[1])
        finally:
            _caller.is_working = False
            waiting.clear()  # after an error, so that the others stop too

    with one_blas_thread():
        helpers = [_pool().submit(work) for _ in range(min(thread_count(), len(items)) - 1)]
        try:
            work()
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
    for helper in started:
        helper.result()
    return results


def _next(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def split(count: int, parts: int | None = None) -> list[slice]:
    """Cut range(count) into near-equal, non-empty slices, by default one for each thread."""
    parts = max(1, min(count, parts or thread_count()))
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def split_in_cache(planes: int, points: int) -> list[slice]:
    """Cut the planes of an array of so many points into pieces that a core's cache can hold."""
    pieces = max(1, points // _CACHED_POINTS)
    return split(planes, pieces + -pieces % thread_count() * (pieces > 1)) if points else []
