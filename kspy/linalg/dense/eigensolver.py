"""Eigenvalues and the lowest eigenvectors of a symmetric matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from kspy.errors import InputError
from kspy.linalg.dense.limits import divide_and_conquer_fits, size_refusal
from kspy.linalg.dense.matrix import Matrix, backend
from kspy.parallel.world import world

#: All eigenvalues, ascending, and a function that gives so many of the lowest eigenvectors.
Eigensystem = tuple[np.ndarray, Callable[[int], Matrix]]


def eigensystem(a: Matrix) -> Eigensystem:
    """All eigenvalues of a symmetric A, which is destroyed; and its lowest vectors, on request.

    These are the steps of syevd, but only the vectors asked for leave tridiagonal form. Where the
    workspace of that method overflows 32 bits, one process takes the steps of syevr instead.
    """
    n, dtype, call = a.shape[0], a.dtype, backend().with_workspace
    if refusal := size_refusal(n, world().size, eigenvectors=True):
        raise InputError(refusal)
    (diagonal, couplings), scales = np.zeros((2, n), np.finfo(dtype).dtype), np.zeros(n, dtype)
    call("sytrd", dtype, "r", "L", n, a, diagonal, couplings, scales)
    reflectors = a[1:, :-1]
    diagonal[:], couplings[:-1] = a.diagonal(), reflectors.diagonal()  # whole, on every rank
    method = _divide_and_conquer if divide_and_conquer_fits(n, world().size) else _mrrr
    values, tridiagonal_vectors = method(diagonal, couplings)

    def lowest(count: int) -> Matrix:
        vectors = tridiagonal_vectors(count).astype(dtype)
        if n > 1:
            sizes = n - 1, count, n - 1
            call("ormqr", dtype, "r", "L", "N", *sizes, reflectors, scales, vectors[1:, :])
        return vectors

    return world().broadcast(values.astype(float)), lowest


def _divide_and_conquer(diagonal: np.ndarray, couplings: np.ndarray) -> Eigensystem:
    """The eigensystem of a tridiagonal matrix by stedc, with a workspace of N^2."""
    n, dtype = len(diagonal), diagonal.dtype
    vectors = Matrix.zeros((n, n), dtype)
    backend().with_workspace("stedc", dtype, "ri", "I", n, diagonal, couplings, vectors)
    return diagonal, lambda count: vectors[:, :count].copy()


def _mrrr(diagonal: np.ndarray, couplings: np.ndarray) -> Eigensystem:
    """The eigensystem of a tridiagonal matrix by sterf and stemr, with a workspace of 18 N."""
    values = diagonal.copy()
    backend().checked("sterf", values.dtype, len(values), values, couplings.copy())
    return values, partial(_mrrr_vectors, diagonal, couplings)


def _mrrr_vectors(diagonal: np.ndarray, couplings: np.ndarray, count: int) -> Matrix:
    """The lowest `count` eigenvectors of a tridiagonal matrix, by stemr."""
    n, dtype = len(diagonal), diagonal.dtype
    vectors = Matrix.zeros((n, count), dtype)
    if count:
        found, relative_accuracy = np.zeros((2, 1), np.int32)
        matrix, wanted = (n, diagonal.copy(), couplings.copy()), (0.0, 0.0, 1, count)
        results = found, np.empty(n, dtype), vectors, count, np.empty(2 * count, np.int32)
        arguments = "V", "I", *matrix, *wanted, *results, relative_accuracy
        backend().with_workspace("stemr", dtype, "ri", *arguments)
    return vectors
