"""Loading shared libraries that need one another's symbols but do not say so, as MKL's."""

from __future__ import annotations

import ctypes
import os


def load_together(paths: list[str]) -> list[ctypes.CDLL]:
    """Load each library as soon as those before it supply its symbols. Raises OSError.

    Of libraries that need each other, one is loaded with its functions left to be bound later.
    """
    loaded: dict[str, ctypes.CDLL] = {}
    while waiting := [path for path in dict.fromkeys(paths) if path not in loaded]:
        faults = []
        for path in waiting:
            try:
                loaded[path] = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
            except OSError as error:
                faults.append(str(error))
        if len(faults) < len(waiting):
            continue
        lazy = next(filter(None, map(_bound_later, waiting)), None) if waiting[1:] else None
        if lazy is None:
            raise OSError("; ".join(faults))
        loaded[lazy._name] = lazy
    return [loaded[path] for path in paths]


def _bound_later(path: str) -> ctypes.CDLL | None:
    """A library loaded with RTLD_LAZY, which `ctypes.CDLL` overrides; None if that fails too."""
    dlopen = ctypes.CDLL(None).dlopen
    dlopen.restype = ctypes.c_void_p
    handle = dlopen(os.fsencode(path), os.RTLD_GLOBAL | os.RTLD_LAZY)
    return ctypes.CDLL(path, handle=handle) if handle else None
