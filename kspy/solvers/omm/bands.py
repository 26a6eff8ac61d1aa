"""The preconditioners of the direct minimisation, in the basis that H and S come in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.solvers.omm.functional import Quartic
from kspy.solvers.omm.pencil import DensePencil, Unsuited

#: Within a band, the distances of the levels from the lowest empty one differ by at most this
#: factor, unless that would take more bands than the second number.
_WIDEST, _MOST_BANDS = 3.3, 3
#: A state's step shrinks as this power of its depth, since most empty levels lie far higher.
_EXPONENT = 0.35


class DirectPreconditioner(ABC):
    """Turns a gradient of the functional into nearly the Newton step."""

    def __init__(self, lifetime: int) -> None:
        #: For how many problems its matrices serve at most.
        self.lifetime = lifetime
        self.kinetic: BlockMatrix | None = None

    @abstractmethod
    def build(self, pencil: DensePencil, functional: Quartic, floor: float) -> None:
        """Make the matrices, at Ritz vectors. `floor` is about the lowest empty level."""

    @abstractmethod
    def apply(self, functional: Quartic, gradient: Matrix) -> Matrix:
        """The preconditioned gradient, as a new block."""

    @abstractmethod
    def forget(self) -> None:
        """Free the matrices."""


class BandHessians(DirectPreconditioner):
    """Eq. 13 of Del Ben et al., with a shift lambda of its own for each band of filled states.

    Each matrix is H - lambda S on the empty states. The filled ones are lifted to the curvature
    that the functional has between them, so no direction needs to be made orthogonal to them.
    """

    def build(self, pencil: DensePencil, functional: Quartic, floor: float) -> None:
        self.forget()
        levels, eta = functional.levels, functional.eta
        depths = np.log(floor - levels)
        count = min(_MOST_BANDS, 1 + int(np.ptp(depths) / np.log(_WIDEST)))
        edges = np.searchsorted(-depths, -np.linspace(depths[0], depths[-1], count + 1)[1:-1])
        for band in (slice(*ends) for ends in pairwise(sorted({0, *edges.tolist(), len(levels)}))):
            depth = depths[band].mean()
            for shift in floor - np.exp(depth) * np.array([1, 2, 4]):  # a poor start lacks states
                lifts = 4 * eta - 3 * levels - shift
                if factor := pencil.lifted_factor(shift, functional.duals, lifts):
                    break
            else:
                raise Unsuited("a low state is missing")
            scales = np.exp(_EXPONENT * (depth - depths[band]))
            inverse = dense.factored_multiplier(dense.invert_factor(factor))
            self._bands.append((band, inverse, scales))

    def apply(self, functional: Quartic, gradient: Matrix) -> Matrix:
        step = Matrix.empty(gradient.shape, gradient.dtype)
        for band, inverse, scales in self._bands:
            step[:, band] = inverse(gradient[:, band]).scale(scales)
        return step

    def forget(self) -> None:
        self._bands: list[tuple[slice, dense.Multiplier, np.ndarray]] = []


class FixedMatrix(DirectPreconditioner):
    """(tau S + T)^-1, which is eq. 17 of the OMM paper over tau; or S^-1, without tau or T."""

    def __init__(self, tau: float | None, lifetime: int) -> None:
        super().__init__(lifetime)
        self._tau = tau
        self._inverse: dense.Multiplier | None = None

    def build(self, pencil: DensePencil, functional: Quartic, floor: float) -> None:
        self.forget()
        distances = floor - functional.levels
        gap = float(np.median(distances))
        if self._tau and self.kinetic:
            matrix = pencil.overlap.scaled(self._tau).add(self.kinetic)
        else:
            matrix = pencil.overlap.scaled(max(pencil.energies.max() - floor, 0) + gap)
        try:
            inverse = dense.invert_positive(dense.from_blocks(matrix, pencil.precision))
        except np.linalg.LinAlgError:
            raise Unsuited("T is not positive definite") from None
        self._inverse = dense.multipliers(inverse, inverse.dtype)[inverse.dtype]
        self._scales = 1.5 * gap / (distances + gap / 2)

    def apply(self, functional: Quartic, gradient: Matrix) -> Matrix:
        assert self._inverse
        outside, inside = functional.newton_inside(gradient)
        step = self._inverse(outside).scale(self._scales)
        return functional.confine(step, inside)

    def forget(self) -> None:
        self._inverse = None
