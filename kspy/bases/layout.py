"""How many shells of each l a basis has, and how far they reach."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

from kspy.errors import InputError
from kspy.system.pseudo_atom import bonding_configuration, outer_sizes, unconfined_atom
from kspy.system.radial import occupations
from kspy.system.species import Pseudopotential

#: The orbital radii that are accepted, in bohr.
MIN_RADIUS, MAX_RADIUS = 3.0, 20.0
#: From this atomic number on, a metal of the s block has an empty d shell near its Fermi level.
_POTASSIUM = 19
#: Beyond these, the p block needs an f shell: with double polarisation, and with any.
_NEON, ZINC = 10, 30


class Quality(NamedTuple):
    """The size of a named basis, and the accuracy asked of its Gaussians."""

    #: Shells for each valence orbital, and for each l that polarises one.
    zetas: int
    polarisations: int
    #: What the few Gaussians may cost the atom against a complete set, in hartree per electron.
    tolerance: float
    #: For an atom with no semicore shell; with one, there is one more.
    fewest_gaussians: int


QUALITIES = {
    "SZ": Quality(1, 0, 4e-4, 4),
    "DZ": Quality(2, 0, 4e-4, 4),
    "DZP": Quality(2, 1, 4e-4, 4),
    "TZDP": Quality(3, 2, 2.5e-4, 6),
}


def require_radius(radius: float) -> None:
    """Refuse an orbital radius, in bohr, that is outside the accepted range."""
    if not MIN_RADIUS <= radius <= MAX_RADIUS:
        raise InputError(
            f"orbital_radius is {radius:.3g} bohr; give one from {MIN_RADIUS:g} to "
            f"{MAX_RADIUS:g} bohr, or leave it out for each element's default."
        )


def _sizes(pseudo: Pseudopotential) -> dict[int, float]:
    return outer_sizes(*unconfined_atom(bonding_configuration(pseudo)))


@cache
def default_radius(pseudo: Pseudopotential) -> float:
    """The orbital radius 5.2 + 1.3 r_rms of the free atom's largest orbital, to 0.1 bohr."""
    return min(round(5.2 + 1.3 * max(_sizes(pseudo).values()), 1), MAX_RADIUS)


def valence_momenta(pseudo: Pseudopotential) -> set[int]:
    """The l of the atom's outer shells. Its other shells are semicore.

    A p shell inside the last s shell is semicore, and so are d and f shells inside a valence p, and
    a full f shell.
    """
    sizes = _sizes(pseudo)
    if sizes.get(1, 0.0) > 0.9 * sizes.get(0, 0.0):
        return {0, 1} & set(sizes)
    return set(sizes) - {1} - ({3} if (*pseudo.electrons, 0, 0, 0)[3] == 14 else set())


def occupied_shells(pseudo: Pseudopotential) -> dict[int, int]:
    """The number of occupied shells of each l from 0 to 3."""
    return {l: len(occupations(bonding_configuration(pseudo)).get(l, ())) for l in range(4)}


def shell_counts(pseudo: Pseudopotential, quality: Quality, number: int) -> dict[int, int]:
    """The number of shells of each l, for the element of this atomic number.

    Each semicore orbital has one shell.
    """
    counts, valence = occupied_shells(pseudo), valence_momenta(pseudo)
    if number >= _POTASSIUM and quality.polarisations and not (counts[2] or 1 in valence):
        counts[2], valence = 1, valence | {2}
    polarising = ({l + 1 for l in valence if l < 3} | ({2} if number > 2 else set())) - valence
    for l in valence:
        counts[l] += quality.zetas - 1
    for l in polarising:
        counts[l] += quality.polarisations
    needs_f = quality.polarisations > (0 if number > ZINC else 1) and number > _NEON
    if needs_f and 3 not in polarising | valence:
        counts[3] += 1
    return {l: count for l, count in counts.items() if count}
