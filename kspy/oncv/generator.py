"""From an all-electron atom to its pseudopotential.

The local potential is the field of the ion's Gaussian charge and at most one Gaussian more, so it
costs a calculation next to nothing. All else that the true potential has goes into the projectors

    chi_i = (e_i - T - V_loc) phi_i,
    V_nl = sum of |chi_i> (B^-1)_ij <chi_j|,  where B_ij = <phi_i|chi_j>.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from ase.data import atomic_numbers
from scipy.interpolate import CubicSpline

from kspy.hamiltonian.functionals import Functional
from kspy.oncv.all_electron import AllElectronAtom, solve_all_electron
from kspy.oncv.choices import Choices
from kspy.oncv.log_grid import RADII, WEIGHTS, exchange_correlation, hartree_potential
from kspy.oncv.model_core import model_core
from kspy.oncv.pseudo_waves import TAIL, PseudoWave, pseudo_waves
from kspy.oncv.radial_equation import Wave
from kspy.system.radial import local_potential
from kspy.system.radial_function import STEP, RadialFunction, fade
from kspy.system.species import Pseudopotential, TabulatedChannel
from kspy.system.tabulated.potential import core_density

#: In hartree: the projectors end where the local potential is this close to the true one.
_CLOSE = 2e-4
#: In bohr: the width over which the projectors fade out, and the farthest that they may reach.
_FADE, _FARTHEST = 0.3, 5.0
_TABLE = STEP * np.arange(1000)


@dataclass(frozen=True, eq=False)
class PseudoAtom:
    """The pseudo-waves of an all-electron atom, and the densities that screen its ion."""

    choices: Choices
    atom: AllElectronAtom
    #: For each l, the two waves that the potential reproduces. Valence shells come first.
    waves: Sequence[Sequence[PseudoWave]]
    #: The valence density and the model core, as [(n, dn/dr), radius].
    valence: np.ndarray
    core: np.ndarray
    #: V_H + V_xc of those.
    screening: np.ndarray


def pseudo_atom(choices: Choices, functional: Functional) -> PseudoAtom:
    """Raises ArithmeticError if the atom or its pseudo-waves cannot be found."""
    occupations = choices.core | dict(choices.valence)
    atom = solve_all_electron(atomic_numbers[choices.symbol], occupations, functional)
    waves, valence = [], np.zeros((2, len(RADII)))
    for l, (radius, wave_number, _) in enumerate(choices.channels):
        true = _reference_waves(choices, atom, l)
        waves.append(pseudo_waves(true, atom.equation.potential, radius, wave_number))
        for wave, n in zip(waves[l], (n for (_, k), n in choices.valence if k == l), strict=False):
            density = wave.values * np.array([wave.values, 2 * wave.slopes])
            valence += n / (4 * np.pi * WEIGHTS @ density[0]) * density
    core = model_core(atom.density(choices.core)[0], valence[0], choices)
    screening = hartree_potential(valence[0]) + exchange_correlation(functional, valence + core)[1]
    return PseudoAtom(choices, atom, waves, valence, core, screening)


def _reference_waves(choices: Choices, atom: AllElectronAtom, l: int) -> list[Wave]:
    """The valence shells of one l, and then its scattering states."""
    radius, _, energies = choices.channels[l]
    bound = [atom.waves[shell] for shell, _ in choices.valence if shell[1] == l]
    return bound + [atom.equation.regular(l, energy, radius + TAIL + 1) for energy in energies]


def pseudopotential(atom: PseudoAtom, exponent: float, lift: float) -> Pseudopotential:
    """The potential whose ion is a Gaussian of this exponent.

    A second such Gaussian lifts the local potential at the nucleus by the fraction `lift`.
    """
    choices, depth = atom.choices, 2 * sum(atom.choices.electrons) * (exponent / np.pi) ** 0.5
    local = Pseudopotential(
        "", choices.electrons, (2 * exponent) ** -0.5, (lift * depth,) * bool(lift), ()
    )
    screened = local_potential(local, RADII) + atom.screening
    differs = (np.abs(screened - atom.atom.equation.potential) > _CLOSE) & (RADII < _FARTHEST)
    reach = max(RADII[differs][-1], *(channel.radius for channel in choices.channels)) + _FADE
    channels = tuple(_channel(l, waves, screened, reach) for l, waves in enumerate(atom.waves))
    core = core_density(on_table(atom.core[0], _TABLE))
    return replace(local, channels=channels, core=core)


def on_table(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Functions on the logarithmic grid, [..., radius], at other radii."""
    return CubicSpline(RADII, values, axis=-1)(np.maximum(radii, 1e-3))


def _channel(
    l: int, waves: Sequence[PseudoWave], screened: np.ndarray, reach: float
) -> TabulatedChannel:
    """One l's projectors, combined so that they are orthonormal and their matrix is diagonal."""
    radii = _TABLE[: int(reach / STEP) + 2]
    chi = np.array([(wave.energy - screened) * wave.values - wave.kinetic for wave in waves])
    chi, weights = on_table(chi, radii) * fade(radii, reach, _FADE), STEP * radii**2
    b = on_table(np.array([wave.values for wave in waves]), radii) * weights @ chi.T
    root = np.linalg.cholesky(chi * weights @ chi.T)
    strengths, vectors = np.linalg.eigh(root.T @ np.linalg.inv((b + b.T) / 2) @ root)
    projectors = vectors.T @ np.linalg.solve(root, chi)
    projectors *= np.sign(projectors[:, 1:2])
    coupling = tuple(map(tuple, np.diag(strengths).tolist()))
    return TabulatedChannel(l, tuple(map(RadialFunction.of, projectors)), coupling)
