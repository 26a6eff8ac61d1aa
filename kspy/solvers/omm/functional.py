"""The unconstrained energy functional F(X) = Tr[(2 - X^T S X) X^T (H - eta S) X].

It is eq. 8 both of Corsetti's paper on the OMM and of Del Ben, Marques and Canning's. X starts at
Ritz vectors Y, whose levels less eta form the diagonal matrix L. In terms of

    U = (H - eta S) X - S X L,    E = X^T S X - 1,    W = X^T U

it is F = Tr L + Tr W - Tr(E W) - Tr(E E L), and half its gradient is U - U E - S X (L E + E L + W).
U, E and W all vanish at the minimum, so nothing large cancels and single precision is enough.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from kspy.linalg import dense
from kspy.linalg.dense import Matrix
from kspy.solvers.subspace.operators import LinearMap
from kspy.solvers.subspace.space import Subspace, project_out

_NEGLIGIBLE = 0.03  # a norm of E below which U E, which only scales the gradient, is left out


class Quadratic:
    """F to second order, for S = 1: it serves where E and W are below the tolerance."""

    def __init__(self, operator: LinearMap, space: Subspace) -> None:
        self._operator, self.levels = operator, space.levels
        self._x = space.vectors.copy(operator.precision)
        #: The duals S X of the vectors.
        self.duals = self._x
        self._u = space.residuals.copy()
        #: The displacement X - Y from the Ritz vectors at which X started.
        self.displacement = Matrix.zeros(self._x.shape, operator.precision)
        #: Whether X has moved so far that it should become Ritz vectors again.
        self.strayed = False

    def gradient(self) -> Matrix:
        """Half the gradient of F by X, as a new block."""
        return self._u.copy()

    def newton_inside(self, gradient: Matrix) -> tuple[Matrix, Matrix | None]:
        """The part of a gradient outside X, and the Newton step A, of X A, for the part inside."""
        return gradient, None

    def confine(self, direction: Matrix, inside: Matrix | None) -> Matrix:
        """Replace a direction's part inside X by X A, with A from `newton_inside`, or remove it."""
        if inside is None:
            return project_out(self._x, direction)
        dense.product(self.duals, direction, "TN", -1, inside)
        return dense.product(self._x, inside, into=direction)

    def hessian(self, direction: Matrix) -> Matrix:
        """The change of `gradient` along a direction."""
        return self._image(direction, direction)

    def _image(self, direction: Matrix, dual: Matrix) -> Matrix:
        """The change of U along a direction D, given S D."""
        return self._operator.apply(direction).add(dual, -self.levels)

    def line_search(self, direction: Matrix) -> bool:
        """Move X to the minimum along a direction; False if there is none."""
        image = self._image(direction, direction)
        curvature = direction.dot(image)
        if not curvature > 0:
            return False
        step = -direction.dot(self._u) / curvature
        self._u.add(image, step)
        self.displacement.add(direction, step)
        return True


