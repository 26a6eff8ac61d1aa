"""The tables of one species' atomic grid, worked out once.

Each basis function is a soft part plus a hard one, the sum of its primitives that are too sharp
for the mesh. The density is then the soft density, plus about each atom a hard density

    sum over i on the atom, and all j, of  P_ij hard_i (2 soft_j + hard_j).

A density about a nucleus is an array [harmonic, radial function], padded with zeros.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from kspy.augmentation import harmonics, radial
from kspy.augmentation.free_atom import FreeAtom
from kspy.augmentation.radial import RadialGrid
from kspy.augmentation.splitting import COMPENSATION_DEGREE, PROJECTOR_DEGREE, Splitting
from kspy.system import gaussians
from kspy.system.species import Shell, Species

_ENVELOPE = 0.255  # exponent of the Gaussian before the polynomial that fits the soft density
_FIT_DEGREE, _FIT_RATIO = 6, 1.6
_NEGLIGIBLE = 1e-7  # of a hard density's radial function, against the largest
_RADIAL, _ORDERS, _TAIL = 32, (9, 15, 17, 23), 14.0
_HIGHEST = (2, 4, 4, 6)


class _Monomial(NamedTuple):
    """(r sqrt(a))^power Y_lm, and the projector that gives its part in a neighbour's function."""

    l: int
    power: int
    projector: Shell


