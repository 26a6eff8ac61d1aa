"""A solver of the full eigenproblem that refines the adaptive basis and solves within it.

One spin channel's energy is the least, over the amplitudes Y, of

    F(C^T H C, C^T S C) + (stiffness / 2) |Y|^2,

where F is the band's free energy, which any solver finds. Without the second term, the
confinement, the envelope would hold nothing back, and a tail that holds no electrons would be
undetermined.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kspy.adaptive.contraction import Contraction
from kspy.adaptive.estimate import energy_left
from kspy.adaptive.history import AmplitudeHistory
from kspy.adaptive.minimiser import Lbfgs
from kspy.adaptive.preconditioner import Preconditioner
from kspy.adaptive.sizes import SINGLE_GRADIENT, SINGLE_RESIDUAL
from kspy.adaptive.support import Support
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.tiled import TileMatrix
from kspy.parallel.spread import Saved
from kspy.parallel.world import world
from kspy.solvers.base import Solution, Solver, SolverError, require_finite
from kspy.system.derivatives import Derivatives

log = logging.getLogger(__name__)

#: The confinement's stiffness, in hartree. A larger one converges sooner, and costs more energy.
STIFFNESS = 2.5e-4
_FRACTION = 0.1  # the gradient's target, as a fraction of the SCF's residual
_MOST_STEPS = 200  # quasi-Newton steps for one Hamiltonian
_MOST_ROUNDS = 20  # runs of that many steps in one `solve`
_STALE = 5  # steps, after which the preconditioner takes the latest p
_MOST_CUTS = 6  # lengths that are tried for one step
_LONGEST_STEP = 0.3  # the largest change of any amplitude in one step
_NOISE = 0.03  # the error of P, over the size that the gradient is to reach
_FILTER = 0.3  # the threshold of products, over the error of P
#: SCF steps with settled functions, after which single precision is taken to hold the SCF back.
_PATIENCE = 20


class AdaptiveSolver(Solver):
    """Refines the adaptive functions, and hands the contracted matrices to the solver `inner`.

    `set_support` must precede each `set_overlap`.

    The functions are refined in step with the SCF. Once they meet their tolerance they are left
    as they are, so that the mixer sees a smooth problem, and `confirm` checks them again.
    """

    name = "adaptive"
    takes_shares = True

    def __init__(self, inner: Solver, scf_tolerance: float) -> None:
        self._finest = self.residual_share * scf_tolerance
        self.inner, self.notes = inner, inner.notes
        self._history = AmplitudeHistory()
        #: The present geometry's support; None between geometries.
        self._support: Support | None = None

    def set_support(self, support: Support, tolerance: float, *, extrapolate: bool) -> None:
        """Start a geometry from the earlier ones. `tolerance` bounds |dE/dY| / sqrt(states)."""
        self.tolerance = tolerance
        self._support, self._continues = support, extrapolate
        self._minimiser = Lbfgs(support.total_size)
        self._amplitudes = self._history.predict(support, extrapolate=extrapolate)

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        assert self._support and kinetic
        self._contraction: Contraction | None = None
        self._overlap: TileMatrix | None = None
        self._preconditioner: Preconditioner | None = None  # frees the last geometry's
        self._preconditioner = Preconditioner(self._support, overlap, kinetic, STIFFNESS)
        self._full_overlap, self._settled, self._settled_steps = overlap, False, 0

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        for _ in range(_MOST_ROUNDS):
            solution = self.solve_provisionally(hamiltonian, states, kT, tolerance)
            if self.confirm(tolerance):
                return solution
        raise SolverError("The adaptive basis does not converge. Is there a gap?")

    def solve_provisionally(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        require_finite(hamiltonian, "Hamiltonian")
        assert self._support
        target = max(self.tolerance, _FRACTION * tolerance / self.residual_share)
        self.inner.allow_slack(float(np.clip(target / 4, self.tolerance, 3 * self.tolerance)))
        self._filling, self._accuracy = (states, kT), min(tolerance, _NOISE * target)
        rounding = self.residual_share * SINGLE_RESIDUAL
        self._settled_steps += self._settled
        if self._settled_steps > _PATIENCE:
            self._accuracy = min(self._accuracy, rounding / 2)
        # Once the functions have settled, s is made for the whole rest of the SCF.
        accuracy = min(self._accuracy, self._finest) if self._settled else self._accuracy
        single = target >= SINGLE_GRADIENT and accuracy >= rounding
        self._threshold = _FILTER * (_NOISE * target if single else accuracy)
        dtype = np.float32 if single else np.float64
        old = self._contraction
        if old and (old.dtype != dtype or old.threshold > self._threshold):
            self._contraction = None
        del old
        tiled = self._support.tiling.to_tiles(hamiltonian, dtype)
        self._solve(tiled)
        if not self._settled:
            self._refine(tiled, target)
        del tiled
        self._overlap = None
        assert self._contraction
        density = self._contraction.expand(self._solution.density)
        np.multiply(density.data, states / density.dot(self._full_overlap), out=density.data)
        energy = self._solution.band_energy + self._confinement()
        return replace(self._solution, density=density, band_energy=energy)

    def _confinement(self) -> float:
        """The confinement's energy, (stiffness / 2) |Y|^2."""
        return STIFFNESS / 2 * world().total(self._amplitudes @ self._amplitudes)

    def _solve(self, hamiltonian: TileMatrix) -> None:
        """Contract H with the functions as they are, and solve."""
        if self._contraction is None:
            assert self._support
            if self._overlap is None:
                self._overlap = self._support.tiling.to_tiles(self._full_overlap, hamiltonian.dtype)
            self._contraction = Contraction(
                self._support,
                self._amplitudes,
                self._overlap,
                self._threshold,
                shared=self.inner.takes_shares,
            )
            self.inner.set_overlap(self._contraction.overlap)
        if self._settled:
            self._overlap = None
        contracted = self._contraction.contract(hamiltonian)
        self._solution = self.inner.solve_provisionally(contracted, *self._filling, self._accuracy)
        self._w_and_gradient: tuple[BlockMatrix, np.ndarray] | None = None

    def _w_and_tail_gradient(self) -> tuple[BlockMatrix, np.ndarray]:
        """The last solution's energy-weighted density matrix w, and dF/d(e Y)."""
        assert self._contraction
        if self._w_and_gradient is None:
            weighted = self.inner.energy_density()
            gradient = self._contraction.tail_gradient(self._solution.density, weighted)
            self._w_and_gradient = weighted, gradient
        return self._w_and_gradient

    def _gradient(self) -> tuple[np.ndarray, float]:
        """dE/dY, and its size in the tolerance's measure."""
        assert self._support
        gradient = self._support.enveloped(self._w_and_tail_gradient()[1])
        gradient += STIFFNESS * self._amplitudes
        return gradient, math.sqrt(world().total(gradient @ gradient) / self._filling[0])

    def _refine(self, hamiltonian: TileMatrix, target: float) -> None:
        """Take quasi-Newton steps in Y until the gradient's size is at most `target`."""
        assert self._preconditioner
        (gradient, size), steps = self._gradient(), 0
        first = size
        while size > target and steps < _MOST_STEPS:
            if steps % _STALE == 0:
                self._preconditioner.set_density(self._solution.density, self._filling[0])
            step = self._minimiser.direction(gradient, self._preconditioner).astype(np.float64)
            step *= min(1, _LONGEST_STEP / max(world().allgather(np.abs(step).max(initial=0))))
            start = self._amplitudes
            new, size = self._search(hamiltonian, step, gradient)
            self._minimiser.learn(self._amplitudes - start, new - gradient, self._preconditioner)
            gradient, steps = new, steps + 1
        self._settled = steps == 0 and size <= self.tolerance == target
        log.debug(
            "adaptive basis: %d steps took the gradient from %.1e to %.1e", steps, first, size
        )

    def _search(
        self, hamiltonian: TileMatrix, step: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Take the step, or less if it overshoots, and return the new `_gradient`.

        Near the minimum only the slope can tell: the energy's change is lost in its noise.
        """
        start, before = self._amplitudes, self._free_energy()
        noise = _NOISE * self._filling[0] * max(self._accuracy, self._solution.error)
        for _ in range(_MOST_CUTS):
            self._amplitudes, self._contraction = start + step, None
            self._solve(hamiltonian)
            new, size = self._gradient()
            fall, slope = world().sum(np.array([-gradient @ step, new @ step]))
            rise = world().broadcast(self._free_energy() - before)
            if rise <= noise and slope <= fall:
                break
            by_slope = fall / (fall + max(slope, fall))
            by_energy = fall / (2 * (fall + rise)) if rise > noise else 1.0
            step = step * max(min(by_slope, by_energy), 0.1)
        return new, size

    def _free_energy(self) -> float:
        solution, kT = self._solution, self._filling[1]
        return solution.band_energy - kT * solution.entropy + self._confinement()

    def confirm(self, tolerance: float) -> bool:
        self._settled = self._gradient()[1] <= 2 * self.tolerance
        return self.inner.confirm(tolerance) and self._settled

    def energy_density(self) -> BlockMatrix:
        assert self._contraction
        return self._contraction.expand(self._w_and_tail_gradient()[0])

    def finish(self) -> tuple[Derivatives, float]:
        """End the geometry, after `energy_density`, and free its matrices.

        Returns the confinement's energy with the derivatives through the envelope, and an estimate
        of how far the energy lies above the full basis's.
        """
        assert self._support and self._contraction and self._preconditioner
        weighted, tail_gradient = self._w_and_tail_gradient()
        derivatives = self._support.derivatives(self._amplitudes, tail_gradient)
        derivatives.energy = self._confinement()
        residuals = self._contraction.residuals(self._solution.density, weighted)
        curvature = self._preconditioner.curvature
        self._contraction = self._overlap = self._preconditioner = self._w_and_gradient = None
        self._minimiser.pairs.clear()
        left = energy_left(self._support, curvature, *residuals)
        self._history.add(self._support.amplitudes(self._amplitudes), continues=self._continues)
        self._support = None
        return derivatives, derivatives.energy + left

    def save(self) -> Saved:
        """The amplitudes and the inner solver's warm start, for a checkpoint.

        Within an SCF the amplitudes are the present ones; after it, those of the last geometries.
        """
        history = self._history
        if self._support:
            history = AmplitudeHistory()
            history.add(self._support.amplitudes(self._amplitudes), continues=False)
        parts = {"track.": history.save(), f"{self.inner.name}.": self.inner.save()}
        return {name + key: value for name, part in parts.items() for key, value in part.items()}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        for name, part in ("track.", self._history), (f"{self.inner.name}.", self.inner):
            part.load({k.removeprefix(name): v for k, v in saved.items() if k.startswith(name)})
