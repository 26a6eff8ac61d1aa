"""Products and factorisations. Of a symmetric or triangular matrix, the lower triangle is read."""

from __future__ import annotations

from kspy.linalg.dense.limits import BLOCK
from kspy.linalg.dense.matrix import Matrix, backend
from kspy.parallel.world import world

_PANEL = 3 * BLOCK  # wide enough for a product to run near its peak
_UNDIVIDED = 8 * BLOCK


def _flag(transpose: bool) -> str:
    return "T" if transpose else "N"


def _target(into: Matrix | None, shape: tuple[int, int], like: Matrix) -> tuple[float, Matrix]:
    """BLAS's beta and C: a result is added to `into`, or makes a new matrix."""
    if into is None:
        return 0.0, Matrix.empty(shape, like.dtype)
    if into.shape != shape:
        raise ValueError(f"cannot add a {shape} product to a {into.shape} matrix")
    return 1.0, into


def product(
    a: Matrix, b: Matrix, transpose: str = "NN", factor: float = 1.0, into: Matrix | None = None
) -> Matrix:
    """factor A B, each transposed where `transpose` has a T, added to `into` if that is given."""
    m, inner = a.shape[::-1] if transpose[0] == "T" else a.shape
    other, n = b.shape[::-1] if transpose[1] == "T" else b.shape
    if inner != other:
        raise ValueError(f"cannot multiply ({m}, {inner}) by ({other}, {n})")
    target = _target(into, (m, n), a)
    backend().call("gemm", a.dtype, *transpose, m, n, inner, float(factor), a, b, *target)
    return target[1]


def symmetric_product(
    a: Matrix, b: Matrix, side: str = "L", factor: float = 1.0, into: Matrix | None = None
) -> Matrix:
    """factor A B (side L) or factor B A (side R) for a symmetric A, added to `into`."""
    target = _target(into, b.shape, b)
    backend().call("symm", a.dtype, side, "L", *b.shape, float(factor), a, b, *target)
    return target[1]


def gram(
    a: Matrix, transpose: bool = False, factor: float = 1.0, into: Matrix | None = None
) -> Matrix:
    """The lower triangle of factor A A^T, or of factor A^T A, added to `into`."""
    n, inner = a.shape[::-1] if transpose else a.shape
    target = Matrix.zeros((n, n), a.dtype) if into is None else into
    backend().call("syrk", a.dtype, "L", _flag(transpose), n, inner, float(factor), a, 1.0, target)
    return target


def add_outer_pair(a: Matrix, b: Matrix, into: Matrix, factor: float = 1.0) -> Matrix:
    """Add factor (A B^T + B A^T) to the lower triangle of `into`."""
    backend().call("syr2k", a.dtype, "L", "N", *a.shape, float(factor), a, b, 1.0, into)
    return into


def symmetric_inner(a: Matrix, b: Matrix) -> Matrix:
    """The lower triangle of A^T B, for little more than half the work, when that is symmetric."""
    n = a.shape[1]
    inner, width = Matrix.zeros((n, n), a.dtype), max(_PANEL, BLOCK * -(-n // (5 * BLOCK)))
    for start in range(0, n, width):
        panel = slice(start, start + width)
        product(a[:, start:], b[:, panel], "TN", into=inner[start:, panel])
    return inner


def triangular_multiply(
    lower: Matrix, b: Matrix, side: str = "L", transpose: bool = False
) -> Matrix:
    """Replace B by L B (side L) or B L (side R), with L transposed if asked."""
    backend().call("trmm", b.dtype, side, "L", _flag(transpose), "N", *b.shape, 1.0, lower, b)
    return b


def triangular_solve(lower: Matrix, b: Matrix, side: str = "L", transpose: bool = False) -> Matrix:
    """Replace B by L^-1 B (side L) or B L^-1 (side R), with L transposed if asked."""
    backend().call("trsm", b.dtype, side, "L", _flag(transpose), "N", *b.shape, 1.0, lower, b)
    return b


def cholesky(a: Matrix) -> Matrix:
    """Replace A by L, with A = L L^T. Raises LinAlgError unless A is positive definite."""
    if halves := _halves(a):
        first, below, second = halves
        triangular_solve(cholesky(first), below, "R", transpose=True)
        cholesky(gram(below, factor=-1.0, into=second))
    else:
        backend().checked("potrf", a.dtype, "L", a.shape[0], a)
    return a.clear_upper()


def _halves(a: Matrix) -> tuple[Matrix, Matrix, Matrix] | None:
    """A11, A21 and A22 of a large matrix under MPI, to be factorised or inverted by halves.

    ScaLAPACK's own routines go one block at a time, and so make no product wide enough for speed.
    """
    if world().size == 1 or a.shape[0] <= _UNDIVIDED:
        return None
    half = BLOCK * (a.shape[0] // (2 * BLOCK))
    return a[:half, :half], a[half:, :half], a[half:, half:]


def inverse_factor(a: Matrix) -> Matrix:
    """Replace a positive definite A by the inverse of its Cholesky factor."""
    return invert_factor(cholesky(a))


def invert_factor(lower: Matrix) -> Matrix:
    """Replace a triangular L by its inverse."""
    if halves := _halves(lower):
        first, below, second = halves
        triangular_multiply(invert_factor(first), below.scale(-1.0), "R")
        triangular_multiply(invert_factor(second), below)
    else:
        backend().checked("trtri", lower.dtype, "L", "N", lower.shape[0], lower)
    return lower


def invert_positive(a: Matrix) -> Matrix:
    """Replace a positive definite A by the lower triangle of its inverse."""
    backend().checked("lauum", a.dtype, "L", a.shape[0], inverse_factor(a))
    return a


def congruence(x: Matrix, a: Matrix) -> Matrix:
    """Replace a symmetric A by X A X^T, for a lower triangular X with zeros above.

    With A = L + L^T and B = X L, that is B X^T + X B^T. Both steps go through the triangles in
    panels, last first, and take the N^3 operations of LAPACK's sygst, all in large products.
    """
    a.clear_upper().shift(-a.diagonal() / 2)
    starts = range(0, a.shape[0], _PANEL)[::-1]
    for start in starts:
        end = start + _PANEL
        product(x[start:, start:end], _taken(a[start:end, :end]), into=a[start:, :end])
    for start in starts:
        panel = slice(start, start + _PANEL)
        add_outer_pair(_taken(a[start:, panel]), x[start:, panel], a[start:, start:])
    return a


def _taken(view: Matrix) -> Matrix:
    """A copy of part of a matrix, which is left zero."""
    copy = view.copy()
    view.local.fill(0)
    return copy
