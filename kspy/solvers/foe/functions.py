"""Powers and selected eigenvalues of a sparse matrix, from the same Chebyshev polynomials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.solvers import matrices
from kspy.solvers.base import SolverError
from kspy.solvers.foe.chebyshev import MOST_TERMS, Interval, terms_needed
from kspy.solvers.foe.expansion import Expansion, widened
from kspy.solvers.foe.occupation import blur_times_terms, level_for
from kspy.solvers.foe.patches import Neighbourhoods, Patch, Reach

_MOST_ROUNDS = 100


def matrix_power(matrix: Any, power: float, tolerance: float = 1e-10) -> Any:
    """Any real power of a symmetric matrix, as a SciPy CSR array, or as NumPy's if that went in.

    Unless the power is a whole number of at least zero, the matrix must be positive definite.
    `tolerance` bounds the error of a column, as a root mean square over the columns and relative
    to the result's largest eigenvalue. The result holds the elements that this takes.
    """
    if not (np.isfinite(power) and 0 < tolerance < 1):
        raise ValueError("The power must be finite, and the tolerance between 0 and 1.")
    (blocks,) = _as_blocks(matrix)
    neighbourhoods, reach = Neighbourhoods(blocks, None), Reach()
    polynomial, tolerance = power >= 0 and power == int(power), max(tolerance, 1e-13)
    ends: Interval | None = None

    def function(values: np.ndarray) -> np.ndarray:
        return values**power

    for _ in range(_MOST_ROUNDS):
        radius = reach.radius_for(tolerance / 2)
        patches = neighbourhoods.patches(radius)
        expansion = Expansion(blocks, None, patches)
        ends = ends or expansion.estimate_ends()
        bounds = widened(ends)
        if not polynomial:
            if ends[0] <= 1e-12 * abs(ends[1]):
                raise SolverError(f"The power {power:g} needs a positive definite matrix.")
            bounds = ends[0] / 2, bounds[1]
        largest = float(np.abs(function(np.array(bounds))).max())
        # The bounds lie outside the spectrum, where a power may be much larger than within it.
        scale = min(largest, float(np.abs(function(np.array(ends))).max())) or largest
        terms = terms_needed(function, bounds, tolerance * scale / 2)
        if terms > MOST_TERMS:
            raise SolverError(f"The matrix is too nearly singular for the power {power:g}.")
        if expansion.expand(bounds, terms) is None:
            ends = min(ends[0], expansion.ends[0]), max(ends[1], expansion.ends[1])
            continue
        result, error = expansion.evaluate(function, _covered(blocks.pattern, patches))
        error /= scale * np.sqrt(blocks.pattern.dimension)
        if error <= tolerance / 2:
            if not scipy.sparse.issparse(matrix):
                return result.to_dense()
            result.data[np.abs(result.data) < 0.1 * tolerance * scale / expansion.largest**0.5] = 0
            sparse = result.to_csr()
            sparse.eliminate_zeros()
            return sparse
        reach = reach.measured(radius, error)
    raise SolverError(f"The power {power:g} did not settle in {_MOST_ROUNDS} rounds.")


def selected_eigenvalues(
    matrix: Any, indices: Sequence[int], overlap: Any = None, resolution: float = 1e-3
) -> np.ndarray:
    """Eigenvalues of H c = e S c by their place in ascending order, counted from zero.

    Each is where a step of occupations half fills that level, and is right to `resolution`, in
    the units of H. With n filled states, the gap lies between the indices n - 1 and n.
    """
    blocks, *metric = _as_blocks(matrix, *([] if overlap is None else [overlap]))
    dimension, wanted = blocks.pattern.dimension, np.asarray(indices)
    if wanted.dtype.kind not in "iu" or not ((wanted >= 0) & (wanted < dimension)).all():
        raise ValueError(f"The indices must be whole numbers from 0 to {dimension - 1}.")
    if not 0 < resolution < np.inf:
        raise ValueError("The resolution must be a positive number.")
    pencil = blocks, metric[0] if metric else None
    neighbourhoods, radius, width = Neighbourhoods(*pencil), 12.0, resolution / 5
    ends: Interval | None = None
    before, largest = np.full(wanted.shape, np.inf), 0
    for _ in range(_MOST_ROUNDS):
        expansion = Expansion(*pencil, neighbourhoods.patches(radius))
        if expansion.cut and expansion.largest < 1.2 * largest:
            radius *= 1.2
            continue
        bounds = widened(ends or expansion.estimate_ends())
        terms = int(blur_times_terms(bounds, dimension) / width) + 2
        if terms > 2 * MOST_TERMS:
            least = resolution * terms / (2 * MOST_TERMS)
            raise SolverError(f"This spectrum is too wide for a resolution finer than {least:.1e}.")
        spectrum = expansion.expand(bounds, terms, keep=False)
        ends = expansion.ends if spectrum is None else ends
        if spectrum is not None:
            levels = np.reshape(
                [level_for(spectrum, k + 0.5, width) for k in wanted.flat], wanted.shape
            )
            if not expansion.cut or np.abs(levels - before).max() < resolution / 4:
                return levels
            before, largest, radius = levels, expansion.largest, 2 * radius
    raise SolverError(f"The eigenvalues did not settle in {_MOST_ROUNDS} rounds.")


def _as_blocks(*given: Any) -> list[BlockMatrix]:
    """The matrix, and perhaps an overlap, on one pattern."""
    checked = [matrices.checked(given[0], "The matrix")]
    checked += [matrices.checked(s, "The overlap matrix", checked[0].shape[0]) for s in given[1:]]
    pattern = matrices.pattern_of(checked)
    return [blocks for matrix in checked if (blocks := matrices.to_blocks(matrix, pattern))]


def _covered(pattern: BlockPattern, patches: list[Patch]) -> BlockPattern:
    """The blocks between each core and its patch."""
    rows = [np.repeat(patch.atoms[: patch.core], len(patch.atoms)) for patch in patches]
    columns = [np.tile(patch.atoms, patch.core) for patch in patches]
    return BlockPattern(pattern.sizes, np.concatenate(rows), np.concatenate(columns))
