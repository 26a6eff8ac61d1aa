"""The bases SZ, DZ and DZP: orbitals of the confined pseudo-atom, in a few shared Gaussians."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from kspy.errors import InputError
from kspy.system import gaussians
from kspy.system.radial import RADII, Atom, RadialBasis, occupations, solve_atom
from kspy.system.species import ProjectorChannel, Pseudopotential, Shell, Species, TabulatedChannel

CONFINED_BASES = ("SZ", "DZ", "DZP")
#: The orbital radii that are accepted, in bohr.
MIN_RADIUS, MAX_RADIUS = 3.0, 20.0

#: The most diffuse primitive has fallen to exp(-_DECAY) at the orbital radius.
_DECAY = 7.0
#: The height of the soft wall at the orbital radius, in hartree.
_WALL = 1.0
#: What the few shared primitives may cost against a complete set, in hartree per electron.
_TOLERANCE = 1.5e-3
#: The r_rms of a second zeta and of a polarisation shell, relative to their orbital's.
_SECOND_ZETA_SIZE, _POLARISATION_SIZE = 0.8, 0.75
#: An empty level of the free atom below this, in hartree, is a valence level.
_BOUND = -0.01


def require_radius(radius: float) -> None:
    """Refuse an orbital radius, in bohr, that is outside the accepted range."""
    if not MIN_RADIUS <= radius <= MAX_RADIUS:
        raise InputError(
            f"orbital_radius is {radius:.3g} bohr; give one from {MIN_RADIUS:g} to "
            f"{MAX_RADIUS:g} bohr, or leave it out for each element's default."
        )


def confinement(radius: float) -> tuple[float, np.ndarray]:
    """For an orbital radius, the smallest exponent and the soft wall's potential on `RADII`."""
    return _DECAY / radius**2, _WALL * np.minimum(RADII / radius, 3) ** 6


def confined_species(symbol: str, name: str, pseudo: Pseudopotential, radius: float) -> Species:
    """An element with the basis SZ, DZ or DZP of its confined atom."""
    if name not in CONFINED_BASES:
        raise ValueError(f"the confined atom gives no {name}")
    return Species(symbol, name, confined_shells(name, pseudo, radius), pseudo)


@cache
def confined_shells(name: str, pseudo: Pseudopotential, radius: float) -> tuple[Shell, ...]:
    """The shells of the basis `name`, in order of l. Within one l they are orthonormal."""
    require_radius(radius)
    pseudo = bonding_configuration(pseudo)
    smallest, wall = confinement(radius)
    exponents = _shared_exponents(pseudo, smallest, wall)
    bases = {l: RadialBasis(pseudo, l, exponents) for l in range(4)}
    atom = solve_atom(pseudo, bases, wall)
    orbitals = {l: list(atom.orbitals[l].T) if l in atom.orbitals else [] for l in bases}
    sizes = outer_sizes(bases, atom)
    for l, size in sizes.items():
        if name != "SZ":
            # Drawn in by a point charge, as in a cation. A harmonic well moves only the tail,
            # and leaves water's bond 0.03 Angstrom too long.
            level, target = len(orbitals[l]) - 1, _SECOND_ZETA_SIZE * size
            orbitals[l].append(_compressed_orbital(bases[l], atom, level, -1 / RADII, target))
    for l, size in sizes.items():
        # An occupied shell of l + 1 and of about the same size polarises this one already.
        if name == "DZP" and l + 1 in bases and sizes.get(l + 1, 0.0) < 0.7 * size:
            orbitals[l + 1].append(_polarisation_orbital(pseudo, bases[l + 1], atom, l + 1, size))
    return tuple(
        gaussians.normalised_shell(l, exponents, column * np.sign(column[-1]))
        for l, own in orbitals.items()
        if own
        for column in (bases[l].from_primitives @ np.linalg.qr(np.transpose(own))[0]).T
    )


