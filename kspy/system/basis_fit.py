"""How well a contracted basis holds the free atom of a pseudopotential.

Contractions have the shape of one potential's orbitals near the nucleus. With another potential
they give the atom too high an energy. The atom then borrows its neighbours' functions, which
shortens bonds and can put forces off by several eV/Angstrom.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from kspy.system.gaussians import normalised_shell
from kspy.system.pseudo_atom import outer_sizes, unconfined_atom
from kspy.system.radial import RadialBasis, occupations
from kspy.system.species import Pseudopotential, Shell

#: The exponents of the Gaussians that free an orbital's tail, over that of a Gaussian of its size.
#: They are too wide to mend its shape within the core.
_TAIL_EXPONENTS = 2.0, 0.8, 0.32


@cache
def misfit(shells: tuple[Shell, ...], pseudo: Pseudopotential) -> float:
    """The sum of f (level in these shells - level in a complete basis), in hartree.

    The levels are those of the free atom's potential, and f is their occupation.
    """
    (complete, atom), total = unconfined_atom(pseudo), 0.0
    for l, filled in occupations(pseudo).items():
        bases = RadialBasis.of_shells(pseudo, l, shells), complete[l]
        own, exact = (basis.solve(atom.potential)[0][: len(filled)] for basis in bases)
        total += float(filled[: len(own)] @ (own - exact[: len(own)]))
    return total


def core_misfit(shells: tuple[Shell, ...], pseudo: Pseudopotential) -> float:
    """The `misfit` that is left with free tails, since many bases confine them by design."""
    tails = (
        normalised_shell(l, np.array([factor * (2 * l + 3) / (4 * size**2)]), np.ones(1))
        for l, size in outer_sizes(*unconfined_atom(pseudo)).items()
        for factor in _TAIL_EXPONENTS
    )
    return misfit((*shells, *tails), pseudo)
