"""Dense matrices, whole in one process or spread over many, and what solvers do with them.

The names are those of real matrices. For complex ones, read Hermitian for symmetric, and the
conjugate transpose for the transpose.
"""

from kspy.linalg.dense.dtypes import in_precision, is_single
from kspy.linalg.dense.eigensolver import eigensystem
from kspy.linalg.dense.exchange import from_blocks, to_blocks
from kspy.linalg.dense.limits import size_refusal
from kspy.linalg.dense.matrix import Matrix
from kspy.linalg.dense.matrix import backend as require_backend
from kspy.linalg.dense.multipliers import Multiplier, factored_multiplier, multiplier, multipliers
from kspy.linalg.dense.operations import (
    add_outer_pair,
    cholesky,
    congruence,
    gram,
    inverse_factor,
    invert_factor,
    invert_positive,
    product,
    symmetric_inner,
    symmetric_product,
    triangular_multiply,
    triangular_solve,
)
from kspy.linalg.dense.superblocks import SuperblockMatrix, superblock_fraction

__all__ = [
    "Matrix",
    "Multiplier",
    "SuperblockMatrix",
    "add_outer_pair",
    "cholesky",
    "congruence",
    "eigensystem",
    "factored_multiplier",
    "from_blocks",
    "gram",
    "in_precision",
    "inverse_factor",
    "invert_factor",
    "invert_positive",
    "is_single",
    "multiplier",
    "multipliers",
    "product",
    "require_backend",
    "size_refusal",
    "superblock_fraction",
    "symmetric_inner",
    "symmetric_product",
    "to_blocks",
    "triangular_multiply",
    "triangular_solve",
]
