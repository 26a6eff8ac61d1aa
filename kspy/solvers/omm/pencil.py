"""H and S in the basis that they come in, with no reduction to an orthonormal one."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.solvers.subspace.operators import LARGEST_SINGLE

#: The least eigenvalue of the normalised S with which single precision serves, and double.
_LEAST_EIGENVALUES = {"f4": 1e-5, "f8": 1e-7}


class Unsuited(Exception):
    """The problem needs the general method: it has no clear gap, or S is nearly singular."""


def precision_for(overlap: BlockMatrix, single: bool) -> np.dtype:
    """The precision in which corrections can be found, given how near to singular S is."""
    norms = overlap.diagonal()
    for name in ("f4", "f8")[not single :]:
        shifts = -_LEAST_EIGENVALUES[name] * norms
        try:
            dense.cholesky(dense.from_blocks(overlap, name).shift(shifts))
        except np.linalg.LinAlgError:
            continue
        return dense.in_precision(overlap.data.dtype, name)
    raise Unsuited("S is nearly singular")


class DensePencil:
    """The pencil H - e S for products with dense blocks: one geometry's S, and the latest H."""

    hamiltonian: BlockMatrix

    def __init__(self, overlap: BlockMatrix, single: bool) -> None:
        if not np.isfinite(overlap.largest()):
            raise Unsuited("S is not finite")
        self.overlap, self.dimension = overlap, overlap.pattern.dimension
        self.sample = overlap.sample()
        #: The type, of single or double precision, in which corrections are found.
        self.precision = precision_for(overlap, single)
        #: The product with S, for a block in that precision.
        self.metric = dense.multiplier(overlap, self.precision)
        self._product: dense.Multiplier | None = None

    def set_hamiltonian(self, hamiltonian: BlockMatrix) -> None:
        self.hamiltonian, self._product = hamiltonian, None
        #: The energy H_ii / S_ii of each basis function.
        self.energies = hamiltonian.diagonal() / self.overlap.diagonal()
        if dense.is_single(self.precision) and np.abs(self.energies).max() > LARGEST_SINGLE:
            raise Unsuited("H is too large for single precision")

    def apply(self, block: Matrix) -> Matrix:
        """H times a block in the precision of corrections."""
        self._product = self._product or dense.multiplier(self.hamiltonian, self.precision)
        return self._product(block)

    def images(self, block: Matrix, dtype: DTypeLike) -> tuple[Matrix, Matrix]:
        """H and S times a block, in either precision."""
        block = block.astype(dtype)
        if block.dtype == self.precision:
            return self.apply(block), self.metric(block)
        image, dual = (dense.multiplier(m, dtype)(block) for m in (self.hamiltonian, self.overlap))
        return image, dual

    def lifted_factor(self, level: float, duals: Matrix, lifts: np.ndarray) -> Matrix | None:
        """The Cholesky factor of H - level S + S X diag(lifts) X^T S, given the duals S X.

        It exists only if at most as many levels as X has columns lie below `level`, since the last
        term has no higher rank. Otherwise the result is None.
        """
        shifted = self.overlap.scaled(-level).add(self.hamiltonian)
        matrix = dense.from_blocks(shifted, self.precision)
        dense.gram(duals.copy().scale(np.sqrt(lifts)), into=matrix)
        try:
            return dense.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
