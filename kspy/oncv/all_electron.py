"""The spherical, scalar-relativistic atom with all its electrons, and no spin."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from kspy.hamiltonian.functionals import Functional
from kspy.oncv.choices import Subshell
from kspy.oncv.log_grid import RADII, WEIGHTS, derivative, exchange_correlation, hartree_potential
from kspy.oncv.radial_equation import RadialEquation, UnboundError, Wave
from kspy.system.radial import anderson

#: The SCF aims at the first residual. The second will do if a GGA's noise in the tail stalls it.
_TOLERANCE, _ACCEPTABLE, _MOST_STEPS = 1e-6, 1e-4, 80


@dataclass(frozen=True, eq=False)
class AllElectronAtom:
    """A self-consistent atom: the equation in its potential, and its occupied states."""

    equation: RadialEquation
    occupations: Mapping[Subshell, float]
    waves: Mapping[Subshell, Wave]

    def density(self, shells: Iterable[Subshell]) -> np.ndarray:
        """[(n, dn/dr), radius] of these shells' electrons."""
        total = np.zeros((2, len(RADII)))
        for shell in shells:
            wave = self.waves[shell]
            small = derivative(wave.squares - wave.values**2)
            slope = 2 * wave.values * wave.slopes + small
            total += self.occupations[shell] / (4 * np.pi) * np.array([wave.squares, slope])
        return total


def solve_all_electron(
    number: int, occupations: Mapping[Subshell, float], functional: Functional
) -> AllElectronAtom:
    """The atom of this nuclear charge, by Anderson mixing. Raises ArithmeticError."""
    # Tietz's fit of the Thomas-Fermi atom, with the tail of one electron's hole.
    screened = (1 + 0.6057 * number ** (1 / 3) * RADII) ** -2
    screening = (sum(occupations.values()) - 1) * (1 - screened) / RADII
    levels, inputs, residuals = dict.fromkeys(occupations, -1.0), list[np.ndarray](), []
    least, best = _ACCEPTABLE, None
    for _ in range(_MOST_STEPS):
        equation = RadialEquation(screening - number / RADII)
        try:
            waves = {shell: equation.bound(*shell, levels[shell]) for shell in occupations}
        except UnboundError:  # a d or f shell is pushed out by a step that was too long
            if not inputs:
                raise
            screening = (screening + inputs[-1]) / 2
            continue
        atom = AllElectronAtom(equation, occupations, waves)
        density = atom.density(occupations)
        output = hartree_potential(density[0]) + exchange_correlation(functional, density)[1]
        inputs.append(screening)
        residuals.append(output - screening)
        metric = np.sqrt(WEIGHTS * density[0]) * RADII / (RADII + 0.1)
        if (size := np.linalg.norm(metric * residuals[-1])) < _TOLERANCE:
            return atom
        if size < least:
            least, best = float(size), atom
        screening = anderson(np.array(inputs[-6:]), np.array(residuals[-6:]), metric)
        change = WEIGHTS * (screening - inputs[-1])
        levels = {shell: wave.energy + change @ wave.squares for shell, wave in waves.items()}
    if best is None:
        raise ArithmeticError("its all-electron atom does not converge")
    return best
