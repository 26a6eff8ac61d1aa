"""How much memory the job may use: the machine's, or less under a container, queue or ulimit."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from kspy.parallel.world import Imagined, world

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """The bytes that the job may use on this node: the machine's, or its control group's limit."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in Path(group), *Path(group).parents:
                with suppress(OSError, ValueError):
                    path = _GROUP_ROOT / controllers / folder.relative_to("/") / name
                    limits.append(int(path.read_text()))
    return min(limits)


def available_memory() -> int:
    """The bytes that each rank may use in all. All ranks must ask together."""
    if isinstance(world(), Imagined):
        return sys.maxsize
    share = memory_limit() // world().ranks_on_node
    return min(world().allgather(min(share, _address_space_limit() or share)))


def free_memory() -> int:
    """The bytes that this rank may still take. Ranks may ask alone, and their answers differ."""
    used, ranks = psutil.Process().memory_info(), world().ranks_on_node
    free = min(psutil.virtual_memory().available // ranks, memory_limit() // ranks - used.rss)
    if limit := _address_space_limit():
        free = min(free, limit - used.vms)
    return max(free, 0)


def _address_space_limit() -> int | None:
    """The bytes that `ulimit -v` allows this process, if it is set."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return None
    limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
    return limit if limit > 0 else None
