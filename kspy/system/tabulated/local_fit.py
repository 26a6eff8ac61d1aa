"""A tabulated local potential as an ion's Gaussian charge and a few Gaussians times cubics.

    V(r) = -Z erf(sqrt(a_0) r) / r + sum over t of exp(-a_t r^2) sum over k of C_tk (2 a_t r^2)^k.

One term is the form of a GTH potential, so the same analytic integrals serve, and no mesh has to
hold the potential. The error counts by its Fourier transform, weighted like an atom's density.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from kspy.errors import InputError
from kspy.system.radial_function import STEP, fade
from kspy.system.species import LocalTerm

_POWERS = np.arange(4)
_WAVES = 0.15 * np.arange(200)
#: A density's transform falls off beyond this wave number, in 1 / bohr.
_DENSITY_WAVE = 6.0
#: A fit's error is about that of the energy, in hartree, of an electron near the nucleus. One
#: term is kept below _EXACT, terms are added until _ENOUGH, and above _WORST a file is refused.
_EXACT, _ENOUGH, _WORST = 1e-7, 1.5e-5, 1e-3
#: The penalty on a coefficient of 1 hartree, which keeps large ones from cancelling.
_RIDGE = 2e-7
_MOST_TERMS = 6
#: The table is cut at _USUAL_END, in bohr, if |r V + Z| stays below _COULOMBIC beyond it.
_USUAL_END, _COULOMBIC = 6.0, 1e-4


class _Fit(NamedTuple):
    error: float
    exponents: np.ndarray
    coefficients: np.ndarray


class _LocalFitter:
    """The least-squares fit of one local potential, in reciprocal space."""

    def __init__(self, radii: np.ndarray, values: np.ndarray, charge: int) -> None:
        tail = np.abs(radii * values + charge)
        if tail[-1] > 0.01 * charge:
            raise InputError(f"its local potential does not end as that of {charge} electrons")
        kept = radii <= (
            _USUAL_END if tail[radii >= _USUAL_END].max(initial=0) < _COULOMBIC else 99
        )
        radii, values = radii[kept], values[kept]
        self._charge, self._weights = charge, 0.08 / (1 + (_WAVES / _DENSITY_WAVE) ** 2) ** 2
        self._weights *= np.sqrt(0.15 * (0.3 + _WAVES**2)) / np.pi
        # The Fourier transform of V + Z / r, which is short-ranged.
        short = (radii * values + charge) * fade(radii, radii[-1], 0.5)
        transform = np.sinc(np.outer(_WAVES, radii) / np.pi) @ (STEP * radii * short)
        # Euler and Maclaurin's terms for the part Z r sinc(G r), which is odd in r.
        transform += charge * STEP**2 / 12 * (1 + (STEP * _WAVES) ** 2 / 60)
        self._transform = 4 * np.pi * transform

    def fit(self, exponents: np.ndarray, ridge: float = _RIDGE) -> _Fit:
        """The best coefficients C_tk for these exponents, by ridge regression."""
        x = _WAVES[:, None] ** 2 / (4 * exponents)
        screened = np.append(1, -np.expm1(-x[1:, 0]) / x[1:, 0]) * np.pi / exponents[0]
        target = self._weights * (self._transform - self._charge * screened)
        # The transform of (2 a r^2)^k exp(-a r^2) is Laguerre's 2^k k! L_k^1/2 times a Gaussian.
        cubics = 1 + 0 * x, 3 - 2 * x, 15 - 20 * x + 4 * x**2, 105 - 210 * x + 84 * x**2 - 8 * x**3
        columns = np.stack(cubics, axis=2) * ((np.pi / exponents) ** 1.5 * np.exp(-x))[..., None]
        columns = self._weights[:, None] * columns.reshape(len(x), -1)
        peaks = np.tile([1, 0.74, 2.2, 10.8], len(exponents))
        system = np.vstack([columns, ridge * np.diag(peaks)])
        found = np.linalg.lstsq(system, np.append(target, 0 * peaks))[0]
        error = math.hypot(*(columns @ found - target), *(ridge * peaks * found))
        return _Fit(error, exponents, found.reshape(-1, len(_POWERS)))

    def single_term(self) -> _Fit:
        """The best fit of one term, by refining each minimum of a scan of its exponent."""
        logs, best = np.linspace(np.log(0.3), np.log(60), 107), []
        errors = np.array([self.fit(np.exp([x]), 0).error for x in logs])
        dips = 1 + np.flatnonzero((errors[1:-1] < errors[:-2]) & (errors[1:-1] < errors[2:]))
        for dip in dips[errors[dips] < 1e-3]:
            x, width = logs[dip], logs[1] - logs[0]
            while (width := width / 2) > 1e-8:
                x = min(x - width, x, x + width, key=lambda y: self.fit(np.exp([y]), 0).error)
            best.append(self.fit(np.exp([x]), 0))
        return min(best, key=lambda own: own.error, default=_Fit(math.inf, logs, logs))


def fit_local(radii: np.ndarray, values: np.ndarray, charge: int) -> list[LocalTerm]:
    """The fewest terms that fit V(r) well enough. The first one's exponent is a_0."""
    problem = _LocalFitter(radii, values, charge)
    best = problem.single_term()
    for count in range(2, _MOST_TERMS + 1):
        if best.error < (_EXACT if count == 2 else _ENOUGH):
            break
        series = itertools.product(np.geomspace(0.25, 3.3, 16), (1.3, 1.55, 1.85, 2.2, 2.7))
        fits = (problem.fit(first * ratio ** np.arange(count)) for first, ratio in series)
        best = min(fits, key=lambda own: own.error)
    if best.error > _WORST:
        raise InputError("its local potential is too rough for kspy's sum of Gaussians")
    pairs = zip(best.exponents.tolist(), best.coefficients.tolist(), strict=True)
    return [LocalTerm(exponent, tuple(own)) for exponent, own in pairs]