@cache
def default_radius(pseudo: Pseudopotential) -> float:
    """The orbital radius 3 + 1.8 r_rms of the free atom's largest orbital, to half a bohr."""
    size = max(outer_sizes(*unconfined_atom(bonding_configuration(pseudo))).values())
    return min(round(2 * (3.0 + 1.8 * size)) / 2, MAX_RADIUS)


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
    bases = _complete_bases(pseudo, 0.01)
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


def _complete_bases(pseudo: Pseudopotential, smallest: float) -> dict[int, RadialBasis]:
    """For each l, even-tempered Gaussians from the exponent `smallest` to the core's."""
    core = min([pseudo.local_radius, *map(_projector_radius, pseudo.channels)])
    count = max(math.ceil(math.log(4 / core**2 / smallest, 1.8)), 8)
    exponents = smallest * 1.8 ** np.arange(count)
    return {l: RadialBasis(pseudo, l, exponents) for l in range(4)}


def _shared_exponents(pseudo: Pseudopotential, smallest: float, wall: np.ndarray) -> np.ndarray:
    """The fewest exponents, common to all l, that give the confined atom's band energy."""
    complete = _complete_bases(pseudo, smallest)
    potential = solve_atom(pseudo, complete, wall).potential
    counts = range(max(4, 2 + max(map(len, occupations(pseudo).values()))), 9)
    series = geometric_series(smallest, counts, np.arange(1.8, 3.65, 0.1))
    return first_sufficient(pseudo, potential, series, complete, _TOLERANCE)


def geometric_series(smallest: float, counts: range, ratios: np.ndarray) -> list[np.ndarray]:
    """Even-tempered sets of exponents, largest first, in order of length and then of ratio.

    The grid's cost grows with the square of the count, and its cutoff with the largest exponent.
    """
    return [smallest * ratio ** np.arange(count)[::-1] for count in counts for ratio in ratios]


def first_sufficient(
    pseudo: Pseudopotential,
    potential: np.ndarray,
    series: Sequence[np.ndarray],
    complete: dict[int, RadialBasis],
    tolerance: float,
) -> np.ndarray:
    """The first set of exponents in `series` that is nearly complete, or else the best.

    Nearly complete means that the band energy in `potential` is within `tolerance` per electron of
    that in the `complete` bases.
    """
    filled = occupations(pseudo)

    def band_energy(bases: dict[int, RadialBasis]) -> float:
        return sum(bases[l].solve(potential)[0][: len(f)] @ f for l, f in filled.items())

    enough, energies = band_energy(complete) + tolerance * pseudo.charge, []
    for exponents in series:
        energies.append(band_energy({l: RadialBasis(pseudo, l, exponents) for l in filled}))
        if energies[-1] < enough:
            return exponents
    return series[int(np.argmin(energies))]


def _polarisation_orbital(
    pseudo: Pseudopotential, basis: RadialBasis, atom: Atom, l: int, size: float
) -> np.ndarray:
    """The lowest empty orbital of l, drawn in to where the bonds are.

    One that the free atom binds, like a metal's p, holds electrons in a solid and stays as it is.
    """
    level = atom.orbitals[l].shape[1] if l in atom.orbitals else 0
    complete, free = unconfined_atom(pseudo)
    if complete[l].solve(free.potential)[0][level] < _BOUND:
        return basis.solve(atom.potential)[1][:, level]
    return _compressed_orbital(basis, atom, level, RADII**2, _POLARISATION_SIZE * size)


def _compressed_orbital(
    basis: RadialBasis, atom: Atom, level: int, well: np.ndarray, size: float
) -> np.ndarray:
    """The orbital `level` in V + depth * well, at the depth where its r_rms is `size`."""
    low, high = 1e-3, 1e2
    for _ in range(20):
        depth = math.sqrt(low * high)
        orbital = basis.solve(atom.potential + depth * well)[1][:, level]
        low, high = (depth, high) if basis.rms_radius(orbital) > size else (low, depth)
    return orbital
