"""Minimisation of F(P) = E(P) - kT S(P) over all ensembles.

Each step goes to the minimum of a model about the best P so far, in which the entropy is exact:

    Tr(H dP) + dP K dP / 2 + penalty |dP|^3 / 3 - kT S(P + dP).

The model needs no grid, so its minimum is cheap to find. A step that would raise F is not taken,
and raises the penalty (Cartis, Gould and Toint, Math. Program. 127, 245 (2011)). The idea is
that of the augmented Roothaan-Hall method (Host et al., J. Chem. Phys. 129, 124106 (2008)), with
fractional occupations.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from kspy.scf.minimisation.ensemble import Ensemble, FillingRule
from kspy.scf.minimisation.hxc_kernel import PRIOR, HxcKernel

log = logging.getLogger(__name__)

_PLAIN_SHIFT = 0.25  # hartree: the level shift of the step whose size is the residual
_FIRST_PENALTY, _LEAST_PENALTY = 8.0, 1e-3  # hartree
_SHORT = 0.05  # a step below this length fails for want of a secant, not of a penalty
_ROUNDING = 2e-12  # of a difference of energies
_SMALL_CHANGE = 1e-4  # of the energy, below which the grid's screening would blur it
_FLATTEST = 1e-4  # the least curvature of a Newton step, over that without K


class Point(NamedTuple):
    """An ensemble, with its Kohn-Sham H and its free energy, which counts each state once."""

    ensemble: Ensemble
    hamiltonian: np.ndarray
    free_energy: float


class Minimiser:
    """Minimises F over dense density matrices in an orthonormal basis.

    `propose` and `accepts` take turns.
    """

    def __init__(self, first: Ensemble, rule: FillingRule, secants: int, newton_steps: int) -> None:
        self._rule, self._kernel = rule, HxcKernel(secants)
        self._newton_steps, self._penalty = newton_steps, _FIRST_PENALTY
        self._best: Point | None = None
        #: The proposal, and the change of F that the model expects of it.
        self._trial, self._predicted = first, 0.0

    @property
    def best(self) -> Point:
        """The point with the lowest free energy so far."""
        assert self._best is not None
        return self._best

    def propose(self) -> Ensemble:
        """The next ensemble to try: the first one, or the minimum of the model."""
        if self._best is not None:
            self._trial, self._predicted = self._model_minimum()
        return self._trial

    def accepts(self, hamiltonian: np.ndarray, energy: float) -> bool:
        """Learn H and E of the proposal. It becomes the best point if it has the lowest F."""
        trial, kT, best = self._trial, self._rule.kT, self._best
        point = Point(trial, hamiltonian, energy - kT * trial.entropy)
        if best is None:
            self._best = point
            return True
        step, change = trial.density - best.ensemble.density, point.free_energy - best.free_energy
        if abs(self._predicted) < _SMALL_CHANGE:  # the trapezoidal rule is then more exact
            change = float(np.vdot(hamiltonian + best.hamiltonian, step)) / 2
            change -= kT * (trial.entropy - best.ensemble.entropy)
        taken = change < _ROUNDING
        self._adjust_penalty(change, float(np.linalg.norm(step)))
        self._kernel.add(step, hamiltonian - best.hamiltonian, taken=taken)
        self._best = point if taken else best
        return taken

    def _adjust_penalty(self, change: float, length: float) -> None:
        """Lower the cubic penalty if F fell about as predicted, and raise it if F hardly fell."""
        log.debug(
            "minimiser: F changed by %.2e for %.2e, over %.1e with a penalty of %.1e",
            *(change, self._predicted, length, self._penalty),
        )
        if change < 0.7 * self._predicted + _ROUNDING:
            self._penalty = max(self._penalty / 3, _LEAST_PENALTY)
        elif change > 0.1 * self._predicted:
            missed = 3 * (change - self._predicted) / max(length, _SHORT) ** 3
            self._penalty = max(2 * self._penalty, 0.2 * missed)

    def plain_step(self) -> Ensemble:
        """Where a level-shifted SCF step leads from the best point."""
        shift, best = min(_PLAIN_SHIFT, self._rule.largest_shift), self.best
        return Ensemble(best.hamiltonian - shift * best.ensemble.density, shift, self._rule)

    def _model_minimum(self) -> tuple[Ensemble, float]:
        """The ensemble at the model's minimum, by Newton's method, and the model's change of F."""
        best, kT, penalty = self.best, self._rule.kT, self._penalty
        rows, middle = self._kernel.correction(best.ensemble)

        def model(ensemble: Ensemble) -> tuple[float, np.ndarray]:
            """The model's change of F at an ensemble, and its derivative by P."""
            step = ensemble.density - best.ensemble.density
            change = PRIOR * step + (middle @ (rows @ step.ravel()) @ rows).reshape(step.shape)
            cubic = penalty * np.linalg.norm(step) * step
            value = np.vdot(best.hamiltonian + change / 2 + cubic / 3, step)
            value -= kT * (ensemble.entropy - best.ensemble.entropy)
            return float(value), best.hamiltonian + change + cubic - ensemble.hamiltonian

        ensemble, (value, gradient) = best.ensemble, model(best.ensemble)
        for _ in range(self._newton_steps):
            step = (ensemble.density - best.ensemble.density).ravel()
            length = float(np.linalg.norm(step))
            shift = min(PRIOR + penalty * length, self._rule.largest_shift)
            curvatures = np.vstack([rows, step]), block_diag(middle, penalty / (length or 1))
            direction, gain = _newton_step(ensemble, gradient, *curvatures, shift)
            if gain < 1e-2 * -value:
                break
            shifted = ensemble.hamiltonian - shift * ensemble.density
            for fraction in 0.35 ** np.arange(8):
                trial = Ensemble(shifted + fraction * direction, shift, self._rule)
                if (found := model(trial))[0] < value + _ROUNDING:
                    break
            else:
                break
            ensemble, (value, gradient) = trial, found
            if gain < _ROUNDING or abs(value + gain) < 0.02 * gain:
                break
        return ensemble, value


def _newton_step(
    ensemble: Ensemble, gradient: np.ndarray, rows: np.ndarray, middle: np.ndarray, shift: float
) -> tuple[np.ndarray, float]:
    """The change of X that solves (1 + B^T M B chi) dX = gradient, and the fall that it promises.

    Woodbury's formula leaves a small matrix. Where that has negative curvature, the step goes down.
    """
    potentials = np.vstack([rows, gradient.ravel()]).reshape(-1, *gradient.shape)
    responses = ensemble.response(potentials, shift)
    products = responses @ responses.T
    values, vectors = np.linalg.eigh(products[:-1, :-1])
    seen = values > max(1e-13 * values[-1], 0)
    roots, vectors = np.sqrt(values[seen]), vectors[:, seen]
    curvatures, modes = np.linalg.eigh((vectors * roots).T @ middle @ (vectors * roots))
    along = (products[-1, :-1] @ vectors / roots) @ modes
    safe = np.maximum(np.abs(1 + curvatures), _FLATTEST)
    changed = safe != 1 + curvatures
    amounts = along * np.where(changed, (1 - 1 / safe) / np.where(changed, curvatures, 1), 1 / safe)
    correction = middle @ (vectors * roots) @ (modes @ amounts) @ rows
    gain = (products[-1, -1] + along**2 @ (1 / safe - 1)) / 2
    return gradient - correction.reshape(gradient.shape), float(gain)
