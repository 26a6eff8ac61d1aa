"""Cheap sweeps for an SCF's early steps: in single precision, and without the smallest blocks.

Along a tube the work grows as the square of the matrices' range, which their tails set.
"""

from __future__ import annotations

import math

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.parallel.world import world
from kspy.solvers.pexsi.pencil import SparsePencil

#: Measured errors of P, for a unit S and an H of one hartree: from single precision, and for each
#: unit of the largest element that is left out.
_ROUNDING, _TRIMMING = 1.5e-6, 3.0


class RoughPencils:
    """One geometry's cheaper pencils: S without its small blocks, in single precision."""

    def __init__(self, exact: SparsePencil) -> None:
        self._exact = exact
        self._latest: tuple[float, SparsePencil] | None = None

    def within(
        self, hamiltonian: BlockMatrix, tolerance: float
    ) -> tuple[SparsePencil, float] | None:
        """A rough pencil for the tolerance, and its error in P; None if only the exact will do."""
        overlap = self._exact.overlap
        norms = overlap.diagonal()
        energy = max(1.0, float(np.abs(hamiltonian.diagonal() / norms).max()))
        rounding = world().broadcast(_ROUNDING * self._exact.amplification * energy)
        if not 2 * rounding < tolerance:
            self._latest = None
            return None
        sensitivity = _TRIMMING * rounding / _ROUNDING
        least = 10.0 ** math.floor(math.log10(0.5 * tolerance / sensitivity))
        if self._latest is None or self._latest[0] > least:
            pattern, sizes = overlap.pattern, np.abs(hamiltonian.data) / energy
            np.maximum(sizes, np.abs(overlap.data), out=sizes)
            kept = np.maximum.reduceat(sizes, pattern.offsets[:-1]) > least * norms.min()
            trimmed = BlockPattern(pattern.sizes, pattern.rows[kept], pattern.columns[kept])
            layout = self._exact if kept.all() else None
            self._latest = least, SparsePencil(overlap.on(trimmed), layout, single=True)
        return self._latest[1], math.hypot(rounding, sensitivity * self._latest[0])
