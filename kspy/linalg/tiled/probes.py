"""What a few random vectors tell about a matrix, at far less than the cost of a product."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from kspy.linalg.tiled.matrix import TileMatrix
from kspy.linalg.tiled.simd import TILE
from kspy.parallel.world import world


def probes(size: int) -> np.ndarray:
    """Columns V of random signs, scaled so that |A V| estimates the Frobenius norm |A|."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (size, TILE)) / np.sqrt(TILE)


def norm(vectors: np.ndarray) -> float:
    """The Frobenius norm of some vectors, with the same bits on all ranks."""
    return world().broadcast(float(np.sqrt(np.sum(np.square(vectors, dtype=float)))))


def spectrum_ends(matrix: TileMatrix, steps: int = 16) -> tuple[float, float]:
    """Estimates of a symmetric matrix's lowest and highest eigenvalue, from inside the spectrum."""
    return operator_ends(matrix.apply, matrix.shape[0], steps)


def operator_ends(
    apply: Callable[[np.ndarray], np.ndarray], size: int, steps: int
) -> tuple[float, float]:
    """Estimates of a symmetric operator's lowest and highest eigenvalue, from inside.

    They are the extremes over a Lanczos run from each of `TILE` random vectors.
    """
    vectors = np.random.default_rng(0).standard_normal((size, TILE))
    vectors /= np.linalg.norm(vectors, axis=0)
    earlier, diagonals, lengths = np.zeros_like(vectors), [], [np.zeros(TILE)]
    for _ in range(min(steps, size)):
        image = apply(vectors) - lengths[-1] * earlier
        diagonals.append(np.sum(vectors * image, axis=0))
        image -= diagonals[-1] * vectors
        lengths.append(np.linalg.norm(image, axis=0))
        if lengths[-1].min() <= 1e-5 * np.abs(diagonals).max():
            break
        earlier, vectors = vectors, image / lengths[-1]
    runs = zip(np.transpose(diagonals), np.transpose(lengths)[:, 1:-1], strict=True)
    values = np.array([eigh_tridiagonal(*run, eigvals_only=True) for run in runs])
    return world().broadcast((float(values.min()), float(values.max())))
