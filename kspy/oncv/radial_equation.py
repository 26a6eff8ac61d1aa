"""The scalar-relativistic radial equation of Koelling and Harmon, J. Phys. C 10, 3107 (1977).

With x = ln r, the mass M = 1 + (e - V) / 2c^2 and Q = (dR/dx) / M, it reads

    dR/dx = M Q,    dQ/dx = (l(l + 1) / M + 2 r^2 (V - e)) R - Q.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from ase.units import alpha
from scipy.linalg.lapack import dtbtrs

from kspy.oncv.log_grid import RADII, STEP, WEIGHTS, at_midpoints

#: A bound state ends where it has fallen by this power of e beyond its turning point.
_DECAY = 25.0
_MIDDLES = np.sqrt(RADII[1:] * RADII[:-1])


def count_nodes(values: np.ndarray) -> int:
    """A wave's changes of sign, but for those at the nucleus, where a GGA's potential is noisy."""
    return int(np.count_nonzero(np.diff(values[np.searchsorted(RADII, 1e-4) :] < 0)))


class UnboundError(ArithmeticError):
    """A potential does not bind the state that was asked for."""


class Wave(NamedTuple):
    """A solution on the logarithmic grid. It is zero beyond the last radius that was solved for."""

    l: int
    energy: float
    #: The large component R, and dR/dr.
    values: np.ndarray
    slopes: np.ndarray
    #: R^2 plus the small component's square.
    squares: np.ndarray

    def scaled(self, factor: float) -> Wave:
        parts = factor * self.values, factor * self.slopes, factor**2 * self.squares
        return Wave(self.l, self.energy, *parts)


class RadialEquation:
    """The equation in one spherical potential, for any l and energy."""

    def __init__(self, potential: np.ndarray) -> None:
        self.potential = potential
        self._in_between = at_midpoints(RADII * potential) / _MIDDLES

    def _integrate(self, l: int, energy: float, start: int, end: int) -> np.ndarray:
        """[(R, Q), point] from the point `start` to `end`, either way, by Runge and Kutta's steps.

        The equation is linear, so all the steps together are one banded triangular system.
        """
        low, high, way = min(start, end), max(start, end), 1 if end > start else -1

        def coefficients(radii: np.ndarray, potential: np.ndarray) -> np.ndarray:
            mass = 1 + alpha**2 / 2 * (energy - potential)
            return np.array([mass, l * (l + 1) / mass + 2 * radii**2 * (potential - energy)])

        nodes = coefficients(RADII[low : high + 1], self.potential[low : high + 1])[:, ::way]
        middles = coefficients(_MIDDLES[low:high], self._in_between[low:high])[:, ::way]

        def change(at: np.ndarray, y: np.ndarray) -> np.ndarray:
            return way * STEP * np.array([at[0] * y[1], at[1] * y[0] - y[1]])

        unit = np.eye(2)[:, :, None] * np.ones(high - low)
        first = change(nodes[:, :-1], unit)
        second = change(middles, unit + first / 2)
        third = change(middles, unit + second / 2)
        steps = unit + (first + 2 * (second + third) + change(nodes[:, 1:], unit + third)) / 6
        bands, given = np.zeros((4, 2 * (high - low + 1))), np.zeros(2 * (high - low + 1))
        bands[2:, :-2:2], bands[1:3, 1:-2:2] = -steps[:, 0], -steps[:, 1]
        given[:2] = 1, l / nodes[0, 0] if way > 0 else -np.sqrt(abs(nodes[1, 0]))
        return dtbtrs(bands, given, uplo="L", diag="U")[0].reshape(-1, 2).T

    def _wave(self, l: int, energy: float, solution: np.ndarray) -> Wave:
        large, q = np.pad(solution, [(0, 0), (0, len(RADII) - solution.shape[1])])
        mass = 1 + alpha**2 / 2 * (energy - self.potential)
        small = (alpha / 2 / RADII) ** 2 * (q**2 + l * (l + 1) * (large / mass) ** 2)
        return Wave(l, energy, large, mass * q / RADII, large**2 + small)

    def regular(self, l: int, energy: float, radius: float) -> Wave:
        """The solution that is regular at the nucleus, out to a radius. Its largest value is 1."""
        solution = self._integrate(l, energy, 0, int(np.searchsorted(RADII, radius)))
        return self._wave(l, energy, solution / np.abs(solution[0]).max())

    def bound(self, n: int, l: int, guess: float) -> Wave:
        """The normalised state with n - l - 1 nodes, by shooting from a guess of its level."""
        effective = self.potential + (l + 0.5) ** 2 / (2 * RADII**2)
        low, high, energy = float(effective[RADII > 1e-4].min()), 0.0, guess
        for _ in range(200):
            if not low < energy < high:
                energy = -np.sqrt(low * min(high, -1e-4))
            if not (allowed := np.flatnonzero(effective[:-20] < energy)).size or low > -1e-4:
                break
            turn = allowed[-1]
            inner = self._integrate(l, energy, 0, turn)
            if (extra := count_nodes(inner[0]) - (n - l - 1)) != 0:
                low, high = (low, energy) if extra > 0 else (energy, high)
                continue
            decays = STEP * RADII[turn:] * np.sqrt(2 * np.abs(effective[turn:] - energy))
            end = min(turn + int(np.searchsorted(np.cumsum(decays), _DECAY)), len(RADII) - 1)
            outer = self._integrate(l, energy, end, turn)[:, ::-1]
            inner, outer = inner / inner[0, -1], outer / outer[0, 0]
            wave = self._wave(l, energy, np.hstack([inner[:, :-1], outer]))
            norm = WEIGHTS @ wave.squares
            # The kink at the turning point gives the level's error, to first order.
            error = RADII[turn] * (inner[1, -1] - outer[1, 0]) / (2 * norm)
            if abs(error) < 1e-11 * (1 + abs(energy)):
                return wave.scaled(norm**-0.5)
            low, high = (energy, high) if error > 0 else (low, energy)
            energy += error
        raise UnboundError(f"its {n}{'spdf'[l]} level is not bound")
