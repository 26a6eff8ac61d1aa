"""A second process that compiles the common kernels during a machine's first job.

Numba compiles one kernel at a time, when it is first called. `common_kernels.json` lists those that
nearly every job calls, in that order, with their arguments' types. The helper works through the
list from its end and leaves each kernel in the cache, where the job finds it. An entry that is out
of date only wastes the helper's time. `scripts/common_kernels.py` writes the list.
"""

from __future__ import annotations

import importlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numba import types
from numba.core import event

from kspy.parallel.threads import thread_count
from kspy.parallel.world import world

LIST = Path(__file__).with_name("common_kernels.json")


def described(kind: Any) -> Any:
    """A numba type in JSON's terms: a name, a list for a tuple, or a mapping for a named tuple."""
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    if not hasattr(kind, "types"):
        return str(kind)
    members = [described(member) for member in kind.types]
    return {full_name(kind.instance_class): members} if hasattr(kind, "fields") else members


def numba_type(description: Any) -> Any:
    """The numba type that `described` has put into JSON's terms."""
    if isinstance(description, dict):
        ((name, fields),) = description.items()
        return types.BaseTuple.from_types([numba_type(field) for field in fields], _named(name))
    if isinstance(description, list):
        return types.BaseTuple.from_types([numba_type(member) for member in description])
    name, *array = description.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(scalar, int(array[0]), array[1], len(array) > 2) if array else scalar


def full_name(thing: Any) -> str:
    """A function's or class's name with its module, as module:name."""
    return f"{thing.__module__}:{thing.__qualname__}"


def _named(name: str) -> Any:
    module, attribute = name.split(":")
    return getattr(importlib.import_module(module), attribute)


class _Starter(event.Listener):
    """Starts the helper when the job first has to compile a kernel of the list."""

    helper: subprocess.Popen[bytes] | None = None

    def on_start(self, event: Any) -> None:
        function = event.data["dispatcher"].py_func
        with suppress(OSError):
            if not self.helper and full_name(function) in dict(json.loads(LIST.read_text())):
                folders = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
                self.helper = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                with suppress(AttributeError):  # it may have been born on a thread's one core
                    os.sched_setaffinity(self.helper.pid, os.sched_getaffinity(os.getpid()))

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Compile the common kernels in a second process, if the job has a core to spare.

    That process starts with the first kernel of the list that is not cached, and ends with the
    block.
    """
    starter = _Starter()
    try:
        if thread_count() > 1 and world().size == 1:
            with event.install_listener("numba:compile", starter):
                yield
        else:
            yield
    finally:
        if starter.helper:
            starter.helper.kill()  # a kernel's file appears whole or not at all
            starter.helper.wait()


if __name__ == "__main__":
    for name, arguments in reversed(json.loads(LIST.read_text())):
        with suppress(Exception):
            _named(name).compile(tuple(map(numba_type, arguments)))
