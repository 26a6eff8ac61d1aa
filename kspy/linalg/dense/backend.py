"""What a library must do to stand behind `Matrix`.

PBLAS and ScaLAPACK take the arguments of BLAS and LAPACK in the same order, and differ only in how
a matrix is described. Operations are therefore written once, as calls to routines by name.
"""

from __future__ import annotations

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from kspy.linalg.dense.matrix import Matrix

#: Ascending eigenvalues, and a function that gives the eigenvectors of the lowest so many.
Eigensystem = tuple[np.ndarray, Callable[[int], "Matrix"]]


class Backend(ABC):
    @abstractmethod
    def owned(self, count: int, axis: int) -> np.ndarray:
        """Which of `count` rows (axis 0) or columns (axis 1) this rank holds, ascending."""

    @abstractmethod
    def routine(self, name: str) -> Callable[..., Any]:
        """The function that does the work of a BLAS or LAPACK routine such as dgemm."""

    @abstractmethod
    def describe(self, matrix: Matrix) -> list[Any]:
        """The arguments that stand for a matrix."""

    @abstractmethod
    def assign(self, target: Matrix, source: Matrix, transpose: bool) -> None:
        """Copy between matrices of one precision, wherever their elements lie."""

    @abstractmethod
    def eigensystem(self, matrix: Matrix) -> Eigensystem:
        """Diagonalise a symmetric matrix given by its lower triangle, which is destroyed."""

    def call(self, name: str, dtype: np.dtype, *arguments: Any) -> None:
        """Call a routine, named without its precision, passing everything by reference."""
        single = dtype == np.float32
        real = ctypes.c_float if single else ctypes.c_double
        flat: list[Any] = []
        for argument in arguments:
            if isinstance(argument, str | int | float):
                flat.append(argument)
            elif argument.dtype not in (dtype, np.int32):
                raise TypeError(f"{name} was given matrices of two precisions")
            else:
                flat += [argument] if isinstance(argument, np.ndarray) else self.describe(argument)
        # Fortran takes the length of each string after all other arguments.
        lengths = [ctypes.c_size_t(1) for argument in flat if isinstance(argument, str)]
        function = self.routine(("s" if single else "d") + name)
        function(*(_reference(argument, real) for argument in flat), *lengths)

    def checked(self, name: str, dtype: np.dtype, *arguments: Any) -> None:
        """Call a routine whose last argument is its status, and raise if it fails."""
        status = np.zeros(1, np.int32)
        self.call(name, dtype, *arguments, status)
        if status[0]:
            raise np.linalg.LinAlgError(f"{name} failed with status {status[0]}")

    def with_workspace(self, name: str, dtype: np.dtype, kinds: str, *arguments: Any) -> None:
        """Call a routine that ends in real ("r") and integer ("i") workspaces."""
        probes = [np.zeros(1, dtype if kind == "r" else np.int32) for kind in kinds]
        self.checked(name, dtype, *arguments, *(x for probe in probes for x in (probe, -1)))
        # A size is reported as a real number, and single precision may have rounded it down.
        spaces = [np.empty(int(1.001 * float(probe[0])) + 64, probe.dtype) for probe in probes]
        self.checked(name, dtype, *arguments, *(x for space in spaces for x in (space, len(space))))


def _reference(argument: Any, real: Any) -> Any:
    if isinstance(argument, str):
        return argument.encode()
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.byref(ctypes.c_int(argument) if isinstance(argument, int) else real(argument))
