"""Which function of H gives P, and how many terms it takes, from the moments alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit, ndtr, ndtri

from kspy.solvers.foe.chebyshev import Function, Interval, Spectrum, series_error, terms_needed

#: A gap's edges are found where this many states are missing, or are too many.
_SPILL = 0.05
#: In a forecast, each edge may move by this fraction of the gap.
_LEEWAY = 0.04
_ROUNDING = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Occupation:
    """The function f with P = f(H), and what goes with it."""

    function: Function
    chemical_potential: float | None
    entropy: float
    #: The number of terms that the function's series needs.
    terms: int
    #: The number of terms whose moments resolve the gap, so that it can be found again.
    terms_to_see: float = 0.0
    #: The intervals that must hold no level. The Fermi function has none.
    gaps: tuple[Interval, ...] = ()

    def serves_for(self, other: Occupation) -> bool:
        """Whether its steps lie in the other's gaps, so that it fills the same states as well."""
        return len(self.gaps) == len(other.gaps) > 0 and all(
            outer[0] <= inner[0] and inner[1] <= outer[1]
            for inner, outer in zip(self.gaps, other.gaps, strict=True)
        )


def error_function(mu: float, width: float) -> Function:
    """The step f(e) = erfc((e - mu) / (sqrt(2) width)) / 2."""
    return lambda energies: ndtr((mu - energies) / width)


def fermi_function(mu: float, kT: float) -> Function:
    """The Fermi function f(e) = 1 / (1 + exp((e - mu) / kT))."""
    return lambda energies: expit((mu - energies) / kT)


def blur_times_terms(bounds: Interval, dimension: int) -> float:
    """The product of the terms and the narrowest error function that counts states to 0.01."""
    return (bounds[1] - bounds[0]) / 2 * np.sqrt(2 * np.log(100 * dimension))


def blur(spectrum: Spectrum) -> float:
    """The width of the narrowest error function with which these moments count states to 0.01."""
    return blur_times_terms(spectrum.bounds, spectrum.dimension) / spectrum.terms


def level_for(spectrum: Spectrum, states: float, width: float, thermal: bool = False) -> float:
    """The mu at which an error function, or the Fermi function, fills so many states."""
    shape = fermi_function if thermal else error_function
    lower, upper = spectrum.bounds[0] - 50 * width, spectrum.bounds[1] + 50 * width

    def excess(mu: float) -> float:
        return spectrum.trace(shape(mu, width)) - states

    if excess(upper) <= 0:  # every level is full, but for rounding
        return upper
    return brentq(excess, lower, upper, xtol=(1e-13 if thermal else 1e-3) * width, maxiter=300)


def find_gap(spectrum: Spectrum, states: int) -> Interval | None:
    """An interval without levels above so many states, or None if the moments show none.

    A level nearer than 1.64 widths would by itself spill more than is missing.
    """
    width = blur(spectrum)
    low, high = (level_for(spectrum, states + spill, width) for spill in (-_SPILL, _SPILL))
    margin = -ndtri(_SPILL) * width
    return (low - margin, high + margin) if high - low > 1.5 * width else None


class Filler:
    """Chooses the error function if a gap hides the temperature, and the Fermi function if not."""

    def __init__(self, states: float, dimension: int, kT: float, tolerance: float) -> None:
        self._states, self._dimension, self._kT = states, dimension, kT
        self._hiding_gap = 2 * kT * np.log(8 / tolerance)
        self._accuracy = 0.5 * tolerance * np.sqrt(states / dimension)
        self._leak = min(0.2 * tolerance * np.sqrt(states), 1e-3)

    def choose(self, spectrum: Spectrum) -> Occupation | None:
        """The occupation for a spectrum; None if more moments are needed to tell which it is."""
        if (cold := self._cold(spectrum)) is not None:
            return cold
        if self._kT == 0:
            return None
        mu = level_for(spectrum, self._states, blur(spectrum))
        terms = terms_needed(fermi_function(mu, self._kT), spectrum.bounds, self._accuracy)
        if terms > spectrum.terms:
            may_find_gap = 6 * blur(spectrum) > self._hiding_gap and terms > 12 * spectrum.terms
            if may_find_gap and self._states == int(self._states):
                return None
            return Occupation(error_function(mu, blur(spectrum)), mu, 0.0, terms)
        mu = level_for(spectrum, self._states, self._kT, thermal=True)
        function = fermi_function(mu, self._kT)
        entropy = spectrum.trace(lambda e: entr(function(e)) + entr(1 - function(e)))
        terms = terms_needed(function, spectrum.bounds, self._accuracy)
        return Occupation(function, mu, max(entropy, 0.0), terms)

    def forecast(self, spectrum: Spectrum) -> Occupation | None:
        """If there is a gap, a function that should serve for the next Hamiltonian too."""
        return self._cold(spectrum, _LEEWAY)

    def error(self, occupation: Occupation, spectrum: Spectrum) -> float:
        """The error of P, in the tolerance's measure, that is not due to the patches' cuts.

        Every level bears the error of the series. A level at each edge of a gap also bears that
        of the smooth step, and the thermal occupation that the step leaves out.
        """
        series = series_error(occupation.function, spectrum.bounds, spectrum.terms)
        squares = self._dimension * (series + _ROUNDING * np.sqrt(spectrum.terms)) ** 2
        for low, high in occupation.gaps:
            thermal = expit((low - high) / (2 * self._kT)) if self._kT else 0.0
            squares += 2 * max(self._leak, thermal) ** 2
        return float(np.sqrt(squares / self._states))

    def _cold(self, spectrum: Spectrum, leeway: float = 0.0) -> Occupation | None:
        """Occupations as at 0 K, or None if no gap hides the temperature.

        They are whole, but for a last level that takes a fraction of a state. `leeway` is the
        fraction of the gap by which each edge may move.
        """
        fewer, more = int(self._states), int(np.ceil(self._states))
        if self._kT > 0 and fewer != more:
            return None
        steps, gaps = [], []
        lower, upper = spectrum.bounds
        for count in (fewer, more):
            gap: Interval | None
            if count in (0, self._dimension):  # any gap beyond the bounds will do
                far = (upper - lower + self._hiding_gap) * (1 if count else -1)
                gap = (upper, upper + 4 * far) if count else (lower + 4 * far, lower)
            else:
                gap = find_gap(spectrum, count)
            if gap is None or gap[1] - gap[0] < self._hiding_gap:
                return None
            middle, half = float(sum(gap) / 2), (gap[1] - gap[0]) * (0.5 - leeway)
            gaps.append((middle - half, middle + half))
            steps.append(error_function(middle, -half / ndtri(self._leak)))
        fraction = self._states - fewer

        def function(energies: np.ndarray) -> np.ndarray:
            return (1 - fraction) * steps[0](energies) + fraction * steps[1](energies)

        mu = sum(gaps[0]) / 2 if fewer < self._dimension else None
        if fraction:
            mu = spectrum.trace(lambda e: e * (steps[1](e) - steps[0](e)))
        terms = terms_needed(function, spectrum.bounds, self._accuracy)
        to_see = 7 * blur(spectrum) * spectrum.terms / min(high - low for low, high in gaps)
        entropy = float(entr(fraction) + entr(1 - fraction))
        return Occupation(function, mu, entropy, terms, to_see, tuple(gaps))
