"""The density matrix of the free pseudo-atom, from which an SCF starts."""

from __future__ import annotations

from functools import cache

import numpy as np

from kspy.errors import InputError
from kspy.system.gaussians import radial_values
from kspy.system.radial import RadialBasis, occupations, solve_atom
from kspy.system.species import Species


@cache
def atomic_orbitals(species: Species) -> dict[int, np.ndarray]:
    """The occupied shells of the neutral, spherical LDA atom in its own basis.

    For each l, a column of coefficients for each shell, lowest first, and within it for each m.
    """
    filled = occupations(species.pseudo)
    bases = {l: _radial_basis(species, l, len(f)) for l, f in filled.items()}
    atom, orbitals = solve_atom(species.pseudo, bases), {}
    momenta = np.array([shell.l for shell in species.shells for _ in range(shell.size)])
    for l in filled:
        radial = bases[l].from_functions @ atom.orbitals[l]
        orbitals[l] = np.eye(species.size)[:, momenta == l] @ np.kron(radial, np.eye(2 * l + 1))
    return orbitals


@cache
def atomic_density_matrix(species: Species) -> np.ndarray:
    """The spin-summed P of that atom. Read-only."""
    matrix = np.zeros((species.size, species.size))
    for l, electrons in occupations(species.pseudo).items():
        orbitals = atomic_orbitals(species)[l]
        matrix += (orbitals * np.repeat(electrons, 2 * l + 1) / (2 * l + 1)) @ orbitals.T
    matrix.flags.writeable = False
    return matrix


def shell_occupations(species: Species) -> np.ndarray:
    """The free atom's P between shells, summed over m: 4 pi n(r) = R(r) . this . R(r)."""
    sizes = np.array([shell.size for shell in species.shells])
    firsts = np.cumsum(sizes) - sizes
    return sizes * atomic_density_matrix(species)[np.ix_(firsts, firsts)]


def atomic_density(species: Species, radii: np.ndarray) -> np.ndarray:
    values = radial_values(species.shells, radii)
    return np.sum(values * (shell_occupations(species) @ values), axis=0) / (4 * np.pi)


def _radial_basis(species: Species, l: int, needed: int) -> RadialBasis:
    shells = [shell for shell in species.shells if shell.l == l]
    exponents = np.concatenate([shell.exponents for shell in shells])
    owner = np.repeat(np.arange(len(shells)), [len(shell.exponents) for shell in shells])
    coefficients = np.concatenate([shell.coefficients for shell in shells])
    contraction = coefficients[:, None] * np.eye(len(shells))[owner]
    basis = RadialBasis(species.pseudo, l, exponents, contraction)
    if basis.values.shape[1] < needed:
        raise InputError(
            f"The {'spdf'[l]} shells of the basis set {species.basis_name} of {species.symbol} "
            "repeat each other, and too few are left for its electrons; correct the file."
        )
    return basis
