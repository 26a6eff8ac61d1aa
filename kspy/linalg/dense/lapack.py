"""Dense algebra in one process, on SciPy's BLAS and LAPACK.

The routines are reached through SciPy's Cython tables, because its Python wrappers copy any
submatrix and lack some of them. NumPy's own BLAS is left asleep: two pools would fight for cores.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from kspy.linalg.dense.backend import Backend, Eigensystem

if TYPE_CHECKING:
    from kspy.linalg.dense.matrix import Matrix


@cache
def _routine(name: str) -> Callable[..., Any]:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)


class Lapack(Backend):
    def owned(self, count: int, axis: int) -> np.ndarray:
        return np.arange(count)

    def routine(self, name: str) -> Callable[..., Any]:
        return _routine(name)

    def describe(self, matrix: Matrix) -> list[Any]:
        return [matrix.local, max(1, matrix.storage.shape[0])]

    def call(self, name: str, dtype: np.dtype, *arguments: Any) -> None:
        # A product with one column is bound by memory, and gemm and symm would copy the matrix.
        match name, arguments:
            case "gemm", (transpose, "N", _, 1, inner, alpha, a, x, beta, y) if inner:
                name, head = "gemv", (transpose, *a.shape)
            case "symm", ("L", triangle, rows, 1, alpha, a, x, beta, y):
                name, head = "symv", (triangle, rows)
            case _:
                return super().call(name, dtype, *arguments)
        return super().call(name, dtype, *head, alpha, a, x.local, 1, beta, y.local, 1)

    def assign(self, target: Matrix, source: Matrix, transpose: bool) -> None:
        target.local[...] = source.local.T if transpose else source.local

    def eigensystem(self, matrix: Matrix) -> Eigensystem:
        """As syevd does, but carrying back from tridiagonal form only the vectors asked for."""
        n, dtype = matrix.shape[0], matrix.dtype
        values, off_diagonal, scales = np.empty((3, n), dtype)
        self.with_workspace("sytrd", dtype, "r", "L", n, matrix, values, off_diagonal, scales)
        tridiagonal = matrix.empty((n, n), dtype)
        self.with_workspace("stedc", dtype, "ri", "I", n, values, off_diagonal, tridiagonal)

        def lowest(count: int) -> Matrix:
            vectors = tridiagonal[:, :count].copy()
            # ormtr would do, but asks for too little workspace to run blocked.
            reflectors, rest = matrix[1:, :-1], vectors[1:, :]
            if n > 1:
                arguments = "L", "N", n - 1, count, n - 1, reflectors, scales, rest
                self.with_workspace("ormqr", dtype, "r", *arguments)
            return vectors

        return values.astype(float), lowest
