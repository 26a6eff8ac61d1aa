"""The spherical, spin-restricted LDA pseudo-atom in radial Gaussians."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kspy.system import gaussians
from kspy.system.species import ProjectorChannel, Pseudopotential, Shell, TabulatedChannel

_STEP = 0.04
#: A logarithmic grid, on which the trapezoidal rule converges exponentially.
RADII = np.exp(np.arange(math.log(1e-3), math.log(60.0), _STEP))
#: Quadrature weights: the integral of f(r) r^2 dr is WEIGHTS @ f(RADII).
WEIGHTS = _STEP * RADII**3

#: Teter's LDA energy per electron is -top(r_s) / (r_s bottom(r_s)), lowest power first:
#: Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996).
PADE_TOP = (0.4581652932831429, 2.217058676663745, 0.7405551735357053, 0.01968227878617998)
PADE_BOTTOM = (1.0, 4.504130959426697, 1.110667363742916, 0.02359291751427506)


class RadialBasis:
    """Functions of one angular momentum, as columns of coefficients of bare primitives."""

    def __init__(
        self,
        pseudo: Pseudopotential,
        l: int,
        exponents: np.ndarray,
        contraction: np.ndarray | None = None,
    ) -> None:
        """With no `contraction`, each primitive is a function of its own."""
        if contraction is None:
            contraction = np.diag(1 / gaussians.norms(l, exponents))
        values, vectors = np.linalg.eigh(
            contraction.T @ gaussians.overlap(l, exponents) @ contraction
        )
        independent = values > 1e-10
        #: Columns that make orthonormal functions of the given ones, and of the primitives.
        self.from_functions = vectors[:, independent] / np.sqrt(values[independent])
        self.from_primitives = mix = contraction @ self.from_functions
        primitives = RADII[:, None] ** l * np.exp(-np.outer(RADII**2, exponents))
        self.values = primitives @ mix
        fixed = gaussians.kinetic(l, exponents) + _non_local(pseudo, l, exponents)
        self._fixed = mix.T @ fixed @ mix

    @classmethod
    def of_shells(cls, pseudo: Pseudopotential, l: int, shells: Sequence[Shell]) -> RadialBasis:
        """The functions of those shells that have this l."""
        shells = [shell for shell in shells if shell.l == l]
        exponents = np.concatenate([shell.exponents for shell in shells])
        owner = np.repeat(np.arange(len(shells)), [len(shell.exponents) for shell in shells])
        coefficients = np.concatenate([shell.coefficients for shell in shells])
        return cls(pseudo, l, exponents, coefficients[:, None] * np.eye(len(shells))[owner])

    def solve(self, potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels in a local potential, and their orbitals in the orthonormal functions."""
        local = self.values.T @ ((WEIGHTS * potential)[:, None] * self.values)
        return np.linalg.eigh(self._fixed + local)

    def rms_radius(self, orbital: np.ndarray) -> float:
        """An orbital's root-mean-square radius."""
        return math.sqrt(WEIGHTS @ (RADII * (self.values @ orbital)) ** 2)


@dataclass(frozen=True, eq=False)
class Atom:
    """A self-consistent spherical atom. `residual` is the density-weighted |V_out - V_in|."""

    #: The self-consistent local potential on `RADII`, the external one included.
    potential: np.ndarray
    #: For each l, the occupied orbitals as columns, lowest first.
    orbitals: dict[int, np.ndarray]
    residual: float


def occupations(pseudo: Pseudopotential) -> dict[int, np.ndarray]:
    """For each l that has electrons, how many are in each shell, lowest first."""
    return {
        l: np.minimum(np.arange(electrons, 0, -(4 * l + 2)), 4.0 * l + 2)
        for l, electrons in enumerate(pseudo.electrons)
        if electrons
    }


