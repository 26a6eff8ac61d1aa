"""The one pool of threads that runs kernels, and its truce with the BLAS pools."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from kspy.parallel.world import usable_cores, world

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def thread_count() -> int:
    """OMP_NUM_THREADS if it is set, otherwise this rank's share of the cores that it may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return max(1, len(usable_cores()) // world().ranks_on_my_cores)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="kspy")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController()


def share_cores() -> None:
    """Hold the BLAS pools to this rank's threads, when several ranks run."""
    if world().size > 1:
        ThreadpoolController().limit(limits=thread_count())


def map_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function that releases the GIL to each item, with BLAS held to one thread.

    Calls must not nest.
    """
    items = list(items)
    if thread_count() == 1 or len(items) < 2:
        return [function(item) for item in items]
    with _libraries().limit(limits=1, user_api="blas"):
        return list(_pool().map(function, items))


def split(count: int, parts: int | None = None) -> list[slice]:
    """Cut range(count) into near-equal, non-empty slices, by default one for each thread."""
    parts = max(1, min(count, parts or thread_count()))
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]
