"""H in an orthonormal basis, as something that multiplies blocks of vectors.

Residuals are formed in double precision. Corrections are small, and need only a few digits, so
they are found in single precision, where products take half the time.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.solvers.orthonormal import OrthonormalBasis

SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
LARGEST_SINGLE = 300.0  # hartree: above this, single precision blurs the gaps that matter


class LinearMap(Protocol):
    """A symmetric matrix that multiplies blocks of vectors in some precision."""

    dimension: int
    precision: np.dtype

    def apply(self, block: Matrix) -> Matrix: ...


class Operator(ABC):
    """H in an orthonormal basis. It multiplies blocks in single or double precision."""

    def __init__(self, dimension: int, magnitude: float, single: bool, dtype: np.dtype) -> None:
        self.dimension = dimension
        #: The types, real or complex like H's, of states and of their corrections.
        self.dtype = self.precision = dense.in_precision(dtype, float)
        if single and magnitude < LARGEST_SINGLE:
            self.precision = dense.in_precision(dtype, np.float32)
        #: A residual below this is rounding error.
        self.noise = 100 * float(np.finfo(float).eps) * magnitude

    @abstractmethod
    def apply(self, block: Matrix) -> Matrix:
        """H times a block, in the block's precision."""

    @abstractmethod
    def explicit(self) -> Matrix:
        """A new copy of H's lower triangle, in the precision of corrections."""


class Explicit(Operator):
    """H in an orthonormal basis, as a dense matrix that is given by its lower triangle."""

    def __init__(self, matrix: Matrix, single: bool) -> None:
        magnitude = float(np.abs(matrix.diagonal()).max())
        super().__init__(matrix.shape[0], magnitude, single, matrix.dtype)
        self._matrix, self._products = matrix, dense.multipliers(matrix, self.precision)

    def apply(self, block: Matrix) -> Matrix:
        return self._products[block.dtype](block)

    def explicit(self) -> Matrix:
        return self._matrix.copy(self.precision)


class Factored(Operator):
    """X H X^T as three products. It needs no reduction, and H stays sparse."""

    def __init__(self, basis: OrthonormalBasis, hamiltonian: BlockMatrix, single: bool) -> None:
        magnitude = hamiltonian.largest() * basis.amplification
        super().__init__(basis.dimension, magnitude, single, hamiltonian.data.dtype)
        self._basis, self._hamiltonian = basis, hamiltonian
        self._sparse = {
            dtype: dense.SuperblockMatrix(hamiltonian, dtype)
            for dtype in dict.fromkeys([self.dtype, self.precision])
        }

    def apply(self, block: Matrix) -> Matrix:
        coefficients = self._basis.apply(block, transpose=True)
        return self._basis.apply(self._sparse[block.dtype].multiply(coefficients))

    def explicit(self) -> Matrix:
        return self._basis.reduce(self._hamiltonian, self.precision)


class Reducer:
    """Reduces one geometry's Hamiltonians, each from the change since the last while it can.

    The change is reduced in single precision. The rounding errors of such steps add up, and when
    they would come near what the caller can bear, H is reduced afresh in double precision.
    """

    def __init__(self, basis: OrthonormalBasis) -> None:
        self._basis = basis
        self._last: tuple[BlockMatrix, Matrix] | None = None
        #: The error of the last reduced H, in its product with a unit vector.
        self.drift = 0.0

    def reduce(self, hamiltonian: BlockMatrix, bearable: float) -> Matrix:
        """X H X^T, such that its product with a unit vector errs by less than `bearable`."""
        change = hamiltonian - self._last[0] if self._last else hamiltonian
        squares = np.array([np.einsum("i,i", change.data.conj(), change.data).real])
        row_norm = np.sqrt(2 * change.pattern.total(squares)[0] / self._basis.dimension)
        self.drift += SINGLE_ROUNDING * self._basis.amplification * row_norm
        if self.drift < bearable:
            step = self._basis.reduce(change, np.float32)
            reduced = self._last[1].add(step) if self._last else step.copy(float)
        else:
            self._last, self.drift = None, 0.0
            reduced = self._basis.reduce(hamiltonian)
        self._last = hamiltonian.scaled(1), reduced
        return reduced
