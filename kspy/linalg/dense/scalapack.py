"""Dense algebra over all ranks, on block-cyclic matrices, by the cluster's PBLAS and ScaLAPACK."""

from __future__ import annotations

import ctypes
import ctypes.util
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kspy.errors import InputError
from kspy.linalg.dense.backend import Backend, Operand, address, integers
from kspy.linalg.dense.limits import BLOCK, process_grid
from kspy.linalg.dense.loading import load_together
from kspy.linalg.dense.pblas_width import PblasWidth
from kspy.parallel.threads import share_cores
from kspy.parallel.world import Communicator, world

_VARIABLE = "KSPY_SCALAPACK"
_ADVICE = (
    "Install ScaLAPACK for the MPI library that mpi4py uses (Debian with Open MPI: "
    f"libscalapack-openmpi2.2 and libopenblas0-openmp), or give its path in {_VARIABLE}."
)


class Libraries:
    """Shared libraries that hold ScaLAPACK and BLACS between them, as MKL's do."""

    def __init__(self, paths: list[str]) -> None:
        """Load the libraries, whatever their order. Raises OSError if one cannot be loaded."""
        self.paths = paths
        self.loaded = load_together(paths) if paths[1:] else [ctypes.CDLL(paths[0])]

    def __contains__(self, symbol: str) -> bool:
        return any(hasattr(library, symbol) for library in self.loaded)

    def __getitem__(self, symbol: str) -> Callable[..., Any]:
        """A function from the last library that has it."""
        for library in reversed(self.loaded):
            if hasattr(library, symbol):
                return getattr(library, symbol)
        raise InputError(f"{symbol} is not in {' or '.join(self.paths)}. {_ADVICE}")


class ScaLapack(Backend):
    """The backend of several ranks, which hold matrices block-cyclically on a BLACS grid."""

    def __init__(self, ranks: Communicator) -> None:
        self._pblas_width = PblasWidth()
        self._libraries = _load_on_all_ranks()
        share_cores()  # ScaLAPACK has brought another BLAS pool
        self._grid = process_grid(ranks.size)
        context, *place = (ctypes.c_int() for _ in range(5))
        self._libraries["Cblacs_get"](-1, 0, ctypes.byref(context))  # it starts BLACS
        context.value = self._libraries["Csys2blacs_handle"](ctypes.c_void_p(ranks.mpi.handle))
        self._libraries["Cblacs_gridinit"](ctypes.byref(context), b"Row", *self._grid)
        self._libraries["Cblacs_gridinfo"](context, *map(ctypes.byref, place))
        self._context, self._place = context.value, (place[2].value, place[3].value)

    def owned(self, count: int, axis: int) -> np.ndarray:
        return np.flatnonzero(np.arange(count) // BLOCK % self._grid[axis] == self._place[axis])

    def routine(self, name: str) -> Callable[..., Any]:
        return self._libraries[f"p{name}_"]

    def call(self, name: str, dtype: np.dtype, *arguments: Any) -> None:
        # The first number is the order of the problem, and the same on all ranks.
        size = next(argument for argument in arguments if isinstance(argument, int))
        self._pblas_width.suit(name, size)
        super().call(name, dtype, *arguments)

    def describe(self, matrix: Operand) -> list[Any]:
        stride = max(1, matrix.storage.shape[0])
        descriptor = integers(1, self._context, *matrix.whole, BLOCK, BLOCK, 0, 0, stride)
        top, left = matrix.origin
        return [address(matrix.storage), integers(top + 1), integers(left + 1), descriptor]

    def assign(self, target: Operand, source: Operand, transpose: bool) -> None:
        flag = "T" if transpose else "N"
        self.call("geadd", target.dtype, flag, *target.shape, 1.0, source, 0.0, target)


def _load_on_all_ranks() -> Libraries:
    """The first candidate that loads. If a rank finds none, all raise InputError."""
    library, faults = None, []
    for paths in _candidates():
        try:
            library = _load(paths)
            break
        except OSError as error:
            faults.append(str(error))
    # One machine may lack what the others have, and they must not wait for it.
    failure = None if library else "; ".join(faults) or "none was found"
    for fault in filter(None, world().allgather(failure)):
        raise InputError(f"Several ranks need ScaLAPACK, which cannot be used: {fault}. {_ADVICE}")
    assert library is not None
    return library


def _candidates() -> Iterator[list[str]]:
    """Lists of libraries, each of which should hold ScaLAPACK and BLACS."""
    if named := os.environ.get(_VARIABLE):
        yield [path for path in named.split(os.pathsep) if path] or [named]
        return
    from mpi4py import MPI

    flavour = "openmpi" if MPI.get_vendor()[0] == "Open MPI" else "mpich"
    for name in (f"scalapack-{flavour}", "scalapack"):
        if path := ctypes.util.find_library(name):
            yield [path]


def _load(paths: list[str]) -> Libraries:
    from mpi4py import MPI

    named, vendor = " with ".join(paths), MPI.get_vendor()[0]
    # MKL's libraries name no MPI and would load, but the first call would crash.
    for name in map(os.path.basename, paths):
        if name.startswith("libmkl_") and "_ilp64" in name:
            raise OSError(f"{name} has 64-bit integers, so name its lp64 twin")
        if name.startswith("libmkl_blacs_intelmpi") and vendor == "Open MPI":
            raise OSError(f"{name} is for MPICH and Intel MPI, so name libmkl_blacs_openmpi_lp64")
    if paths[1:]:  # they find MPI only among the global symbols, where mpi4py does not put it
        ctypes.CDLL(MPI.__file__, ctypes.RTLD_GLOBAL)
    try:
        libraries = Libraries(paths)
    except OSError as error:
        if "undefined symbol" not in str(error):
            raise
        raise OSError(f"{named} does not hold BLACS, BLAS or another part ({error})") from None
    for part, symbol in ("ScaLAPACK", "pdgemm_"), ("BLACS", "Cblacs_gridinit"):
        if symbol not in libraries:
            raise OSError(f"{named} does not hold {part}")
    # Each library resolves MPI_Init in the MPI that it was linked with. Calling into a second
    # MPI would crash without a word.
    entries = {
        ctypes.cast(linked.MPI_Init, ctypes.c_void_p).value
        for linked in (*libraries.loaded, ctypes.CDLL(MPI.__file__))
        if hasattr(linked, "MPI_Init")
    }
    if len(entries) > 1:
        raise OSError(f"{named} was built for another MPI than {vendor}")
    return libraries
