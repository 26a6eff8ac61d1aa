"""Dense algebra in one process, on SciPy's BLAS and LAPACK.

The routines are reached through SciPy's Cython tables, because its Python wrappers copy any
submatrix and lack some of them. NumPy's own BLAS is left asleep: two pools would fight for cores.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from kspy.imports import import_alone
from kspy.linalg.dense.backend import Backend, Operand, address, integers


@cache
def _routine(name: str) -> Callable[..., Any]:
    blas, lapack = (import_alone(f"scipy.linalg.cython_{part}") for part in ("blas", "lapack"))
    capsule = (blas.__pyx_capi__ | lapack.__pyx_capi__)[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)


class Lapack(Backend):
    """The backend of one process, which holds whole matrices."""

    def owned(self, count: int, axis: int) -> np.ndarray:
        return np.arange(count)

    def routine(self, name: str) -> Callable[..., Any]:
        return _routine(name)

    def describe(self, matrix: Operand) -> list[Any]:
        return [address(matrix.local), integers(max(1, matrix.storage.shape[0]))]

    def call(self, name: str, dtype: np.dtype, *arguments: Any) -> None:
        # A product with one column is bound by memory, and these routines would copy the matrix.
        match name, arguments:
            case "gemm", (transpose, "N", _, 1, inner, alpha, a, x, beta, y) if inner:
                name, head = "gemv", (transpose, *a.shape)
            case "symm", ("L", triangle, rows, 1, alpha, a, x, beta, y):
                name, head = "symv", (triangle, rows)
            case "trsm", ("L", triangle, transpose, unit, rows, 1, 1.0, a, x):
                return super().call("trsv", dtype, triangle, transpose, unit, rows, a, x.local, 1)
            case _:
                return super().call(name, dtype, *arguments)
        return super().call(name, dtype, *head, alpha, a, x.local, 1, beta, y.local, 1)

    def assign(self, target: Operand, source: Operand, transpose: bool) -> None:
        target.local[...] = source.local.T.conj() if transpose else source.local


def tridiagonal_eigensystem(
    diagonal: Sequence[float], couplings: Sequence[float], *, vectors: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A tridiagonal matrix's ascending eigenvalues, and if asked its eigenvectors as columns.

    Each rank works for itself.
    """
    n, values, work = len(diagonal), np.array(diagonal, float), np.empty(2 * len(diagonal))
    columns = np.empty((n, n * vectors), order="F")
    arguments = "NV"[vectors], n, values, np.array(couplings, float), columns, n, work
    Lapack().checked("stev", values.dtype, *arguments)
    return values, columns
