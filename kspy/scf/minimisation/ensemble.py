"""Density matrices with fractional occupations, as dense arrays in an orthonormal basis.

The P that minimises Tr(X P) + (shift / 2) |P|^2 - kT S(P) has the eigenvectors of X. An eigenvalue
y of X belongs to the level e with y = e - shift f(e), so P = f(X + shift P). With X = H - shift P0
that is a level-shifted SCF step from P0, which is exact at any temperature once P = P0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from kspy.solvers.smearing import Smearing

_TABLE = np.linspace(-40, 40, 1601)  # values of (e - mu) / kT, beyond which f is 0 or 1
#: The largest curvature 1 / chi that a model counts on, in hartree. A step along a stiffer pair of
#: levels saturates.
_STIFFEST = 0.2
_KICK = 0.5  # about how far a kick splits half-filled levels, over the shift
_EMPTY = 1e-10  # an occupation that adds nothing to a response


@dataclass(frozen=True)
class FillingRule:
    """How many states are filled, and by what rule."""

    #: The filled states of each spin; or one number for all spins, which then have one chemical
    #: potential.
    states: tuple[float, ...]
    kT: float
    smearing: Smearing

    @cached_property
    def largest_shift(self) -> float:
        """The largest level shift that keeps y = e - shift f(e) monotonic, if f rises anywhere."""
        return 0.8 * self.kT / max(-self.smearing.delta(_TABLE).min(), 1e-100)

    def reduced_levels(self, values: np.ndarray, shift: float) -> np.ndarray:
        """(e - mu) / kT for the eigenvalues y of each spin."""
        groups = values.reshape(len(self.states), -1) / self.kT
        filled = [
            self._fill(*group, shift / self.kT) for group in zip(groups, self.states, strict=True)
        ]
        return np.reshape(filled, values.shape)

    def _fill(self, values: np.ndarray, states: float, shift: float) -> np.ndarray:
        """e - mu for eigenvalues y, with the mu that fills `states`; all in units of kT."""
        occupation, delta = self.smearing.occupation, self.smearing.delta
        table = _TABLE - shift * occupation(_TABLE)

        def levels(mu: float) -> np.ndarray:
            y = values - mu
            x = np.interp(y, table, _TABLE) + y - np.clip(y, table[0], table[-1])
            for _ in range(3):
                x -= (x - shift * occupation(x) - y) / (1 + shift * delta(x))
            return x

        def excess(mu: float) -> float:
            return float(occupation(levels(mu)).sum() - states)

        low, high = values.min() - 100, values.max() + shift + 100
        if not 0 < states < len(values):
            return levels(high if states else low)
        return levels(brentq(excess, low, high, xtol=1e-13 * (1 + shift), maxiter=200, disp=False))


class Ensemble:
    """P of each spin, with the H that gives it exactly. Occupations are per state."""

    def __init__(self, shifted: np.ndarray, shift: float, rule: FillingRule) -> None:
        """`shifted` is each spin's X, and P = f(X + shift P)."""
        self._rule = rule
        values, self._vectors = np.linalg.eigh(shifted)
        self._reduced = rule.reduced_levels(values, shift)
        self.occupations = rule.smearing.occupation(self._reduced)
        self.entropy = float(rule.smearing.entropy(self._reduced).sum())
        self.density = self.function(self.occupations)
        self.hamiltonian = shifted + shift * self.density

    def function(self, values: np.ndarray) -> np.ndarray:
        """The matrices with P's eigenvectors and these eigenvalues."""
        return (self._vectors * values[:, None]) @ self._vectors.mT

    @cached_property
    def _susceptibility(self) -> np.ndarray:
        """chi, with dP = -chi dH: in P's eigenbasis, each element's (f_i - f_j) / (e_j - e_i)."""
        x, f = self._reduced[:, None], self.occupations[:, None]
        close = np.abs(x - x.mT) < 1e-4
        quotients = np.where(close, self._rule.smearing.delta(x), (f.mT - f) / (x - x.mT + close))
        return np.maximum(quotients, 0) / self._rule.kT

    def stiffness(self, steps: np.ndarray) -> np.ndarray:
        """Each flat change of P over chi: the entropy's curvature, but never above _STIFFEST."""
        vectors, factors = self._vectors, 1 / np.maximum(self._susceptibility, 1 / _STIFFEST)
        rotated = vectors.mT @ steps.reshape(-1, *vectors.shape) @ vectors
        return (vectors @ (factors * rotated) @ vectors.mT).reshape(steps.shape)

    def response(self, potentials: np.ndarray, shift: float) -> np.ndarray:
        """Rows r for some changes A of X, with r_a . r_b = Tr(A chi B) at fixed electron numbers.

        Here chi is the response to X, which the shift lowers to 1 / (1 / chi + shift).
        """
        rows, counts = [], []
        for spin, (vectors, f) in enumerate(zip(self._vectors, self.occupations, strict=True)):
            held = 1 + int(np.flatnonzero(np.abs(f) > _EMPTY).max(initial=0))
            chi = self._susceptibility[spin, :held]
            root = np.sqrt(chi / (1 + shift * chi) * np.where(np.arange(len(f)) < held, 1, 2))
            rotated = vectors[:, :held].T @ potentials[:, spin] @ vectors
            rows.append((rotated * root).reshape(len(potentials), -1))
            counts.append((root * np.eye(*root.shape)).ravel())
        if len(self._rule.states) == 1:
            rows, counts = [np.hstack(rows)], [np.concatenate(counts)]
        for own, count in zip(rows, counts, strict=True):  # mu follows the potential
            where = np.flatnonzero(count)
            unit = count[where] / count[where].max(initial=0)
            own[:, where] -= np.outer(own[:, where] @ unit, unit / (unit @ unit or 1))
        return np.hstack(rows)


def first_ensemble(
    shifted: np.ndarray, shift: float, rule: FillingRule, kick: np.ndarray | None
) -> Ensemble:
    """The ensemble of X = `shifted`. A random symmetric `kick` splits partly filled levels."""
    ensemble = Ensemble(shifted, shift, rule)
    if kick is None:
        return ensemble
    partly = 4 * np.maximum(ensemble.occupations * (1 - ensemble.occupations), 0)
    window = ensemble.function(np.sqrt(partly))
    size = _KICK * shift / np.sqrt(1 + partly.sum())
    return Ensemble(shifted + size * window @ kick @ window, shift, rule)
