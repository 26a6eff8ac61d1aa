"""The free pseudo-atom in a nearly complete basis, against which other bases are judged."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np

from kspy.system.radial import Atom, RadialBasis, solve_atom
from kspy.system.species import ProjectorChannel, Pseudopotential, TabulatedChannel


def bonding_configuration(pseudo: Pseudopotential) -> Pseudopotential:
    """The pseudopotential with the occupations that a basis is made for.

    An atom whose outermost shell is d or f, like palladium, bonds through the next s shell too, so
    one electron is moved there.
    """
    sizes = outer_sizes(*unconfined_atom(pseudo))
    outermost = max(sizes, key=sizes.__getitem__)
    electrons = list(pseudo.electrons)
    if outermost >= 2:
        electrons[outermost] -= 1
        electrons[0] += 1
    return replace(pseudo, electrons=tuple(electrons))


@cache
def unconfined_atom(pseudo: Pseudopotential) -> tuple[dict[int, RadialBasis], Atom]:
    """Nearly complete radial bases by l, and the free atom solved in them."""
    bases = complete_bases(pseudo, 0.01)
    return bases, solve_atom(pseudo, bases)


def outer_sizes(bases: dict[int, RadialBasis], atom: Atom) -> dict[int, float]:
    """For each l that has electrons, the root-mean-square radius of the outermost orbital."""
    return {l: bases[l].rms_radius(own[:, -1]) for l, own in atom.orbitals.items()}


def _projector_radius(channel: ProjectorChannel | TabulatedChannel) -> float:
    """GTH's r_l; for a table, that of a Gaussian with its first projector's mean square radius."""
    if isinstance(channel, ProjectorChannel):
        return channel.radius
    first = channel.projectors[0]
    squares = first.integrals(first.values * first.radii**2) / first.integrals(first.values)
    return math.sqrt(squares / (channel.l + 1.5))


def complete_bases(pseudo: Pseudopotential, smallest: float) -> dict[int, RadialBasis]:
    """For each l, even-tempered Gaussians from the exponent `smallest` to the core's."""
    core = min([pseudo.local_radius, *map(_projector_radius, pseudo.channels)])
    count = max(math.ceil(math.log(4 / core**2 / smallest, 1.8)), 8)
    exponents = smallest * 1.8 ** np.arange(count)
    return {l: RadialBasis(pseudo, l, exponents) for l in range(4)}
