"""The density matrix of the free pseudo-atom, from which an SCF starts."""

from __future__ import annotations

from collections import defaultdict
from functools import cache

import numpy as np
from ase.data import atomic_numbers

from kspy.errors import InputError
from kspy.system.gaussians import radial_values
from kspy.system.radial import RadialBasis, occupations, solve_atom
from kspy.system.species import Pseudopotential, Shell, Species


@cache
def atomic_orbitals(species: Species) -> dict[int, np.ndarray]:
    """The occupied shells of the neutral, spherical LDA atom in its own basis.

    For each l, a column of coefficients for each shell, lowest first, and within it for each m.
    """
    if not (filled := occupations(species.pseudo)):
        return {}
    bases = {l: _radial_basis(species, l, len(f)) for l, f in filled.items()}
    atom, orbitals = solve_atom(species.pseudo, bases), {}
    momenta = np.array([shell.l for shell in species.shells for _ in range(shell.size)])
    for l in filled:
        radial = bases[l].from_functions @ atom.orbitals[l]
        orbitals[l] = np.eye(species.size)[:, momenta == l] @ np.kron(radial, np.eye(2 * l + 1))
    return orbitals


@cache
def atomic_density_matrix(species: Species) -> np.ndarray:
    """The free atom's spin-summed P = sum over orbitals of f c c^T. Read-only."""
    matrix = np.zeros((species.size, species.size))
    for l, electrons in occupations(species.pseudo).items():
        orbitals = atomic_orbitals(species)[l]
        matrix += (orbitals * np.repeat(electrons, 2 * l + 1) / (2 * l + 1)) @ orbitals.T
    matrix.flags.writeable = False
    return matrix


def has_open_f_shell(symbol: str) -> bool:
    """Whether an element is a lanthanide or an actinide whose f shell is the correlated one.

    From lutetium on, the f shell is full and lies below the d shell.
    """
    return 58 <= atomic_numbers[symbol] <= 70 or 90 <= atomic_numbers[symbol] <= 102


def correlated_momentum(symbol: str, pseudo: Pseudopotential) -> int | None:
    """The l of the shell that a Hubbard U acts on; None if it has no valence electrons."""
    momenta = (3,) if has_open_f_shell(symbol) else (2, 3)
    return next((l for l in momenta if l in occupations(pseudo)), None)


@cache
def correlated_shell(species: Species) -> Shell:
    """The free atom's outermost orbital of `correlated_momentum`, on which DFT+U projects."""
    l = correlated_momentum(species.symbol, species.pseudo)
    assert l is not None
    firsts = np.cumsum([0, *(shell.size for shell in species.shells)])
    weights = atomic_orbitals(species)[l][firsts[:-1], -(2 * l + 1)]
    primitives: dict[float, float] = defaultdict(float)
    for weight, shell in zip(weights.tolist(), species.shells, strict=True):
        for exponent, coefficient in zip(shell.exponents, shell.coefficients, strict=True):
            if shell.l == l:
                primitives[exponent] += weight * coefficient
    return Shell(l, tuple(primitives), tuple(primitives.values()))


def hund_moment(species: Species, lowest_l: int = 0) -> int:
    """The free atom's unpaired electrons by Hund's rule, in the shells with l >= `lowest_l`."""
    shells = occupations(species.pseudo).items()
    return int(sum(min(n[-1], 4 * l + 2 - n[-1]) for l, n in shells if l >= lowest_l))


def atomic_spin_matrix(species: Species, moment: float) -> np.ndarray:
    """P(up) - P(down) of a spherical atom with this moment, which is at most its valence.

    Open shells take what Hund's rule allows, highest l first. A full d shell can take as much as a
    cation's would. The rest is spread over all shells.
    """
    matrix, left = np.zeros((species.size, species.size)), abs(moment)
    for l, electrons in sorted(occupations(species.pseudo).items(), reverse=True):
        room = min(electrons[-1], 4 * l + 2 - electrons[-1])
        if l == 2 and species.symbol in ("Cu", "Ag", "Au", "Pd", "Pt"):
            room = 2
        outermost, taken = atomic_orbitals(species)[l][:, -(2 * l + 1) :], min(left, room)
        matrix += taken / (2 * l + 1) * outermost @ outermost.T
        left -= taken
    matrix += left / max(species.pseudo.charge, 1) * atomic_density_matrix(species)
    return np.sign(moment) * matrix


def shell_occupations(species: Species) -> np.ndarray:
    """The free atom's P between shells, summed over m: 4 pi n(r) = sum of R_i(r) P_ij R_j(r)."""
    sizes = np.array([shell.size for shell in species.shells])
    firsts = np.cumsum(sizes) - sizes
    return sizes * atomic_density_matrix(species)[np.ix_(firsts, firsts)]


def atomic_density(species: Species, radii: np.ndarray) -> np.ndarray:
    """The free atom's valence density n(r) at these radii."""
    values = radial_values(species.shells, radii)
    return np.sum(values * (shell_occupations(species) @ values), axis=0) / (4 * np.pi)


def _radial_basis(species: Species, l: int, needed: int) -> RadialBasis:
    """The species' shells of one l, which must span at least `needed` radial functions."""
    basis = RadialBasis.of_shells(species.pseudo, l, species.shells)
    if basis.values.shape[1] < needed:
        raise InputError(
            f"The {'spdf'[l]} shells of the basis set {species.basis_name} of {species.symbol} "
            "repeat each other, and too few are left for its electrons; correct the file."
        )
    return basis
