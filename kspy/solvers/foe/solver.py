"""The FOE solver: purification across a gap, and otherwise a Chebyshev series."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.solvers import options
from kspy.solvers.base import Solution, Solver, SolverError, require_finite
from kspy.solvers.foe.chebyshev import Interval
from kspy.solvers.foe.purification import Purification
from kspy.solvers.foe.root import InverseRoot
from kspy.solvers.foe.series import LOOSEST, TIGHTEST, Series
from kspy.solvers.occupations import require_room

_METHODS = "auto", "purification", "chebyshev", "patches"
_SMALL = 2000  # functions, up to which a loose filter would save little


class Foe(Solver):
    """P as a polynomial of H. Linear in size where there is a gap.

    `method` is `purification` or `chebyshev`, in filtered products of tiles, or `patches`, the
    Chebyshev series on dense patches. `auto` purifies where a gap allows it, and otherwise takes
    patches. `bounds` (the ends of the spectrum, in hartree) and `radius` (how far the series'
    columns reach, in logarithms of the coupling) are first guesses. Both are checked, and repaired.
    """

    name = "foe"
    takes_shares = True

    def __init__(
        self, bounds: Interval | None = None, radius: float | None = None, method: str = "auto"
    ) -> None:
        super().__init__()
        if bounds is not None:
            ends = [options.number("bounds", end) for end in np.ravel(np.array(bounds, object))]
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise ValueError(f"The option bounds must be [lowest, highest], not {bounds!r}.")
            bounds = ends[0], ends[1]
        radius = None if radius is None else options.positive("radius", radius)
        self._method = options.choice("method", method, _METHODS)
        if self._method == "purification":
            self.note_unused("with the method purification", radius=radius)
        elif self._method == "auto" and radius:
            self._method = "patches"
        self._slack = 0.0
        self._root = InverseRoot()
        self._purification = Purification(self._root, bounds)
        self._series = Series(bounds, radius, self._root if self._method == "chebyshev" else None)
        self._series.notes = self.notes
        #: The method that gave the last solution.
        self._last: Purification | Series = self._purification

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        require_finite(overlap, "overlap matrix")
        if overlap.diagonal().min() <= 0:
            raise SolverError("The overlap matrix is not positive definite: see its diagonal.")
        self._overlap = overlap
        self._series.set_overlap(overlap)
        if self._method != "patches":
            self._root.set_overlap(overlap)

    def allow_slack(self, slack: float) -> None:
        self._slack = slack

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        require_finite(hamiltonian, "Hamiltonian")
        require_room(states, hamiltonian.pattern.dimension)
        solution = self._purified(hamiltonian, states, kT, min(max(tolerance, TIGHTEST), LOOSEST))
        self._last = self._purification if solution else self._series
        if solution is None:
            if self._method == "purification":
                raise SolverError(
                    "foe cannot purify: that takes a whole number of states, and a gap that is "
                    "wide against the electronic temperature. Leave out the option method."
                )
            solution = self._series.solve(hamiltonian, states, kT, tolerance)
            solution = replace(solution, density=solution.density.on(hamiltonian.pattern))
            self._purification.gap = self._series.gap
        if solution.limited_by_option:
            self.note("foe filters P only to the accuracy that the adaptive functions have.")
        return solution

    def _purified(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution | None:
        """The solution by purification, with an exact trace; None if the series must serve."""
        purification = self._purification
        if self._method not in ("auto", "purification") or states != int(states):
            return None
        slack = self._slack if hamiltonian.pattern.dimension > _SMALL else 0.0
        thermal, aim = purification.thermal_error(kT), max(tolerance, purification.aim(slack))
        if self._last is self._series and (purification.gap is None or thermal > aim / 2):
            return None
        try:
            solution = purification.solve(hamiltonian, int(states), kT, tolerance, slack)
        except SolverError:  # S is too ill-conditioned for its root; patches factorise it
            if self._method == "purification":
                raise
            self._method = "patches"
            return None
        if solution is None:
            return None
        scale = states / solution.density.dot(self._overlap)
        np.multiply(solution.density.data, scale, out=solution.density.data)
        return replace(solution, band_energy=scale * solution.band_energy)

    def energy_density(self) -> BlockMatrix:
        return self._last.energy_density().on(self._overlap.pattern)

    def save(self) -> dict[str, np.ndarray]:
        return self._last.save()

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self._purification.load(saved)
        self._series.load(saved)
        if "moments" in saved and self._method == "auto":
            self._last = self._series
