"""Many small eigenproblems H c = e S c at once, as arrays [k-point, row, column]."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from kspy.parallel.threads import split, thread_count
from kspy.solvers.orthonormal import DEPENDENT, require_positive

_BATCH = 100_000  # elements in the matrices of one batch of k-points


def batches(points: int, dimension: int) -> list[slice]:
    """Slices of k-points to diagonalise together; one for each thread at least, if possible."""
    count = max(1, points * dimension**2 // _BATCH)
    return split(points, count + -count % thread_count()) if points else []


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class StackedBases:
    """For each S, the columns X with X^H S X = 1, as `OrthonormalBasis` makes them for one.

    The basis functions are normalised. A combination of them that is left out has a zero column.
    """

    def __init__(self, overlaps: np.ndarray) -> None:
        #: Whether each column of X is left out, as [k-point, column].
        self.dropped = np.zeros(overlaps.shape[:2], bool)
        with suppress(np.linalg.LinAlgError):
            self._columns = adjoint(np.linalg.inv(np.linalg.cholesky(overlaps)))
            if np.linalg.norm(self._columns, axis=(1, 2)).max() ** 2 < 1 / DEPENDENT:
                return
        values, vectors = np.linalg.eigh(overlaps)
        require_positive(values.min())
        self.dropped = values[:, ::-1] < DEPENDENT
        scales = np.where(self.dropped, np.inf, values[:, ::-1]) ** -0.5
        self._columns = vectors[:, :, ::-1] * scales[:, None, :]

    def _reduced(self, hamiltonians: np.ndarray) -> np.ndarray:
        """X^H H X, with the columns that are left out lifted above all levels."""
        reduced = adjoint(self._columns) @ hamiltonians @ self._columns
        points, columns = np.nonzero(self.dropped)
        reduced[points, columns, columns] = 1 + 2 * np.linalg.norm(reduced[points], axis=(1, 2))
        return reduced

    def levels(self, hamiltonians: np.ndarray) -> np.ndarray:
        """The ascending levels, as [k-point, state]; infinite for a state that is left out."""
        return np.where(self.dropped, np.inf, np.linalg.eigvalsh(self._reduced(hamiltonians)))

    def states(self, hamiltonians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels, as `levels` gives them, and the states' coordinates y as columns."""
        levels, vectors = np.linalg.eigh(self._reduced(hamiltonians))
        return np.where(self.dropped, np.inf, levels), vectors

    def coefficients(self, coordinates: np.ndarray) -> np.ndarray:
        """The states' coefficients c = X y, from their coordinates y."""
        return self._columns @ coordinates


def outer_sums(orbitals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of weight c c^H over each k-point's columns c."""
    return (orbitals * weights[:, None, :]) @ adjoint(orbitals)
