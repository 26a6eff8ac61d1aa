"""The few Gaussians that all of an element's shells share.

A calculation's cost grows with the square of their number, and with the range of the widest.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.optimize import minimize

from kspy.bases.layout import QUALITIES, ZINC, Quality, occupied_shells, valence_momenta
from kspy.system.pseudo_atom import bonding_configuration, complete_bases, unconfined_atom
from kspy.system.radial import RADII, RadialBasis, occupations
from kspy.system.species import Pseudopotential

#: The widest Gaussian has fallen to exp(-_DECAY) at the orbital radius.
_DECAY = 7.0
#: The height in hartree, at the orbital radius, of a soft wall that stands for the neighbours.
_WALL = 1.0
_MOST_GAUSSIANS = 8
#: The ratios of successive exponents. Smaller ones would bring large, cancelling coefficients, and
#: larger ones leave gaps that the free atom does not mind but a bonded one does.
_LEAST_RATIO, _GREATEST_RATIO = 1.8, 3.1
#: No exponent lies between these. A mesh of 200 Ry holds those below, and an atomic grid for those
#: above ends before the neighbours.
_SOFT, _HARD = 2.8, 4.5


@cache
def shared_exponents(
    pseudo: Pseudopotential, tolerance: float, fewest: int, radius: float
) -> np.ndarray:
    """The fewest exponents, largest first, that give the atom's levels in a soft wall.

    Their sum over the electrons is within `tolerance` for each of that in a complete basis.
    """
    semicore = sum(occupied_shells(pseudo).values()) > len(valence_momenta(pseudo))
    pseudo, smallest = bonding_configuration(pseudo), _DECAY / radius**2
    potential = unconfined_atom(pseudo)[1].potential + _WALL * np.minimum(RADII / radius, 3) ** 6
    filled = occupations(pseudo)

    def band_energy(bases: dict[int, RadialBasis]) -> float:
        return sum(bases[l].solve(potential)[0][: len(f)] @ f for l, f in filled.items())

    complete = band_energy(complete_bases(pseudo, smallest))

    def exponents(steps: np.ndarray) -> np.ndarray:
        return smallest * np.exp(np.cumsum([0, *steps]))

    def error(steps: np.ndarray) -> float:
        bases = {l: RadialBasis(pseudo, l, exponents(steps)) for l in filled}
        return (band_energy(bases) - complete) / (tolerance * pseudo.charge)

    def best(count: int, soft: int) -> tuple[float, np.ndarray]:
        def margins(steps: np.ndarray) -> np.ndarray:
            logs = np.log(exponents(steps))
            return np.append(np.log(_SOFT) - logs[soft - 1], logs[soft:] - np.log(_HARD))

        found = minimize(
            error,
            np.full(count - 1, np.log(_SOFT / smallest) / max(soft - 1, 1)),
            method="SLSQP",
            bounds=[np.log([_LEAST_RATIO, _GREATEST_RATIO])] * (count - 1),
            constraints={"type": "ineq", "fun": margins},
            options={"eps": 1e-4, "ftol": 1e-3, "maxiter": 25},
        )
        return found.fun if margins(found.x).min() > -1e-3 else np.inf, exponents(found.x)[::-1]

    for count in range(fewest + semicore, _MOST_GAUSSIANS + 1):
        tried = []
        for soft in range(count, max(count - 4, 1), -1):
            tried.append(best(count, soft))
            if tried[-1][0] < 1 and count < _MOST_GAUSSIANS:
                return tried[-1][1]
    return min(tried, key=lambda each: each[0])[1]


def exponents_for(
    pseudo: Pseudopotential, quality: Quality, number: int, radius: float
) -> np.ndarray:
    """The exponents of a basis, for the element of this atomic number.

    The heavy p block has TZDP's in every basis. Its f shells would let an atom's neighbours make up
    for what fewer Gaussians miss, and so shrink its crystals. An occupied f shell has the best of
    the most: its level is at the Fermi energy, where a small error moves charge.
    """
    if number > ZINC and 1 in valence_momenta(pseudo):
        quality = QUALITIES["TZDP"]
    if occupied_shells(pseudo)[3]:
        quality = quality._replace(fewest_gaussians=_MOST_GAUSSIANS - 1)
    return shared_exponents(pseudo, quality.tolerance, quality.fewest_gaussians, radius)
