"""How kernels are compiled: once, cached on disk, free of the GIL, and announced."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from kspy.jit.cache import KernelCache
from kspy.jit.sources import source_digest

log = logging.getLogger(__name__)

# Reordering and fusing are allowed; assuming that there is no NaN is not, so that one shows.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

_njit: Any = numba.njit  # its stubs lack some of these options


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    return _cached(function)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so is spared reference counting."""
    return _cached(function, _nrt=False)


def variant(function: Callable[..., Any], *constants: object) -> Any:
    """A bare kernel that is a closure over these constants.

    Each gets a name of its own, or the symbols of two that were compiled apart could clash.
    """
    function.__qualname__ += "".join(f"_{constant}" for constant in constants)
    return bare_kernel(function)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    compiled = _njit(nogil=True, **_OPTIONS, **options)(function)
    if digest := source_digest(function.__module__):
        compiled._cache = KernelCache(function, digest)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it."""
    return _njit(**_OPTIONS | {"forceinline": True, "no_cpython_wrapper": True})(function)


class _Announcer(event.Listener):
    """Tells the user, once, why the first run is slow."""

    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced and event.data["dispatcher"].__module__.startswith("kspy"):
            self.announced = True
            log.info("Compiling kernels for this machine; later runs load them from the cache.")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