class Sphere:
    def __init__(self, species: Species, splitting: Splitting) -> None:
        self.species, self.splitting = species, splitting
        self.free_atom = FreeAtom(species, splitting)
        self._filled = max(l for l, n in enumerate(species.pseudo.electrons) if n)
        #: The highest l of the densities.
        self.highest = _HIGHEST[self._filled]
        self._momenta = harmonics.momenta(self.highest)
        #: For exchange and correlation. Integrals that are done once use the free atom's.
        self.grid = RadialGrid(math.sqrt(_TAIL / self.free_atom.widest), _RADIAL)
        self.angular_grid = harmonics.angular_grid(self.highest, _ORDERS[self._filled])
        self._fine = self.free_atom.grid
        self._radii = np.append(self._fine.radii, self.grid.radii)

        fit = self._neighbour_fit() if self.free_atom.hard_exponents else []
        #: Empty for a species whose primitives are all soft.
        self.neighbour_projectors = tuple(each.projector for each in fit)
        #: `from_products` is the hard density of each product of a hard function with a partner.
        #: Its rows run over the atom's functions and then the partners: the atom's own functions,
        #: and after them the polynomials that fit its neighbours'.
        hard, self.from_products = self._hard_density(fit)
        soft = self._soft_density()
        self.hard_shape = len(self._momenta), hard.shape[1]
        #: [harmonic, n, (value, slope), radius]: what the numbers of the hard density, and the
        #: projections of the soft one, multiply on `grid`.
        self.hard_on_grid, self.soft_on_grid = (
            functions[self._momenta, ..., len(self._fine.radii) :] for functions in (hard, soft)
        )
        self._compensate(self._on_fine(hard), self._on_fine(soft))

    def _on_fine(self, functions: np.ndarray) -> np.ndarray:
        return functions[..., 0, : len(self._fine.radii)]

    def _neighbour_fit(self) -> list[_Monomial]:
        """The projectors are as sharp as the hard primitives, so the fit is good where they are."""
        fit, softest = [], self.free_atom.hard_exponents[0]
        degree = _FIT_DEGREE - 2 * (not self._filled)
        for l in range(max(min(self.highest, 4), *(s.l for s in self.species.shells)) + 1):
            powers = range(l, max(l, degree) + 1, 2)
            exponents = softest * _FIT_RATIO ** np.arange(len(powers))
            overlaps = [softest ** (n / 2) * gaussians.moment(l + n + 2, exponents) for n in powers]
            for n, row in zip(powers, np.linalg.inv(overlaps).T.tolist(), strict=True):
                fit.append(_Monomial(l, n, Shell(l, tuple(exponents.tolist()), tuple(row))))
        return fit

    def _hard_density(self, fit: list[_Monomial]) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal radial functions [l, n, (value, slope), radius], and `from_products`."""
        shells, radii, weighted = self.species.shells, self._radii, self.splitting.weighted
        if not fit:
            return np.zeros((self.highest + 1, 0, 2, len(radii))), np.zeros((0, 0))
        powers = np.array([each.power for each in fit])
        scales = self.free_atom.hard_exponents[0] ** (powers[:, None, None] / 2)
        own = radial.contracted(weighted(shells, soft=2, hard=1), radii)
        partners = np.concatenate([own, scales * radial.primitives(powers, 0.0, radii)])
        hard = radial.contracted(weighted(shells, soft=0, hard=1), radii)
        products = radial.product(hard[:, None], partners)
        left = np.array([shell.l for shell in shells])
        right = np.append(left, [each.l for each in fit])
        sums, differences = left[:, None] + right, np.abs(left[:, None] - right)
        values = self._on_fine(products) * np.sqrt(self._fine.weights)
        bases, largest = [], np.linalg.norm(values, axis=-1).max()
        for l in range(self.highest + 1):
            coupled = (differences <= l) & (l <= sums) & ((sums - l) % 2 == 0)
            vectors, sizes, _ = np.linalg.svd(values[coupled], full_matrices=False)
            kept = sizes > _NEGLIGIBLE * largest
            bases.append(np.tensordot((vectors[:, kept] / sizes[kept]).T, products[coupled], 1))
        functions = _padded(bases)
        overlaps = np.tensordot(values, self._on_fine(functions) * self._fine.weights**0.5, (2, 2))
        rows, columns = (np.repeat(np.arange(len(ls)), 2 * ls + 1) for ls in (left, right))
        table = overlaps[np.ix_(rows, columns, self._momenta)]
        table *= harmonics.couplings(left.tolist(), right.tolist(), self.highest)[..., None]
        return functions, table.reshape(len(rows) * len(columns), -1)

    def _soft_density(self) -> np.ndarray:
        """[l, k, (value, slope), radius]: the soft density that the k-th projection stands for.

        It is a polynomial times a Gaussian, with the same projections. What that misses of the
        free atom is added, in proportion to the first projection.
        """
        bases, exponent = [], self.free_atom.projector_exponent
        for l in range(self.highest + 1):
            powers = np.arange(l, PROJECTOR_DEGREE + 1, 2)
            inverse = radial.inverse_overlaps(powers, (1 + _ENVELOPE) * exponent)
            functions = radial.primitives(powers, _ENVELOPE * exponent, self._radii)
            bases.append(np.tensordot(inverse, functions, 1))
        powers = np.arange(0, PROJECTOR_DEGREE + 1, 2)
        atom = self.free_atom.soft_density(self._radii)
        projectors = radial.primitives(powers, exponent, self._fine.radii)[:, 0]
        projections = projectors @ (self._fine.weights * self._on_fine(atom))
        bases[0][0] += (atom - np.tensordot(projections, bases[0], 1)) / projections[0]
        return _padded(bases)

    @cached_property
    def projectors(self) -> np.ndarray:
        """[(harmonic, k), monomial]: the polynomials before the projectors' Gaussian."""
        table = harmonics.monomials(self.highest, PROJECTOR_DEGREE)
        return table.reshape(-1, table.shape[-1])

    def _compensate(self, hard: np.ndarray, soft: np.ndarray) -> None:
        """Find the compensation charges, and what a mesh that holds them misses of the energy."""
        radii, coulomb = self._fine.radii, self._fine.coulomb
        charges = np.pad(hard, [(0, 0), (0, 1), (0, 0)])
        charges[0, -1] = -math.sqrt(4 * np.pi) * self.species.pseudo.ion_charge(radii)
        coefficients = np.zeros((*charges.shape[:2], COMPENSATION_DEGREE // 2 + 1))
        with_hard, with_soft = [], []
        for l, true in enumerate(charges):
            own = self.free_atom.compensate(l, true)
            coefficients[l, :, : own.shape[1]] = own
            smooth = own @ self.free_atom.compensation_primitives(l, radii)
            if not self.free_atom.sharp_ion:
                smooth[-1] = true[-1]
            with_hard.append(coulomb(l, true, true) - coulomb(l, smooth, smooth))
            with_soft.append(coulomb(l, true - smooth, soft[l]))
        table = coefficients[self._momenta] @ harmonics.monomials(self.highest, COMPENSATION_DEGREE)
        #: [(harmonic, n), monomial]: the polynomial before the compensation charge's Gaussian.
        self.compensation = table[:, :-1].reshape(-1, table.shape[-1])
        #: The polynomial that stands for a sharp ion's charge.
        self.ion_compensation = table[0, -1]
        #: The missed Coulomb energies, by harmonic. Rows are the hard density's radial functions
        #: and then the ion; columns are the same, or the soft density's projections.
        self.coulomb = np.array(with_hard)[self._momenta], np.array(with_soft)[self._momenta]


@cache
def sphere_of(species: Species, splitting: Splitting) -> Sphere:
    return Sphere(species, splitting)


def _padded(bases: list[np.ndarray]) -> np.ndarray:
    result = np.zeros((len(bases), max(map(len, bases)), *bases[0].shape[1:]))
    for target, basis in zip(result, bases, strict=True):
        target[: len(basis)] = basis
    return result
