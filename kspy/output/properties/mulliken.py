"""Mulliken's share of the electrons for each atom: its part of the trace of PS."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.scf.records import Electrons


def mulliken_results(electrons: Electrons, charges: Sequence[int]) -> dict[str, list[float]]:
    """`charges` are the ions'. A spin is the number of up electrons less that of down ones."""
    shares = [_populations(density, electrons.overlap) for density in electrons.density_matrices]
    return {
        "mulliken_charges_e": (np.array(charges) - sum(shares)).tolist(),
        "mulliken_spins": (shares[0] - shares[-1]).tolist(),
    }


def _populations(density: BlockMatrix, overlap: BlockMatrix) -> np.ndarray:
    pattern = overlap.pattern
    blocks = np.add.reduceat(density.on(pattern).data * overlap.data, pattern.offsets[:-1])
    mirrored = np.where(pattern.rows == pattern.columns, 0.0, blocks)
    return np.bincount(pattern.rows, blocks) + np.bincount(pattern.columns, mirrored)
