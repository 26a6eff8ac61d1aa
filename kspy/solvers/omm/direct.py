"""The papers' way, for whole occupations across a gap: minimise in the basis that H comes in.

The conjugate gradients go on from one SCF step to the next, for a line search or two in each. H is
never reduced, and the vectors are neither made orthonormal nor rotated between the searches.
Recurrences in single precision carry H X and S X. They are made afresh, at Ritz vectors, for each
geometry, for a new preconditioner, and when their rounding errors near the tolerance.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Mapping

import numpy as np

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.dense import Matrix
from kspy.parallel.spread import Saved
from kspy.parallel.world import world
from kspy.solvers.base import Solution, Survey
from kspy.solvers.omm.bands import DirectPreconditioner
from kspy.solvers.omm.functional import ConjugateDirections, Quartic
from kspy.solvers.omm.gap import Certificate, least_gap
from kspy.solvers.omm.pencil import DensePencil, Unsuited
from kspy.solvers.omm.start import OrbitalHistory, cold_start, ritz_rotation
from kspy.solvers.subspace.solver import energy_density
from kspy.solvers.subspace.space import Subspace

log = logging.getLogger(__name__)

_MAGNIFICATION = 500  # the error of P over the rounding error of the recurrences
_FAR = 0.1  # how far the states may move before the preconditioner is made anew
_RENEWAL = 4.0  # what a new preconditioner costs, in line searches
_UNCHECKED = 20  # problems, or line searches in one, after which the gap is checked
_TIGHTEST = 1e-11


class DirectMinimiser:
    """Minimises the functional in the atomic orbitals, from one H and geometry to the next.

    Its methods raise `Unsuited` if the problem turns out to need the general method.
    """

    def __init__(
        self,
        preconditioner: DirectPreconditioner,
        single: bool,
        most_searches: int,
        work: Counter[str],
    ) -> None:
        self._preconditioner, self._single = preconditioner, single
        self._most_searches, self._work = most_searches, work
        #: The vectors X at which the functional began, or will begin.
        self._origin: Matrix | None = None
        self._functional: Quartic | None = None
        self._pencil: DensePencil | None = None
        self._borrowed = False
        self._history = OrbitalHistory()
        #: The last geometry's orbitals Z, with P = Z Z^T, and its S Z.
        self._left: tuple[Matrix, Matrix] | None = None
        #: The gap above the filled states, and the lowest empty state if that has been found.
        self._gap = 0.0
        self._empty: np.ndarray | None = None
        #: Since the preconditioner was made: how far the states have moved, in how many problems.
        self._travel, self._age = np.inf, 0
        #: The best line search's gain with this preconditioner, as a logarithm, and how many
        #: searches
        #: have been lost by gaining less. It ages quickly as the atoms move.
        self._best_gain, self._lost = 0.0, 0.0
        #: The estimated error of P, the part of it that is rounding, and a factor on the rest.
        self._error, self._drift, self._caution = 0.0, 0.0, 1.0

    @property
    def vectors(self) -> Matrix | None:
        """The coefficients X, which are nearly orthonormal."""
        if self._origin and self._functional:
            return self._origin.copy().add(self._functional.displacement)
        return self._origin

    def start_from(self, vectors: Matrix, gap: float) -> None:
        """Start from coefficients X that the general method has found, with their gap."""
        self._origin, self._gap = vectors, gap

    def start_near(self, vectors: Matrix, other: DirectMinimiser) -> None:
        """Start from another k-point's states, which are too rough to show a gap."""
        self._origin, self._gap, self._borrowed = vectors, other._gap / 2, True

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None) -> None:
        if self._pencil and self._functional:
            self._origin, duals = self._orbitals, self._functional.duals
            self._history.add(self._pencil.sample, self._origin)
            self._left = self._origin, duals
        last, self._functional = self._pencil and self._pencil.precision, None
        self._pencil = None  # frees its matrices first
        self._pencil, self._preconditioner.kinetic = DensePencil(overlap, self._single), kinetic
        if self._pencil.precision != last:
            self._travel = np.inf
        if self._origin and self._origin.shape[0] != self._pencil.dimension:
            self._origin, self._left, self._empty, self._history = (
                None,
                None,
                None,
                OrbitalHistory(),
            )
        if self._left:
            self._origin = self._history.extrapolated(self._pencil.sample, *self._left)
            step = self._origin.copy().add(self._left[0], -1)
            self._travel += step.norm() / self._left[0].norm()

    def minimise(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float, prove: bool
    ) -> None:
        """Minimise until the estimated error of P is within the tolerance.

        With `prove`, the gap is proved, and the error is a bound in place of an estimate.
        """
        assert self._pencil
        if states % 1 or states >= self._pencil.dimension or tolerance < _TIGHTEST:
            raise Unsuited("the occupations are not whole, or rounding errors matter")
        self._least_gap, self._age = least_gap(kT, tolerance), self._age + 1
        self.states, self._bearable = int(states), 0.0 if prove else tolerance
        self._take(hamiltonian, self.states, tolerance)
        for _ in range(5):
            self._minimise(tolerance)
            if not prove:
                return
            self._restart(0.0)
            if self._verify(tolerance):
                return
        raise Unsuited("the error cannot be bounded")

    def survey(self) -> Survey:
        """The filled levels, roughly, and the lowest empty one."""
        if self._empty is None:
            self._restart(self._bearable)
            self._empty = self._certificate().lowest_empty_state()
        assert self._functional
        floor = self._follow_gap() + self._gap
        return Survey(self._functional.present_levels(), self.states, floor)

    def confirm(self, tolerance: float, empty_from: float) -> bool:
        """Prove the gap, and check the estimated error against a bound, which is a few times it.

        The gap must reach up to the level `empty_from` at least.
        """
        assert self._functional
        self._least_gap = max(self._least_gap, empty_from - self._functional.levels[-1])
        return self._verify(3 * tolerance)

    def _take(self, hamiltonian: BlockMatrix, states: int, tolerance: float) -> None:
        """Set the next H, and update, restart or start the recurrences for it."""
        pencil = self._pencil
        assert pencil
        last = pencil.hamiltonian if self._functional else None
        pencil.set_hamiltonian(hamiltonian)
        borrowed, self._borrowed = self._borrowed, False
        if self._origin is None or self._origin.shape[1] != states:
            self._functional, self._origin, self._empty, self._left = None, None, None, None
            vectors, gap = cold_start(pencil, states)
            if gap < 2 * self._least_gap:
                raise Unsuited("there seems to be no gap")
            self._origin, self._gap = vectors, gap / 2  # a small basis widens it
            self._restart(tolerance)
            self._build()
        elif borrowed:
            self._restart(tolerance)
            self._build()
        elif self._stale(tolerance):
            self._renew(tolerance)
        elif not (self._functional and last) or self._drift > 0.3 * tolerance:
            self._restart(tolerance)
        else:
            size = self._functional.perturb(dense.multiplier(hamiltonian - last, pencil.precision))
            self._drift += self._rounding * size

    @property
    def _rounding(self) -> float:
        """The error of P that rounding brings, for each unit of change in the recurrences."""
        assert self._pencil
        return _MAGNIFICATION * float(np.finfo(self._pencil.precision).eps)

    def _stale(self, tolerance: float) -> bool:
        """Whether the states have gone far from the preconditioner's, and are slowing down.

        In an SCF, the tolerance tells how far they have still to go.
        """
        old = self._age > min(self._preconditioner.lifetime, _UNCHECKED)
        return (
            old
            or self._lost > _RENEWAL
            or self._travel > max(_FAR, 3 * self._error, 20 * tolerance)
        )

    def _restart(self, tolerance: float) -> None:
        """Begin the recurrences at Ritz vectors."""
        pencil, vectors = self._pencil, self.vectors
        assert pencil and vectors
        self._work["restarts"] += 1
        self._origin, self._functional = vectors, None
        rough = self._rounding < 0.1 * tolerance
        vectors = vectors.astype(pencil.precision if rough else float)
        images, duals = pencil.images(vectors, vectors.dtype)
        small = dense.symmetric_inner(vectors, images), dense.symmetric_inner(vectors, duals)
        levels, rotation = ritz_rotation(*small, vectors.shape[1])
        self._origin = dense.product(vectors, rotation).astype(float)
        duals = dense.product(duals, rotation)
        residuals = dense.product(images, rotation, into=duals.copy().scale(-levels))
        space = Subspace(self._origin, levels, residuals.astype(pencil.precision))
        headroom = self._gap + levels[-1] - float(np.median(levels))
        self._functional = Quartic(pencil, space, headroom, (pencil.metric, duals))
        self._drift = self._rounding * rough

    def _renew(self, tolerance: float) -> None:
        """Restart at Ritz vectors, find the gap again, and make a new preconditioner."""
        self._preconditioner.forget()
        self._restart(tolerance)
        self._empty = self._certificate().lowest_empty_state()
        self._follow_gap()
        self._build()

    def _build(self) -> None:
        assert self._pencil and self._functional
        self._work["preconditioners"] += 1
        floor = self._functional.levels[-1] + self._gap
        self._preconditioner.build(self._pencil, self._functional, floor)
        self._travel, self._age, self._best_gain, self._lost = 0.0, 1, 0.0, 0.0

    def _minimise(self, tolerance: float) -> None:
        """Search along conjugate directions until the estimated error is within the tolerance.

        A line search that divides the gradient by q leaves about 1 / (q - 1) of its own step.
        """
        directions, ratio = None, 0.0
        for search in range(1, self._most_searches + 1):
            functional = self._functional
            assert functional
            directions = directions or ConjugateDirections(functional)
            if (before := directions.gradient.norm()) == 0:
                self._error = self._drift
                return
            self._work["line searches"] += 1
            if not directions.search(self._preconditioner.apply(functional, directions.gradient)):
                if self._verify(tolerance):  # only rounding errors were left
                    return
                break
            step = functional.last_step * np.sqrt(2 / len(functional.levels))
            self._travel, self._drift = self._travel + step, self._drift + self._rounding * step
            ratio = min(0.9, max(directions.gradient.norm() / before, 0.7 * ratio))
            self._count_gain(-np.log(max(ratio, 0.1)))
            self._error = self._caution * step * ratio / (1 - ratio) + self._drift
            log.debug(
                "Step %.1e, ratio %.2f, error %.1e of %.1e", step, ratio, self._error, tolerance
            )
            if self._error <= tolerance:
                return
            if self._stale(tolerance) or search % _UNCHECKED == 0:
                directions = functional = None
                self._renew(tolerance)
            elif self._drift > 0.7 * self._error:
                directions = functional = None
                self._restart(tolerance)
        raise Unsuited("the minimisation is slow")

    def _count_gain(self, gain: float) -> None:
        """Record the logarithm of a line search's gain, which tells how the preconditioner ages."""
        self._best_gain = max(self._best_gain, gain)
        self._lost += max(0.0, 0.8 - gain / self._best_gain)

    def _certificate(self) -> Certificate:
        """A proof of half the known gap, or failing that of the least gap that will do."""
        functional = self._functional
        assert self._pencil and functional
        gaps = [max(self._least_gap, self._gap / 2), self._least_gap]
        top = functional.highest_level()
        return Certificate(self._pencil, functional.duals, functional.levels, top, gaps)

    def _verify(self, tolerance: float) -> bool:
        """Whether P is within the tolerance, and mu within the gap."""
        assert self._functional
        slack = max(self._least_gap / 3, self._gap / 10)
        if self._functional.highest_level() > self._functional.levels[-1] + slack:
            self._restart(0.0)
        certificate = self._certificate()
        bound = certificate.error(self._functional.gradient()) + self._drift
        if certificate.gap < self._gap / 2:  # another state has come down, perhaps past mu
            self._empty = certificate.lowest_empty_state()
            self._follow_gap()
            if self._certificate().gap < self._gap / 2:
                raise Unsuited("the state above the gap was not found")
            return False
        if self._empty is None:
            self._empty = certificate.lowest_empty_state()
        log.debug("The error is at most %.1e, and was thought to be %.1e", bound, self._error)
        self._error = bound
        self._caution = max(1.0, self._caution * min(10.0, 2 * bound / tolerance))
        return bound <= tolerance

    def _follow_gap(self) -> float:
        """Update the gap to first order in the change of H. Returns the last filled level."""
        assert self._pencil and self._functional
        last_filled = float(self._functional.present_levels().max())
        if (state := self._empty) is not None:
            matrices = self._pencil.hamiltonian, self._pencil.overlap
            energy, norm = (np.vdot(state, matrix.times(state)).real for matrix in matrices)
            self._gap = max(world().broadcast(energy / norm) - last_filled, self._least_gap)
        return last_filled

    def solution(self) -> Solution:
        """The solution with P = X (2 - X^T S X) X^T, which is formed as Z Z^T."""
        vectors = self.vectors
        assert self._pencil and self._functional and vectors
        self._orbitals = self._functional.orthonormal(vectors)
        rough = self._rounding < 10 * self._bearable
        orbitals = self._orbitals.astype(self._pencil.precision if rough else float)
        density = dense.to_blocks(dense.gram(orbitals), self._pencil.overlap.pattern)
        self._density = None if rough else BlockMatrix(density.pattern, density.data.copy())
        potential = self._follow_gap() + self._gap / 2
        error = max(self._error, 0.1 * self._rounding * rough)
        return Solution(density, density.dot(self._pencil.hamiltonian), 0.0, potential, error)

    def energy_density(self) -> BlockMatrix:
        vectors = self.vectors
        assert self._pencil and self._functional and vectors
        orbitals, pattern = self._functional.orthonormal(vectors), self._pencil.overlap.pattern
        density = self._density or dense.to_blocks(dense.gram(orbitals), pattern)
        return energy_density(orbitals, self._functional.projected(), density)

    def save(self) -> Saved:
        if not (self._pencil and self._functional):
            return {}
        saved = {"coefficients": self._orbitals.spread(), "gap": np.array(self._gap)}
        saved |= {"sample": self._pencil.sample, **self._history.save()}
        return saved | {"duals": self._functional.duals.spread()}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self.start_from(orbitals := Matrix.from_array(saved["coefficients"]), float(saved["gap"]))
        self._history.load(saved)
        self._history.add(saved["sample"], orbitals)
        self._left = orbitals, Matrix.from_array(saved["duals"])
