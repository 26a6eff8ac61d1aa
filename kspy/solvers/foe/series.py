"""The Chebyshev series for P: bounds, degree and pattern are adjusted until its checks pass."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.solvers.base import Solution, Solver, SolverError
from kspy.solvers.foe.chebyshev import MOST_TERMS, Function, Interval, Spectrum
from kspy.solvers.foe.expansion import Expansion, widened
from kspy.solvers.foe.occupation import Filler, Occupation, blur, error_function, level_for
from kspy.solvers.foe.patches import Neighbourhoods, Reach
from kspy.solvers.foe.recursion import Recursion
from kspy.solvers.foe.root import InverseRoot
from kspy.solvers.occupations import DEGENERATE

log = logging.getLogger(__name__)

_FIRST_TERMS = 256
_MOST_ROUNDS = 60
_FILTER = 1e-3  # the threshold of products of tiles, over the tolerance
#: The range of tolerances that foe works to.
LOOSEST, TIGHTEST = 1e-3, 1e-12


@dataclass(frozen=True)
class _Solved:
    """What W needs to know of the last problem."""

    hamiltonian: BlockMatrix
    states: float
    occupation: Occupation
    #: The factor that gave P its exact trace.
    scale: float
    radius: float
    tolerance: float

    def weighted(self, energies: np.ndarray) -> np.ndarray:
        """The function of H that is W."""
        return self.scale * energies * self.occupation.function(energies)


class Series(Solver):
    """P as a Chebyshev series in H: on dense patches, or in tiles if an inverse root is given."""

    name = "foe"

    def __init__(
        self, bounds: Interval | None, radius: float | None, root: InverseRoot | None
    ) -> None:
        super().__init__()
        self._bounds, self._first_radius, self._root = bounds, radius, root
        self._reach = Reach()
        self._spectrum: Spectrum | None = None

    @property
    def gap(self) -> Interval | None:
        """The gap above the last problem's filled states, if it had one that hid kT."""
        gaps = self._last.occupation.gaps
        return gaps[0] if gaps else None

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        self._overlap = overlap
        self._neighbourhoods: Neighbourhoods | None = None

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        if not self._root:  # a patch may take blocks from anywhere
            self._overlap = self._overlap.gathered()
        hamiltonian = hamiltonian.on(self._overlap.pattern).scaled(1)
        aim = min(max(tolerance, TIGHTEST), LOOSEST)
        solution = self._solve(hamiltonian, states, kT, aim)
        if solution.error > tolerance > TIGHTEST:  # its parts were each small enough, but not all
            solution = self._solve(hamiltonian, states, kT, max(aim / 4, TIGHTEST))
        return solution

    def _solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        dimension, self._tolerance = hamiltonian.pattern.dimension, tolerance
        filler = Filler(states, dimension, kT if kT >= 1e-3 * DEGENERATE else 0.0, tolerance)
        # A cut leaves levels in the gap, whose weight must stay far below one state.
        allowed = min(0.7 * tolerance, 0.01 / np.sqrt(states))
        terms, forecast = self._expectation(filler)
        for _ in range(_MOST_ROUNDS):
            given, self._first_radius = self._first_radius, None
            radius = given or self._reach.radius_for(allowed)
            if self._spectrum and self._spectrum.bounds != self._bounds:
                forecast = None  # its number of terms was for other bounds
            spectrum = self._expand(hamiltonian, radius, terms, forecast)
            if not self._expansion.cut:
                self.note_unused("here: the system is treated whole, without patches", radius=given)
            if spectrum is None:
                continue
            occupation = filler.choose(spectrum)
            if forecast and occupation and forecast.serves_for(occupation):
                occupation = replace(occupation, function=forecast.function, terms=forecast.terms)
            resolved = occupation is not None and occupation.terms <= spectrum.terms
            if resolved or self._expansion.cut:
                width = blur(spectrum)
                sharpest = error_function(level_for(spectrum, states, width), width)
                function = occupation.function if occupation and resolved else sharpest
                density, error = self._evaluate(function, hamiltonian.pattern, states)
                if self._expansion.cut:
                    self._reach = self._reach.measured(radius, error)
                if error > (allowed if resolved else 0.01 / np.sqrt(states)):
                    continue
                if occupation and resolved:
                    self._spectrum = spectrum
                    scale = states / density.dot(self._overlap)
                    self._last = _Solved(hamiltonian, states, occupation, scale, radius, tolerance)
                    error = math.hypot(error, filler.error(occupation, spectrum), scale - 1)
                    return self._finish(density.scaled(scale), error)
            terms = self._more_terms(spectrum, occupation, kT)
        raise SolverError(f"foe did not settle in {_MOST_ROUNDS} rounds. Use pexsi or diag.")

    def _expectation(self, filler: Filler) -> tuple[int, Occupation | None]:
        """The number of terms to try and the function that should serve, from the last spectrum."""
        expected = filler.choose(self._spectrum) if self._spectrum else None
        if not (self._spectrum and expected):
            return _FIRST_TERMS, None
        terms = min(int(1.1 * max(expected.terms, expected.terms_to_see)), MOST_TERMS)
        forecast = filler.forecast(self._spectrum)
        return max(terms, min(forecast.terms, MOST_TERMS) if forecast else 0), forecast

    def _expand(
        self, hamiltonian: BlockMatrix, radius: float, terms: int, forecast: Occupation | None
    ) -> Spectrum | None:
        """Form the polynomials; if the bounds were too narrow, repair them and return None."""
        expansion: Expansion | Recursion
        if self._root:
            expansion = Recursion(self._root, hamiltonian, radius, _FILTER * self._tolerance)
        else:
            self._neighbourhoods = self._neighbourhoods or Neighbourhoods(
                hamiltonian, self._overlap
            )
            expansion = Expansion(hamiltonian, self._overlap, self._neighbourhoods.patches(radius))
        self._expansion = expansion
        bounds = self._bounds or widened(expansion.estimate_ends(), 0.04)
        spectrum = expansion.expand(bounds, terms, likely=forecast.function if forecast else None)
        log.debug(
            "foe: %d terms on up to %d functions (radius %.1f); bounds %.3f, %.3f %s",
            *(terms, expansion.largest, radius, *bounds),
            "hold" if spectrum else "are too narrow",
        )
        ends = expansion.ends
        snug = ends[1] - ends[0] > 0.85 * (bounds[1] - bounds[0])
        self._bounds = bounds if spectrum and snug else widened(ends, 0.04)
        return spectrum

    def _evaluate(
        self, function: Function, pattern: BlockPattern, states: float
    ) -> tuple[BlockMatrix, float]:
        """A function of H, and the error that the patches' cuts leave, for each filled state."""
        matrix, error = self._expansion.evaluate(function, pattern)
        error *= self._overlap.diagonal().max() / np.sqrt(states)
        log.debug("foe: the pattern leaves an error of %.1e", error)
        return matrix, error

    def _more_terms(self, spectrum: Spectrum, occupation: Occupation | None, kT: float) -> int:
        """The number of terms for the next try. Raises SolverError if that is too many."""
        terms = spectrum.terms * (2 if spectrum.terms < 1000 else 4)
        if occupation is not None:
            terms = max(int(1.1 * occupation.terms), int(1.2 * spectrum.terms))
        if terms > 1.3 * MOST_TERMS:
            self._expansion.release()
            raise SolverError(
                f"foe finds no gap at the Fermi level, and at kT = {kT:g} hartree its series would "
                f"need over {MOST_TERMS} terms. Use a higher electronic temperature, or pexsi."
            )
        return terms

    def _finish(self, density: BlockMatrix, error: float) -> Solution:
        self._expansion.release()
        hamiltonian, occupation = self._last.hamiltonian, self._last.occupation
        if self._expansion.largest == hamiltonian.pattern.dimension > 2000:
            self.note("foe's columns reach across the whole system, so it works on dense matrices.")
        mu = occupation.chemical_potential
        return Solution(density, density.dot(hamiltonian), occupation.entropy, mu, error)

    def energy_density(self) -> BlockMatrix:
        """W, on wider patches than P's if their cuts would leave more than the tolerance.

        Its error counts relative to the largest filled level, or to one hartree if that is more.
        """
        last, spectrum, reach = self._last, self._spectrum, self._reach
        assert spectrum is not None
        highest = last.occupation.chemical_potential
        unit = max(1, abs(spectrum.bounds[0]), abs(highest or spectrum.bounds[1]))
        radius, expanded = last.radius, True
        for _ in range(_MOST_ROUNDS):
            if expanded:
                matrix, error = self._evaluate(last.weighted, self._overlap.pattern, last.states)
                self._expansion.release()
                if error <= last.tolerance * unit:
                    return matrix
                reach = reach.measured(radius, error / unit)
                radius = reach.radius_for(last.tolerance)
            expanded = self._expand(last.hamiltonian, radius, spectrum.terms, None) is not None
        raise SolverError(f"foe's W did not settle in {_MOST_ROUNDS} rounds. Use pexsi or diag.")

    def save(self) -> dict[str, np.ndarray]:
        if self._spectrum is None or self._bounds is None:
            return {}
        return {
            "moments": self._spectrum.moments,
            "bounds": np.array([self._spectrum.bounds, self._bounds]),
            "reach": np.array(astuple(self._reach)),
        }

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        if "moments" in saved and all(np.isfinite(array).all() for array in saved.values()):
            then, self._bounds = ((float(low), float(high)) for low, high in saved["bounds"])
            self._spectrum = Spectrum(saved["moments"], then)
            self._reach = Reach(*map(float, saved["reach"]))
