"""The tables of one species' atomic grid, worked out once.

Each basis function is a soft part plus a hard one, the sum of its primitives that are too sharp
for the mesh. The density is then the soft density, plus about each atom a hard density

    sum over i on the atom, and all j, of  P_ij hard_i (2 soft_j + hard_j).

Near the nucleus the soft density is fitted from its projections on the mesh. What the fit misses
of the atom's own block of P, the remainder, is known exactly and added. An atom's on-site numbers
are its hard density and then its remainder, as an array [harmonic, radial function].
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from kspy.augmentation import harmonics, radial
from kspy.augmentation.free_atom import free_atom
from kspy.augmentation.radial import RadialGrid
from kspy.augmentation.splitting import COMPENSATION_DEGREE, PROJECTOR_DEGREE, Splitting
from kspy.system import gaussians, polynomials
from kspy.system.species import Shell, Species


class _Resolution(NamedTuple):
    """The sizes of a sphere's expansions and quadratures."""

    #: The highest l of the densities.
    highest: int
    #: The degree, and the highest l, of the polynomial that fits a neighbour's function.
    fit_degree: int
    fit_highest: int
    lebedev_order: int
    radii: int


#: The resolution of a tiny sphere, and then those for atoms with electrons up to p, d and f.
_RESOLUTIONS = (
    _Resolution(2, 4, 2, 9, 24),
    _Resolution(5, 6, 6, 15, 32),
    _Resolution(4, 6, 6, 17, 48),
    _Resolution(6, 6, 6, 23, 56),
)
_TINY = 8.0  # the least hard exponent of H or He in a tiny sphere
_FIT_RATIO = 1.6  # between the exponents of the projectors for a neighbour's function
_NEGLIGIBLE = 1e-7  # the norm of a radial function that is left out


class _Monomial(NamedTuple):
    """(r sqrt(a))^power Y_lm, and the projector that gives its part in a neighbour's function."""

    l: int
    power: int
    projector: Shell