def solve_atom(
    pseudo: Pseudopotential,
    bases: Mapping[int, RadialBasis],
    external: np.ndarray | float = 0.0,
    exchange_correlation: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Atom:
    """The neutral atom, by Anderson mixing of the potential; the best step if it stalls.

    `exchange_correlation` gives a density's potential, in place of the LDA's.
    """
    bare, core = local_potential(pseudo, RADII) + external, pseudo.core_density(RADII)[0]
    exchange_correlation = exchange_correlation or _exchange_correlation
    filled = occupations(pseudo)
    # As if all electrons but one were spread over about the size of an atom.
    screening = (pseudo.charge - 1) / np.sqrt(RADII**2 + 1)
    inputs, residuals, steps = [], [], []
    for _ in range(100):
        orbitals = {l: bases[l].solve(bare + screening)[1][:, : len(f)] for l, f in filled.items()}
        density = sum((bases[l].values @ orbitals[l]) ** 2 @ f for l, f in filled.items())
        density = np.asarray(density) / (4 * np.pi)
        inputs.append(screening)
        residuals.append(_hartree(density) + exchange_correlation(density + core) - screening)
        metric = np.sqrt(WEIGHTS * density)
        steps.append(Atom(bare + screening, orbitals, math.hypot(*(metric * residuals[-1]))))
        if steps[-1].residual < 1e-8:
            break
        screening = anderson(np.array(inputs[-6:]), np.array(residuals[-6:]), metric)
    return min(steps, key=lambda step: step.residual)


def anderson(inputs: np.ndarray, residuals: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The next input potential: the mix of the earlier steps with the least residual."""
    changes = (residuals[:-1] - residuals[-1]) * metric
    weights = np.linalg.lstsq(changes.T, -residuals[-1] * metric, rcond=1e-10)[0]
    trials = inputs + 0.5 * residuals
    return trials[-1] + weights @ (trials[:-1] - trials[-1])


def local_potential(pseudo: Pseudopotential, radii: np.ndarray) -> np.ndarray:
    """V_loc(r) = -Z erf(r / (sqrt(2) r_loc)) / r, plus the pseudopotential's `local_terms`."""
    x = radii / pseudo.local_radius
    potential = -pseudo.charge * np.array([math.erf(v) for v in x / math.sqrt(2)]) / radii
    for exponent, coefficients in pseudo.local_terms:
        squares = exponent * radii**2
        potential += np.exp(-squares) * np.polyval(coefficients[::-1], 2 * squares)
    return potential


def _non_local(pseudo: Pseudopotential, l: int, exponents: np.ndarray) -> np.ndarray:
    """V_nl between the primitives of one l: the sum of <a|p_i> h_ij <p_j|b>."""
    matrix = np.zeros((len(exponents),) * 2)
    for channel in pseudo.channels:
        if channel.l == l:
            overlaps = _projections(channel, exponents)
            matrix += overlaps.T @ np.array(channel.coupling) @ overlaps
    return matrix


def _projections(channel: ProjectorChannel | TabulatedChannel, exponents: np.ndarray) -> np.ndarray:
    """[i, a]: the overlaps <p_i|a> of a channel's projectors with primitives.

    GTH's projectors are the normalised r^(l + 2i) exp(-r^2 / 2 r_l^2).
    """
    l = channel.l
    if isinstance(channel, TabulatedChannel):
        radii = channel.projectors[0].radii
        primitives = radii**l * np.exp(-np.outer(exponents, radii**2))
        return np.array([own.integrals(primitives) for own in channel.projectors])
    own = np.array(0.5 / channel.radius**2)
    return np.array(
        [
            gaussians.moment(2 * (l + i + 1), exponents + own) / gaussians.norms(l + 2 * i, own)
            for i in range(len(channel.coupling))
        ]
    )


def _hartree(density: np.ndarray) -> np.ndarray:
    """V_H(r), the integral of 4 pi r'^2 n(r') / max(r, r'), on `RADII`.

    The last term is Euler and Maclaurin's, for the kink at r' = r.
    """
    charges = 4 * np.pi * WEIGHTS * density
    outside = np.cumsum((charges / RADII)[::-1])[::-1]
    return (np.cumsum(charges) - charges) / RADII + outside - _STEP / 12 * charges / RADII


def _exchange_correlation(density: np.ndarray) -> np.ndarray:
    """The LDA potential e - (r_s / 3) de/dr_s, with the derivative by a complex step."""
    r_s = np.cbrt(3 / (4 * np.pi * (np.maximum(density, 0) + 1e-30))) * (1 + 1e-20j)
    energy = -np.polyval(PADE_TOP[::-1], r_s) / (np.polyval(PADE_BOTTOM[::-1], r_s) * r_s)
    return energy.real - energy.imag / 3e-20
