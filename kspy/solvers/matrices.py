"""Other people's matrices, NumPy or scipy.sparse: checked, and turned to blocks and back."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.solvers.base import SolverError

#: A NumPy array, or a scipy.sparse array or matrix.
AnyMatrix = Any
Checked: TypeAlias = np.ndarray | scipy.sparse.csr_array


class ArgumentError(SolverError, ValueError):
    """The problem itself is at fault, whatever the solver."""


def checked(
    matrix: AnyMatrix, name: str, dimension: int | None = None, *, real: bool = True
) -> Checked:
    """A finite, exactly Hermitian copy in double precision. It is complex only if it must be."""
    sparse = scipy.sparse.issparse(matrix)
    matrix = scipy.sparse.csr_array(matrix) if sparse else np.asarray(matrix)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ArgumentError(f"{name} must be a square matrix, but its shape is {matrix.shape}.")
    if dimension not in (None, matrix.shape[0]):
        raise ArgumentError(f"{name} has shape {matrix.shape}, but must have {dimension} rows.")
    values = matrix.data if sparse else matrix
    is_complex = values.dtype.kind == "c" and bool(values.imag.any())
    if values.dtype.kind not in "biufc" or (is_complex and real):
        kind = "be real" if real else "be real or complex"
        raise ArgumentError(f"{name} must {kind}, but it holds values of type {values.dtype}.")
    if not np.isfinite(values).all():
        raise ArgumentError(f"{name} is not finite: it holds NaN or infinity.")
    rounding = 1e-6 if values.real.dtype == np.float32 else 1e-9
    matrix = matrix.astype(complex) if is_complex else matrix.real.astype(float)
    asymmetry = abs(matrix - matrix.T.conj()).max()
    if asymmetry > rounding * abs(matrix).max():
        kind, other = ("Hermitian", "adjoint") if is_complex else ("symmetric", "transpose")
        raise ArgumentError(
            f"{name} is not {kind}: it differs from its {other} by {asymmetry:.1e}. "
            "Pass both triangles."
        )
    return (matrix + matrix.T.conj()) / 2


def pattern_of(matrices: list[Checked]) -> BlockPattern:
    """Blocks of consecutive functions, as large as they can be without doubling the storage."""
    n = matrices[0].shape[0]
    if any(isinstance(matrix, np.ndarray) for matrix in matrices):
        return BlockPattern(_sizes(n, 16), *np.triu_indices(-(-n // 16)))
    rows, columns = scipy.sparse.triu(sum(map(abs, matrices[1:]), abs(matrices[0]))).nonzero()
    for size in (16, 8, 4, 2, 1):
        pattern = BlockPattern(_sizes(n, size), rows // size, columns // size)
        if pattern.stored <= 2 * len(rows) + n * size:
            break
    return pattern


def _sizes(n: int, size: int) -> np.ndarray:
    return np.diff(np.append(np.arange(0, n, size), n))


def to_blocks(matrix: Checked, pattern: BlockPattern) -> BlockMatrix | None:
    """The matrix on a pattern from `pattern_of`; None if the pattern lacks some of its elements."""
    if isinstance(matrix, np.ndarray):
        atoms = len(pattern.sizes)
        whole = len(pattern.rows) == atoms * (atoms + 1) // 2
        return BlockMatrix.from_dense(pattern, np.ascontiguousarray(matrix)) if whole else None
    rows, columns = matrix.nonzero()
    size = pattern.sizes[0]
    if np.any(pattern.find(rows // size, columns // size) < 0):
        return None
    return BlockMatrix(pattern, np.asarray(matrix[pattern.coordinates()]).ravel())


def like(blocks: BlockMatrix, model: AnyMatrix) -> AnyMatrix:
    """The blocks as a matrix of the model's kind: a NumPy array, or its scipy.sparse type."""
    return type(model)(blocks.to_csr()) if scipy.sparse.issparse(model) else blocks.to_dense()
