"""How much lower the energy would be in the full basis, to second order in the residual.

With r = (H - e S) c for each filled state, that is the sum of r^T (H - e S)^-1 r over the empty
states. The preconditioner's model of the curvature stands in for H - e S.
"""

from __future__ import annotations

import numpy as np

from kspy.adaptive.support import Support
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.tiled import TILE, Tiling
from kspy.parallel.world import world

_STEPS = 30


def energy_left(
    support: Support, curvature: BlockMatrix, left: np.ndarray, right: np.ndarray
) -> float:
    """Tr(left^T A^-1 right) for the curvature A, by a few steps of conjugate gradients.

    With the vectors of `Contraction.residuals`, it is the energy above the full basis's.
    """
    order = support.centres.order
    left, residual = (
        support.orthonormal.project(order, np.full(len(order), TILE), vectors.astype(float).ravel())
        for vectors in (left, right)
    )
    if not residual.any():
        return 0.0
    matrix = Tiling(curvature.pattern, order).to_tiles(curvature, np.float32)
    direction, squares, total = residual.copy(), residual @ residual, 0.0
    for _ in range(_STEPS):
        image = matrix.apply(direction.reshape(-1, TILE)).ravel()
        if not (bend := world().broadcast(direction @ image)) > 1e-30:
            break
        total += squares / bend * (left @ direction)
        residual -= squares / bend * image
        before, squares = squares, residual @ residual
        direction = residual + squares / before * direction
    return world().broadcast(max(float(total), 0.0))
