"""The PEXSI solver, and what it carries from one Hamiltonian to the next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.solvers import options
from kspy.solvers.base import Solution, Solver, SolverError, require_finite
from kspy.solvers.occupations import require_room
from kspy.solvers.pexsi.pencil import SparsePencil
from kspy.solvers.pexsi.poles import MOST_POLES
from kspy.solvers.pexsi.rough import RoughPencils
from kspy.solvers.pexsi.search import Guess, Search

_LOOSEST = 1e-3
#: The fractions of an SCF step's tolerance that the poles may take, on a rough pencil and on the
#: exact one. Their error moves charge, and enters the energy in first order.
_ROUGH_FRACTION, _EXACT_FRACTION = 0.07, 0.03
#: A prediction of mu is doubted this many times as much as the last one erred, both as fractions of
#: the levels' drift; and at least by the second number.
_CAUTION, _LEAST_DOUBT = 30.0, 0.1


class Pexsi(Solver):
    """P as a sum of selected elements of (H - zS)^-1. Exact for metals, and linear along tubes.

    `poles` fixes the number of poles, which otherwise follows from the tolerance.
    `chemical_potential` is a first guess, in hartree.
    """

    name = "pexsi"
    #: A rough pencil's error is spread over all elements of P, and the density sees a tenth of it.
    residual_share = 3.0

    def __init__(self, poles: int | None = None, chemical_potential: float | None = None) -> None:
        super().__init__()
        poles = None if poles is None else options.count("poles", poles, least=2)
        mu = chemical_potential
        mu = None if mu is None else options.number("chemical_potential", mu)
        if poles is not None and poles > MOST_POLES:
            self.notes.append(f"pexsi uses {MOST_POLES} poles, since more would change nothing.")
        self._poles, self._first_mu = poles and min(poles, MOST_POLES), mu
        #: The largest error that a fixed number of poles has left, and the note that gives it.
        self._noted_error, self._error_note = 0.0, ""
        self._pencil: SparsePencil | None = None
        self._guess: Guess | None = None
        self._response: BlockMatrix | None = None
        #: The number of sweeps over the poles that the last `solve` took.
        self.sweeps = 0

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        require_finite(overlap, "overlap matrix")
        self._pencil, self._response = SparsePencil(overlap, self._pencil), None
        self._rough: RoughPencils | None = RoughPencils(self._pencil)

    def solve(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        assert self._pencil is not None
        require_finite(hamiltonian, "Hamiltonian")
        require_room(states, hamiltonian.pattern.dimension)
        return self._solve(self._pencil, hamiltonian, states, kT, tolerance)

    def solve_provisionally(
        self, hamiltonian: BlockMatrix, states: float, kT: float, tolerance: float
    ) -> Solution:
        """Solve with a rough pencil, if the tolerance allows one and none has failed."""
        require_finite(hamiltonian, "Hamiltonian")
        require_room(states, hamiltonian.pattern.dimension)
        try:
            if self._rough and (rough := self._rough.within(hamiltonian, min(tolerance, _LOOSEST))):
                solution = self._solve(
                    rough[0], hamiltonian, states, kT, _ROUGH_FRACTION * tolerance
                )
                return replace(solution, error=float(np.hypot(solution.error, rough[1])))
        except SolverError:  # the exact pencil will show whether the fault is the problem's
            self._rough = None
        return self.solve(hamiltonian, states, kT, _EXACT_FRACTION * tolerance)

    def confirm(self, tolerance: float) -> bool:
        """Whether the last step used the exact pencil. A rough one's P may lack blocks."""
        if self._used is not self._pencil:
            self._rough = None
        return self._used is self._pencil

    def _solve(
        self,
        pencil: SparsePencil,
        hamiltonian: BlockMatrix,
        states: float,
        kT: float,
        tolerance: float,
    ) -> Solution:
        assert self._pencil is not None
        overlap, own = self._pencil.overlap, pencil.overlap.pattern
        tolerance = min(max(tolerance, 1e-13), _LOOSEST)
        guess = self._predict(hamiltonian, overlap, kT)
        search = Search(pencil, hamiltonian.on(own), guess, kT, tolerance, self._poles)
        filled = search.fill(states)
        self._check_fixed_poles(filled.error, tolerance)

        mu = filled.chemical_potential
        found, doubt = guess.mu if mu is None else mu, 1.0
        if self._response is not None and _CAUTION * abs(found - guess.mu) < guess.drift:
            doubt = max(_CAUTION * abs(found - guess.mu) / guess.drift, _LEAST_DOUBT)
        self._guess = Guess(search.bounds, found, search.gap, 0.0, doubt)
        self._response = search.last.response.on(overlap.pattern) if search.last else None
        self._hamiltonian = BlockMatrix(hamiltonian.pattern, hamiltonian.data.copy())
        self.sweeps = search.sweeps
        density = BlockMatrix(own, filled.density).on(hamiltonian.pattern)
        self._used, self._filled, self._scale = pencil, filled, states / density.dot(overlap)
        density = density.scaled(self._scale)
        limited = self._poles is not None and filled.error > tolerance
        energy = density.dot(hamiltonian)
        return Solution(density, energy, filled.entropy, mu, filled.error, limited)

    def _check_fixed_poles(self, error: float, tolerance: float) -> None:
        """Note the error that a fixed number of poles leaves, or refuse it if it exceeds 1e-3."""
        if self._poles is None or error <= tolerance:
            return
        advice = "Leave `poles` out to have their number follow the tolerance."
        if error > 1e-3:
            raise SolverError(f"{self._poles} poles leave an error of {error:.0e} in P. {advice}")
        if error > self._noted_error:  # one note, which gives the largest error so far
            self._noted_error = error
            note = f"{self._poles} poles limit P to an error of {error:.0e}. {advice}"
            if note != self._error_note:
                self.notes[:] = [own for own in self.notes if own != self._error_note]
                self._error_note = note
                self.warn(note)

    def _predict(self, hamiltonian: BlockMatrix, overlap: BlockMatrix, kT: float) -> Guess:
        """The last spectrum, moved as first-order perturbation theory says."""
        if self._guess is None:
            levels = hamiltonian.diagonal() / overlap.diagonal()
            spread = max(np.ptp(levels), 0.5)
            mu = np.median(levels) + 0.0123 * spread if self._first_mu is None else self._first_mu
            bounds = levels.min() - spread / 2, levels.max() + spread / 2
            return Guess(bounds, float(np.clip(mu, *bounds)), 0.0, spread / 4 + kT)
        if self._response is None:
            return replace(self._guess, drift=max(2 * kT, self._guess.gap / 5, 1e-3), doubt=1.0)
        change = BlockMatrix(overlap.pattern, hamiltonian.data - self._hamiltonian.data)
        moves = change.diagonal() / overlap.diagonal()
        shift, states_by_mu = moves.mean(), self._response.dot(overlap)
        if states_by_mu * kT > 1e-3 and self._guess.gap < 10 * kT:
            shift = self._response.dot(change) / states_by_mu
        drift = np.abs(change.data - shift * overlap.data).max() / overlap.diagonal().max()
        return replace(self._guess, mu=float(self._guess.mu + shift), drift=float(drift))

    def energy_density(self) -> BlockMatrix:
        own = self._used.overlap.pattern
        rest = self._filled.sandwich * self._used.sandwich(self._hamiltonian.on(own))
        weighted = BlockMatrix(own, self._scale * (self._filled.energy_density + rest))
        return weighted.on(self._hamiltonian.pattern)

    def save(self) -> dict[str, np.ndarray]:
        guess = self._guess
        return {} if guess is None else {"spectrum": np.array([*guess.bounds, guess.mu, guess.gap])}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self._guess = None
        if "spectrum" in saved:
            lower, upper, mu, gap = map(float, saved["spectrum"])
            if np.isfinite(saved["spectrum"]).all() and lower < upper and gap >= 0:
                self._guess = Guess((lower, upper), mu, gap, 0.0)
