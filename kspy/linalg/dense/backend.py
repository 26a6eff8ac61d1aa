"""What a library must do to stand behind `Matrix`.

PBLAS and ScaLAPACK take the arguments of BLAS and LAPACK in the same order, and differ only in how
a matrix is described. Operations are therefore written once, as calls to routines by name.
"""

from __future__ import annotations

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from kspy.linalg.dense.limits import LARGEST_INTEGER, padded_workspace

_ONE = ctypes.c_size_t(1)
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
#: The names that routines have for complex matrices.
_HERMITIAN = {
    "symm": "hemm",
    "symv": "hemv",
    "syrk": "herk",
    "syr2k": "her2k",
    "sytrd": "hetrd",
    "ormqr": "unmqr",
}


class Operand(Protocol):
    """What a backend reads of a `Matrix`."""

    #: This rank's share of the whole matrix, column-major, and the part of it that is in view.
    storage: np.ndarray
    local: np.ndarray
    #: The shape of the whole matrix; the first element and the shape of the view.
    whole: tuple[int, int]
    origin: tuple[int, int]
    shape: tuple[int, int]
    dtype: np.dtype


class Backend(ABC):
    """A dense library: LAPACK in one process, or ScaLAPACK over several."""

    @abstractmethod
    def owned(self, count: int, axis: int) -> np.ndarray:
        """Which of `count` rows (axis 0) or columns (axis 1) this rank holds, ascending."""

    @abstractmethod
    def routine(self, name: str) -> Callable[..., Any]:
        """The function that does the work of a BLAS or LAPACK routine such as dgemm."""

    @abstractmethod
    def describe(self, matrix: Operand) -> list[Any]:
        """The arguments that stand for a matrix."""

    @abstractmethod
    def assign(self, target: Operand, source: Operand, transpose: bool) -> None:
        """Copy between matrices of one precision, wherever their elements lie."""

    def call(self, name: str, dtype: np.dtype, *arguments: Any) -> None:
        """Call a routine by its name for real matrices, without the prefix: gemm for zgemm."""
        references, lengths, real = [], [], np.finfo(dtype).dtype
        if dtype.kind == "c":
            name = _HERMITIAN.get(name, name)
            arguments = tuple("C" if isinstance(a, str) and a == "T" else a for a in arguments)
        for argument in arguments:
            if isinstance(argument, (int, float, str)):
                references.append(_constant(argument, real == np.float32))
                # Fortran takes the length of each string after all other arguments.
                lengths += [_ONE] * isinstance(argument, str)
            elif isinstance(argument, np.ndarray) and argument.dtype in (dtype, real, np.int32):
                references.append(address(argument))
            elif argument.dtype != dtype:
                raise TypeError(f"{name} was given matrices of two precisions or kinds")
            else:
                references += self.describe(argument)
        self.routine(_PREFIXES[dtype.char] + name)(*references, *lengths)

    def checked(self, name: str, dtype: np.dtype, *arguments: Any) -> None:
        """Call a routine whose last argument is its status, and raise if it fails."""
        status = np.zeros(1, np.int32)
        self.call(name, dtype, *arguments, status)
        if status[0]:
            raise np.linalg.LinAlgError(f"{name} failed with status {status[0]}")

    def with_workspace(self, name: str, dtype: np.dtype, kinds: str, *arguments: Any) -> None:
        """Call a routine that ends in floating-point ("r") and integer ("i") workspaces."""
        probes = [np.zeros(1, dtype if kind == "r" else np.int32) for kind in kinds]
        self.checked(name, dtype, *arguments, *(x for probe in probes for x in (probe, -1)))
        if any(probe[0].real < 0 for probe in probes):
            raise OverflowError(f"the workspace of {name} overflows the library's 32-bit integers")
        order = max(argument for argument in arguments if isinstance(argument, int))
        spaces = [np.empty(padded_workspace(float(p[0].real), order), p.dtype) for p in probes]
        self.checked(name, dtype, *arguments, *(x for space in spaces for x in (space, len(space))))


def address(array: np.ndarray) -> ctypes.c_void_p:
    """A pointer to an array's first element."""
    return ctypes.c_void_p(array.ctypes.data)


def integers(*values: int) -> ctypes.Array[ctypes.c_int]:
    """One integer, or an array of them, as Fortran takes it."""
    return (ctypes.c_int * len(values))(*map(_countable, values))


def _countable(value: int) -> int:
    """The value, if it has 32 bits. ctypes would wrap a larger one without a word."""
    if abs(value) > LARGEST_INTEGER:
        raise OverflowError(f"{value} is too large for the 32-bit integers of BLAS and LAPACK")
    return value


def _constant(value: str | int | float, single: bool) -> Any:
    if isinstance(value, float):  # followed by a zero, so that it serves as a complex number too
        return ((ctypes.c_float if single else ctypes.c_double) * 2)(value)
    if isinstance(value, int):
        return ctypes.byref(ctypes.c_int(_countable(value)))
    return value.encode()