class Sphere:
    """One species' atomic grid, with the tables that lead from P to its densities and energies."""

    def __init__(self, species: Species, splitting: Splitting) -> None:
        self.species, self.splitting = species, splitting
        self.free_atom = free_atom(species, splitting)
        tiny = species.pseudo.charge <= 2 and self.free_atom.hard_exponents[:1] > [_TINY]
        resolution = _RESOLUTIONS[max(species.pseudo.highest_occupied, not tiny)]
        self.highest = resolution.highest
        self._momenta = harmonics.momenta(self.highest)
        #: The radial grid for exchange and correlation. Integrals that are done once use the free
        #: atom's finer one.
        self.grid = RadialGrid(self.free_atom.radius, resolution.radii)
        self.angular_grid = harmonics.angular_grid(self.highest, resolution.lebedev_order)
        self._fine = self.free_atom.grid
        self._radii = np.append(self._fine.radii, self.grid.radii)

        fit = self._neighbour_fit(resolution) if self.free_atom.hard_exponents else []
        #: The projectors that fit a neighbour's function; none if all primitives are soft.
        self.neighbour_projectors = tuple(each.projector for each in fit)
        soft = self._soft_density()
        hard, of_hard = self._hard_density(fit)
        remainder, of_remainder = self._remainder(soft, fit)
        self.shape = len(self._momenta), hard.shape[1] + remainder.shape[1]
        #: The on-site numbers of each product of a function of the atom with a partner. The
        #: partners are the atom's own functions, and then the monomials that fit its neighbours'.
        self.from_products = np.concatenate([of_hard, of_remainder], axis=-1).reshape(
            -1, math.prod(self.shape)
        )
        true, on_mesh = (np.hstack([part, remainder]) for part in (hard, 0 * hard))
        #: What the on-site numbers add to the true density and to the soft one on `grid`, and what
        #: the projections add to both: [harmonic, n, (value, d/dr), radius].
        self.true_on_grid, self.soft_on_grid, self.fit_on_grid = (
            functions[self._momenta, ..., len(self._fine.radii) :]
            for functions in (true, on_mesh, soft)
        )
        self._compensate(*map(self._on_fine, (true - on_mesh, on_mesh, soft)))

    def _on_fine(self, functions: np.ndarray) -> np.ndarray:
        return functions[..., 0, : len(self._fine.radii)]

    def _neighbour_fit(self, resolution: _Resolution) -> list[_Monomial]:
        """The monomials that fit a neighbour's function about the nucleus, with their projectors.

        The projectors are as sharp as the hard primitives, so the fit is good where those are.
        """
        fit, softest = [], self.free_atom.hard_exponents[0]
        for l in range(max(resolution.fit_highest, *(s.l for s in self.species.shells)) + 1):
            powers = range(l, max(l, resolution.fit_degree) + 1, 2)
            exponents = softest * _FIT_RATIO ** np.arange(len(powers))
            overlaps = [softest ** (n / 2) * gaussians.moment(l + n + 2, exponents) for n in powers]
            for n, row in zip(powers, np.linalg.inv(overlaps).T.tolist(), strict=True):
                fit.append(_Monomial(l, n, Shell(l, tuple(exponents.tolist()), tuple(row))))
        return fit

    def _hard_density(self, fit: list[_Monomial]) -> tuple[np.ndarray, np.ndarray]:
        """The products hard_i (2 soft_j + hard_j), as `_expand` gives them."""
        radii, weighted = self._radii, self.splitting.weighted
        powers = np.array([each.power for each in fit])
        scales = min(self.free_atom.hard_exponents, default=1) ** (powers[:, None, None] / 2)
        own = radial.contracted(weighted(self.species, soft=2, hard=1), radii)
        partners = np.concatenate([own, scales * radial.primitives(powers, 0.0, radii)])
        hard = radial.contracted(weighted(self.species, soft=0, hard=1), radii)
        products = radial.product(hard[:, None], partners)
        return self._expand([products] * (self.highest + 1), fit, self._fine.weights)

    def _remainder(self, soft: np.ndarray, fit: list[_Monomial]) -> tuple[np.ndarray, np.ndarray]:
        """What the fit misses of the atom's own products soft_i soft_j, as `_expand` gives it.

        The norm leaves out the edge of the sphere, where the remainder has hardly any effect.
        """
        radii, widest = self._radii, self.free_atom.widest
        own = radial.contracted(self.splitting.weighted(self.species, 1, 0), radii)
        products = radial.product(own[:, None], np.pad(own, [(0, len(fit)), (0, 0), (0, 0)]))
        missed = []
        for l, functions in enumerate(soft):
            projections = self._projections(l, products)
            fitted = np.tensordot(projections, functions[: projections.shape[-1]], 1)
            missed.append(products - fitted)
        weights = self._fine.weights * np.exp(-widest * self._fine.radii**2)
        return self._expand(missed, fit, weights)

    def _expand(
        self, products: list[np.ndarray], fit: list[_Monomial], weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Expand products of radial functions in a basis that is orthonormal with these weights.

        `products[l]` is [shell, partner shell, (value, d/dr), radius]. The results are the basis,
        as [l, n, (value, d/dr), radius], and each product in it, as [function, partner, harmonic,
        n].
        """
        left = np.array([shell.l for shell in self.species.shells])
        right = np.array([*left, *(each.l for each in fit)])
        sums, differences = left[:, None] + right, np.abs(left[:, None] - right)
        bases, overlaps = [], []
        for l, own in enumerate(products):
            coupled = (differences <= l) & (l <= sums) & ((sums - l) % 2 == 0)
            values = self._on_fine(own) * np.sqrt(weights)
            vectors, sizes, orthonormal = np.linalg.svd(values[coupled], full_matrices=False)
            kept = sizes > _NEGLIGIBLE
            # A checkpoint holds on-site numbers, so the signs must not be left to LAPACK.
            signs = np.where(orthonormal.sum(axis=1) < 0, -1, 1)
            vectors, orthonormal = vectors * signs, orthonormal * signs[:, None]
            bases.append(np.tensordot((vectors[:, kept] / sizes[kept]).T, own[coupled], 1))
            overlaps.append(np.tensordot(orthonormal[kept], values, (1, 2)))
        rows, columns = (np.repeat(np.arange(len(ls)), 2 * ls + 1) for ls in (left, right))
        table = _padded(overlaps).transpose(2, 3, 0, 1)[np.ix_(rows, columns, self._momenta)]
        table *= harmonics.couplings(left.tolist(), right.tolist(), self.highest)[..., None]
        return _padded(bases), table

    def _projections(self, l: int, functions: np.ndarray) -> np.ndarray:
        """The overlaps of functions f(r) Y_lm with the projectors r^(l + 2k) exp(-a r^2) Y_lm."""
        projectors = self.free_atom.projectors(l, self._fine.radii)
        return self._on_fine(functions) @ (self._fine.weights * projectors).T

    def _soft_density(self) -> np.ndarray:
        """The soft density that each projection stands for, as [l, k, (value, d/dr), radius].

        It is a polynomial times a Gaussian, with the same projections. What that misses of the
        free atom is added, in proportion to the first projection.
        """
        bases = [self.free_atom.fit_functions(l, self._radii) for l in range(self.highest + 1)]
        atom = self.free_atom.soft_density(self._radii)
        projections = self._projections(0, atom)
        if self.species.pseudo.charge:
            bases[0][0] += (atom - np.tensordot(projections, bases[0], 1)) / projections[0]
        return _padded(bases)

    @cached_property
    def fit_error(self) -> np.ndarray:
        """About how far the fitted density may be off, at each radius of `grid`."""
        radii = self.grid.radii
        inside = 1e-4 + 2e-4 * self.free_atom.soft_density(radii)[0].clip(max=2)
        return inside + 5e-3 * (radii / self.grid.radius) ** 6

    @cached_property
    def charges(self) -> np.ndarray:
        """The charge of each spherical on-site function: on `grid`, and of its compensation."""
        on_grid = (self.true_on_grid - self.soft_on_grid)[0, :, 0] @ self.grid.weights
        exponent = np.array(self.free_atom.compensation_exponent)
        on_axis = [2 * gaussians.moment(n, exponent) for n in range(COMPENSATION_DEGREE + 1)]
        powers = polynomials.powers(COMPENSATION_DEGREE)
        monomials = np.where(powers % 2, 0, np.take(on_axis, powers)).prod(axis=1)
        compensated = self.compensation[: self.shape[1]] @ monomials
        return np.array([math.sqrt(4 * np.pi) * on_grid, compensated])

    @cached_property
    def projectors(self) -> np.ndarray:
        """[(harmonic, k), monomial]: the polynomials before the projectors' Gaussian."""
        table = harmonics.monomials(self.highest, PROJECTOR_DEGREE)
        return table.reshape(-1, table.shape[-1])

    def _compensate(self, hard: np.ndarray, remainder: np.ndarray, soft: np.ndarray) -> None:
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
            cross = coulomb(l, true - smooth, np.pad(remainder[l], [(0, 1), (0, 0)]))
            with_hard.append(coulomb(l, true, true) - coulomb(l, smooth, smooth) + cross + cross.T)
            with_soft.append(coulomb(l, true - smooth, soft[l]))
        table = coefficients[self._momenta] @ harmonics.monomials(self.highest, COMPENSATION_DEGREE)
        #: [(harmonic, n), monomial]: the polynomial before the compensation charge's Gaussian.
        self.compensation = table[:, :-1].reshape(-1, table.shape[-1])
        #: The polynomial that stands for a sharp ion's charge.
        self.ion_compensation = table[0, -1]
        #: The missed Coulomb energies, by harmonic. Rows are the on-site radial functions
        #: and then the ion; columns are the same, or the soft density's projections.
        self.coulomb = np.array(with_hard)[self._momenta], np.array(with_soft)[self._momenta]


@lru_cache(maxsize=32)
def sphere_of(species: Species, splitting: Splitting) -> Sphere:
    return Sphere(species, splitting)


def _padded(bases: list[np.ndarray]) -> np.ndarray:
    """Stack arrays of unequal lengths, padded with zeros to the longest."""
    result = np.zeros((len(bases), max(map(len, bases)), *bases[0].shape[1:]))
    for target, basis in zip(result, bases, strict=True):
        target[: len(basis)] = basis
    return result