class Quartic(Quadratic):
    """The whole functional F, which is quartic in X, for any S."""

    def __init__(
        self,
        operator: LinearMap,
        space: Subspace,
        headroom: float,
        overlap: tuple[Callable[[Matrix], Matrix], Matrix] | None = None,
    ) -> None:
        """eta starts `headroom` above the highest level, and rises if F has no minimum.

        `overlap` is the product with S, and S Y. Without it the basis is orthonormal.
        """
        super().__init__(operator, space)
        self._metric: Callable[[Matrix], Matrix] = lambda block: block
        if overlap:
            self._metric, self.duals = overlap[0], overlap[1].astype(operator.precision)
        #: The length of the last line search's step, with S as the metric.
        self.last_step = 0.0
        self._shifted = space.levels - space.levels.max() - headroom
        self._e = Matrix.zeros((space.size,) * 2, operator.precision)
        self._w = self._e.copy()
        self._moved = False

    @property
    def eta(self) -> float:
        """The shift eta, which lies above all filled levels."""
        return float(self.levels[0] - self._shifted[0])

    def present_levels(self) -> np.ndarray:
        """The energy of each column of X: its first level, plus the diagonal of W."""
        return self.levels + self._w.diagonal()

    def highest_level(self) -> float:
        """An upper bound on the Ritz values of X."""
        return float(self.levels.max()) + self._w.norm()

    def orthonormal(self, vectors: Matrix) -> Matrix:
        """Replace X, in any precision, by Z = X (1 - E / 2), which is orthonormal up to E^2."""
        return vectors.add(dense.product(self._x, self._e, factor=-0.5))

    def projected(self) -> Matrix:
        """Z^T H Z in double precision, which up to E^2 is L + eta + (W + W^T) / 2."""
        return self._w.transposed().add(self._w).copy(float).scale(0.5).shift(self.levels)

    def perturb(self, change: Callable[[Matrix], Matrix]) -> float:
        """Add a matrix to H, given the product with it. Returns its size on a typical state."""
        image = change(self._x)
        inside = dense.symmetric_inner(self._x, image).mirror()
        self._u.add(image)
        self._w.add(inside)
        self._moved = True
        return inside.norm() / np.sqrt(len(self.levels))

    def _coupling(self, e: Matrix, w: Matrix) -> Matrix:
        """L E + E L + W: the matrix by which S X enters the gradient."""
        return e.copy().scale_rows(self._shifted).add(e, self._shifted).add(w)

    def gradient(self) -> Matrix:
        gradient = self._u.copy()
        if self._moved:
            if self._e.norm() > _NEGLIGIBLE:
                dense.product(self._u, self._e, factor=-1, into=gradient)
            dense.product(self.duals, self._coupling(self._e, self._w), factor=-1, into=gradient)
        return gradient

    def newton_inside(self, gradient: Matrix) -> tuple[Matrix, Matrix | None]:
        """Inside X the Hessian is diagonal: element (i, j) of A has curvature -2 (L_i + L_j)."""
        inside = dense.product(self._x, gradient, "TN")
        outside = dense.product(self.duals, inside, factor=-1, into=gradient.copy())
        inside.local /= -2 * np.add.outer(self._shifted[inside.rows], self._shifted[inside.columns])
        return outside, inside

    def _first_order(self, direction: Matrix) -> tuple[Matrix, Matrix]:
        """The changes of E and of W along a direction."""
        overlap = dense.product(self.duals, direction, "TN")
        lean = dense.product(direction, self._u, "TN")
        w = lean.transposed().add(lean).add(overlap, -self._shifted)
        w.add(overlap.copy().scale_rows(self._shifted))
        return overlap.transposed().add(overlap), w

    def hessian(self, direction: Matrix) -> Matrix:
        dual = self._metric(direction)
        image, (e, w) = self._image(direction, dual), self._first_order(direction)
        change = image.copy()
        for left, right in (
            (image, self._e),
            (self._u, e),
            (dual, self._coupling(self._e, self._w)),
            (self.duals, self._coupling(e, w)),
        ):
            dense.product(left, right, factor=-1, into=change)
        return change

    def line_search(self, direction: Matrix) -> bool:
        dual, (e1, w1) = self._metric(direction), self._first_order(direction)
        image = self._operator.apply(direction)
        e2, w2 = (dense.symmetric_inner(direction, block).mirror() for block in (dual, image))
        es, ws = [self._e, e1, e2], [self._w, w1, w2.add(e2, -self.levels)]
        image.add(dual, -self.levels)
        for _ in range(20):
            step = _nearest_minimum(self._along_line(es, ws))
            if step is not None:
                break
            self._shifted = self._shifted + self._shifted.max()
        else:
            return False
        for term, (_, first, second) in ((self._e, es), (self._w, ws)):
            term.add(first, step).add(second, step**2)
        self._u.add(image, step)
        self._x.add(direction, step)
        if self.duals is not self._x:
            self.duals.add(dual, step)
        self._moved, self.last_step = True, abs(step) * float(np.sqrt(abs(e2.diagonal().sum())))
        self.strayed = self.displacement.add(direction, step).column_norms().max() > 0.7
        return True

    def _along_line(self, es: list[Matrix], ws: list[Matrix]) -> Polynomial:
        """F as a quartic in the step, from E and W as quadratics in it."""
        coefficients = np.zeros(5)
        for power, (e, w) in enumerate(zip(es, ws, strict=True)):
            coefficients[power] += w.diagonal().sum()
            factor = w.copy(float).add(e, self._shifted)
            coefficients[power : power + 3] -= [other.dot(factor) for other in es]
        return Polynomial(coefficients)


class ConjugateDirections:
    """Polak and Ribiere's conjugate gradients."""

    def __init__(self, functional: Quadratic) -> None:
        self._functional, self.gradient = functional, functional.gradient()
        self._last: tuple[Matrix, Matrix, float] | None = None

    def search(self, descent: Matrix) -> bool:
        """One line search, given the preconditioned gradient; False if it finds no minimum."""
        slope = descent.dot(self.gradient)
        if self._last is not None:
            direction, gradient, last_slope = self._last
            descent.add(direction, max(0.0, (slope - descent.dot(gradient)) / last_slope))
        if not slope > 0 or not self._functional.line_search(descent):
            return False
        self._last, self.gradient = (descent, self.gradient, slope), self._functional.gradient()
        return True


def _nearest_minimum(quartic: Polynomial) -> float | None:
    """The first minimum downhill from zero. Beyond it, F may fall without bound."""
    slope = quartic.deriv()
    if slope.coef[0] == 0:
        return None
    # As the largest root in 1/x, it stays accurate when the higher terms are negligible.
    inverses = np.roots(slope.coef)
    downhill = inverses.real[(inverses.imag == 0) & (inverses.real * slope.coef[0] < 0)]
    return float(1 / downhill[np.argmax(np.abs(downhill))]) if len(downhill) else None
