"""A dense matrix, of which each rank holds a share."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.typing import DTypeLike

from kspy.linalg.dense.backend import Backend
from kspy.linalg.dense.dtypes import in_precision
from kspy.linalg.dense.lapack import Lapack
from kspy.linalg.dense.scalapack import ScaLapack
from kspy.parallel.process import LARGEST_IN_HEAP, release_heap
from kspy.parallel.spread import Spread
from kspy.parallel.world import world

_lapack, _scalapack = Lapack(), cache(ScaLapack)


def backend() -> Backend:
    """LAPACK for one process and ScaLAPACK for several; InputError if that cannot be loaded."""
    return _lapack if world().size == 1 else _scalapack(world())


@lru_cache(maxsize=512)
def _share(
    library: Backend, count: int, axis: int, start: int, stop: int
) -> tuple[slice, np.ndarray]:
    """Where this rank keeps its part of a range of rows or columns, and which of them those are."""
    owned = library.owned(count, axis)
    held = slice(*np.searchsorted(owned, (start, stop)).tolist())
    return held, owned[held] - start


class Matrix:
    """A real or complex matrix in single or double precision, or a rectangular view of one.

    `local` is this rank's share, and `rows` and `columns` say which elements those are. Matrices
    of one shape and `origin` are shared out alike, so elementwise work needs only `local`.
    Numbers and vectors that come back from a method are the same on every rank.
    """

    def __init__(
        self, storage: np.ndarray, whole: tuple[int, int], window: tuple[range, range]
    ) -> None:
        self.storage, self.whole, self.dtype = storage, whole, storage.dtype
        self.origin = window[0].start, window[1].start
        self.shape = len(window[0]), len(window[1])
        self._window = window
        library = backend()
        held_rows, self.rows = _share(library, whole[0], 0, window[0].start, window[0].stop)
        held_columns, self.columns = _share(library, whole[1], 1, window[1].start, window[1].stop)
        self.local = storage[held_rows, held_columns]

    @classmethod
    def empty(cls, shape: tuple[int, int], dtype: DTypeLike = np.float64) -> Matrix:
        return cls._allocate(np.empty, shape, dtype)

    @classmethod
    def zeros(cls, shape: tuple[int, int], dtype: DTypeLike = np.float64) -> Matrix:
        return cls._allocate(np.zeros, shape, dtype)

    @classmethod
    def _allocate(
        cls, make: Callable[..., np.ndarray], shape: tuple[int, int], dtype: DTypeLike
    ) -> Matrix:
        share = [len(_share(backend(), n, axis, 0, n)[1]) for axis, n in enumerate(shape)]
        if world().size > 1 and share[0] * share[1] * np.dtype(dtype).itemsize > LARGEST_IN_HEAP:
            release_heap()  # this array cannot use those pages, and every rank holds some
        return cls(make(share, dtype, order="F"), shape, (range(shape[0]), range(shape[1])))

    @classmethod
    def identity(cls, size: int, dtype: DTypeLike = np.float64) -> Matrix:
        return cls.zeros((size, size), dtype).shift(1.0)

    @classmethod
    def random(cls, shape: tuple[int, int], seed: int, dtype: DTypeLike = np.float64) -> Matrix:
        """Random columns of about unit length, the same for any number of ranks."""
        matrix = cls.empty(shape, dtype)
        for slot, column in enumerate(matrix.columns):
            values = np.random.default_rng([seed, column]).random(shape[0])[matrix.rows]
            matrix.local[:, slot] = (values - 0.5) * np.sqrt(12 / shape[0])
        return matrix

    @classmethod
    def from_array(cls, array: np.ndarray | Spread) -> Matrix:
        """Share out an array that every rank has, or can read."""
        height, width = array.shape
        matrix = cls.empty((height, width), array.dtype)
        for first, piece in array.pieces(width) if isinstance(array, Spread) else [(0, array)]:
            part = matrix[first : first + len(piece), :]
            part.local[...] = piece[np.ix_(part.rows, part.columns)]
        return matrix

    def spread(self) -> np.ndarray | Spread:
        """The whole matrix for a file: a `Spread` under MPI, so that it is never gathered."""
        if world().size == 1:
            return self.to_array()
        return Spread.by_rows(
            self.shape, self.dtype, self.shape[1], lambda s: self[s, :].to_array()
        )

    def to_array(self) -> np.ndarray:
        """Gather the whole matrix on every rank."""
        array = np.zeros(self.shape, self.dtype, order="F")
        array[... if world().size == 1 else np.ix_(self.rows, self.columns)] = self.local
        return world().sum(array)

    def __getitem__(self, where: tuple[slice, slice]) -> Matrix:
        rows, columns = self._window
        return Matrix(self.storage, self.whole, (rows[where[0]], columns[where[1]]))

    def __setitem__(self, where: tuple[slice, slice], source: Matrix) -> None:
        target = self[where]
        if target.shape != source.shape:
            raise ValueError(f"cannot assign a {source.shape} matrix to a {target.shape} one")
        if target.origin == source.origin:
            target.local[...] = source.local
        elif min(source.shape):
            backend().assign(target, source.astype(self.dtype), transpose=False)

    def copy(self, dtype: DTypeLike | None = None) -> Matrix:
        copy = Matrix.empty(self.shape, in_precision(self.dtype, dtype or self.dtype))
        copy[:, :] = self
        return copy

    def astype(self, dtype: DTypeLike) -> Matrix:
        """This matrix if it has that precision, or a copy that does. A complex one stays so."""
        if self.dtype == in_precision(self.dtype, dtype):
            return self
        return self.copy(dtype) if self.origin == (0, 0) else self.copy().copy(dtype)

    def transposed(self) -> Matrix:
        transposed = Matrix.empty(self.shape[::-1], self.dtype)
        backend().assign(transposed, self, transpose=True)
        return transposed

    def beside(self, other: Matrix) -> Matrix:
        """These columns followed by the other's."""
        joined = Matrix.empty((self.shape[0], self.shape[1] + other.shape[1]), self.dtype)
        joined[:, : self.shape[1]] = self
        joined[:, self.shape[1] :] = other
        return joined

    def _aligned(self, other: Matrix) -> np.ndarray:
        """The elements of the other matrix that match `local`."""
        if self.shape != other.shape:
            raise ValueError(f"a {self.shape} matrix does not match a {other.shape} one")
        if self.origin == other.origin or world().size == 1:
            return other.local
        top, left = self.origin
        moved = Matrix.empty((top + self.shape[0], left + self.shape[1]), other.dtype)[top:, left:]
        moved[:, :] = other
        return moved.local

    def add(self, other: Matrix, factor: float | np.ndarray = 1.0) -> Matrix:
        """Add another matrix in place, times a number or one number for each column."""
        addend = self._aligned(other)
        if isinstance(factor, np.ndarray) or factor != 1:
            addend = addend * self._per_column(factor)
        self.local += addend
        return self

    def scale(self, factor: float | np.ndarray) -> Matrix:
        """Multiply in place by a number, or by one number for each column."""
        self.local *= self._per_column(factor)
        return self

    def _per_column(self, factor: float | np.ndarray) -> np.ndarray:
        factors = np.asarray(factor, self.dtype)
        return factors[self.columns] if factors.ndim else factors

    def scale_rows(self, factors: np.ndarray) -> Matrix:
        """Multiply in place by one number for each row."""
        self.local *= factors[self.rows, None].astype(self.dtype)
        return self

    def _diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.intersect1d(self.rows, self.columns, assume_unique=True, return_indices=True)

    def shift(self, amount: float | np.ndarray) -> Matrix:
        """Add a number, or a vector, to the diagonal in place."""
        index, i, j = self._diagonal()
        self.local[i, j] += np.broadcast_to(amount, min(self.shape))[index]
        return self

    def diagonal(self) -> np.ndarray:
        """The real part of the diagonal."""
        index, i, j = self._diagonal()
        diagonal = np.zeros(min(self.shape))
        diagonal[index] = self.local[i, j].real
        return world().sum(diagonal)

    def clear_upper(self) -> Matrix:
        """Zero what lies above the diagonal."""
        for slot, above in enumerate(np.searchsorted(self.rows, self.columns).tolist()):
            self.local[:above, slot] = 0
        return self

    def mirror(self) -> Matrix:
        """Fill the upper triangle from the lower."""
        transposed = self.transposed()
        source = self._aligned(transposed)
        for slot, above in enumerate(np.searchsorted(self.rows, self.columns).tolist()):
            self.local[:above, slot] = source[:above, slot]
        return self

    def column_dots(self, other: Matrix) -> np.ndarray:
        """The real part of the diagonal of A^T B."""
        dots = np.zeros(self.shape[1])
        dots[self.columns] = np.einsum("ij,ij->j", self.local.conj(), self._aligned(other)).real
        return world().sum(dots)

    def column_norms(self) -> np.ndarray:
        return np.sqrt(self.column_dots(self))

    def dot(self, other: Matrix) -> float:
        """Tr(A^T B)."""
        return float(self.column_dots(other).sum())

    def norm(self) -> float:
        return float(np.sqrt(self.dot(self)))
