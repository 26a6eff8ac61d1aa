"""How many shells of each l an optimised basis has, and the Gaussians that they share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kspy.system.confined import (
    bonding_configuration,
    confinement,
    first_sufficient,
    geometric_series,
    outer_sizes,
    unconfined_atom,
)
from kspy.system.radial import RadialBasis, occupations
from kspy.system.species import Pseudopotential


class Quality(NamedTuple):
    """The size of a named basis, and the accuracy asked of its Gaussians."""

    #: Shells for each valence orbital, and for each l that polarises one.
    zetas: int
    polarisations: int
    #: What the few Gaussians may cost the atom against a complete set, in hartree per electron.
    tolerance: float
    fewest_gaussians: int


QUALITIES = {
    "SZ": Quality(1, 0, 1.5e-3, 4),
    "DZ": Quality(2, 0, 1.5e-3, 5),
    "DZP": Quality(2, 1, 1.5e-3, 5),
    "TZDP": Quality(3, 2, 8e-4, 7),
}
_MOST_GAUSSIANS = 8
#: The ratios of successive exponents. Smaller ones would bring large, cancelling coefficients.
_RATIOS = np.arange(1.9, 2.82, 0.05)


def shell_counts(pseudo: Pseudopotential, quality: Quality, number: int) -> dict[int, int]:
    """The number of shells of each l, for the element of this atomic number.

    Each semicore orbital has one shell. A p shell inside the last s shell is semicore, and so are d
    and f shells inside a valence p. With double polarisation a semicore d gets an f.
    """
    pseudo = bonding_configuration(pseudo)
    sizes = outer_sizes(*unconfined_atom(pseudo))
    counts = {l: len(occupations(pseudo).get(l, ())) for l in range(4)}
    if sizes.get(1, 0.0) > 0.9 * sizes.get(0, 0.0):
        valence = {0, 1} & set(sizes)
    else:
        valence = set(sizes) - {1} - ({3} if (*pseudo.electrons, 0, 0, 0)[3] == 14 else set())
    polarising = {l + 1 for l in valence if l < 3} - valence
    if number > 2 and 2 not in valence:  # the metals of the s block bond through d too
        polarising.add(2)
    for l in valence:
        counts[l] += quality.zetas - 1
    for l in polarising:
        counts[l] += quality.polarisations
    if 2 in set(sizes) - valence and quality.polarisations > 1:
        counts[3] += 1
    return {l: count for l, count in counts.items() if count}


def shared_exponents(pseudo: Pseudopotential, quality: Quality, radius: float) -> np.ndarray:
    """The shortest, then softest, even-tempered exponents that give the atom's levels."""
    pseudo, (smallest, wall) = bonding_configuration(pseudo), confinement(radius)
    potential = unconfined_atom(pseudo)[1].potential + wall
    many = smallest * 1.6 ** np.arange(16)
    complete = {l: RadialBasis(pseudo, l, many) for l in occupations(pseudo)}
    counts = range(quality.fewest_gaussians, _MOST_GAUSSIANS + 1)
    series = geometric_series(smallest, counts, _RATIOS)
    return first_sufficient(pseudo, potential, series, complete, quality.tolerance)
