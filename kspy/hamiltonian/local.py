"""The short-ranged local pseudopotential's terms exp(-a r^2) sum_k C_k (2 a r^2)^k, analytically.

Against a Gaussian a distance d away it integrates to a polynomial in d^2 times exp(-g d^2).
Hermite Gaussians give the derivatives of that, by the recursion of McMurchie and Davidson,
J. Comput. Phys. 26, 218 (1978). The long-ranged part is the field of the ions' Gaussian charges.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from kspy.grid.expansion import Runs, Transforms
from kspy.grid.product_kinds import ProductKind
from kspy.grid.products import SINGLE_DEPTH, Products
from kspy.jit import bare_kernel
from kspy.jit.simd import ROW, address, exp, fill_row, load_row, store, total
from kspy.linalg.blocks import BlockMatrix
from kspy.system import polynomials
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import Pairs, pairs_around
from kspy.system.orbitals import Orbitals
from kspy.system.species import LocalTerm

_NOTHING = np.zeros((0, 3))
_PART = 16384  # products whose integrals are held at once


class _Cores(NamedTuple):
    """For each atom, the cores of one species around it, nearest first."""

    pointers: np.ndarray
    atoms: np.ndarray
    vectors: np.ndarray
    distances: np.ndarray


class _Integrals(NamedTuple):
    """The integrals of one local term against the Hermite Gaussians of some kinds of product."""

    decays: np.ndarray  # g
    #: The cores that matter to a product have d^2 < (its depth + margin) * area.
    margins: np.ndarray
    areas: np.ndarray
    #: [kind, n]: the cubic in d^2 that stands before exp(-g d^2) after n times 2 d/d(d^2).
    radial: np.ndarray
    #: The steps of McMurchie and Davidson's recursion on one array of derivatives, as rows (target,
    #: axis, source, second source, its factor).
    recursion: np.ndarray
    #: Where `radial`'s values go in that array; it starts with the Cartesian derivatives.
    seeds: np.ndarray
    #: [axis, k]: the derivative that is one order above derivative k.
    raised: np.ndarray


class LocalPotential:
    """Tr(PV) for the short-ranged local part V of the pseudopotentials, as a `MatrixTerm`."""

    name = "local"

    def __init__(
        self, orbitals: Orbitals, products: list[list[Products]], threshold: float
    ) -> None:
        self._orbitals = orbitals
        self._products = [
            [part for p in of_thread for part in p.parts(_PART)] for of_thread in products
        ]
        terms = [(k, term) for k, s in enumerate(orbitals.species) for term in s.pseudo.local_terms]
        families = {p.kinds for of_thread in products for p in of_thread}
        reaches = [_reach(term, kinds, threshold) for kinds in families for _, term in terms]
        pairs = pairs_around(orbitals.structure, orbitals.my_atoms, max(reaches, default=0.0) + 0.1)
        pairs = pairs[
            np.argsort(pairs.first + pairs.distances / (pairs.distances.max(initial=0) + 1))
        ]
        of_cores, atoms = orbitals.kinds[pairs.second], len(orbitals.kinds)
        cores = {kind: _cores(pairs[of_cores == kind], atoms) for kind in dict(terms)}
        self._cores = [(term, cores[kind]) for kind, term in terms]

    def matrix(self) -> BlockMatrix:
        return self._orbitals.assemble(self._add, self._products)

    def _moments(
        self, products: Products, weights: np.ndarray, by_centre: np.ndarray, out: Derivatives
    ) -> np.ndarray:
        """The integrals against Hermite Gaussians. Given their weights, also the derivatives."""
        sums = np.zeros((len(products), products.table.monomials))
        for term, cores in self._cores:
            integrals = _integrals(term, products.kinds, len(weights) > 0)
            near = np.zeros((5, np.diff(cores.pointers).max() + ROW))
            work = np.empty(ROW * (integrals.seeds[-1] + 1 + sums.shape[1]))
            given = integrals, cores, products.runs, products.table.fractions, weights
            _sum_cores(*given, near, work, sums, by_centre, out.gradient, out.strain)
        return sums

    def _add(self, of_thread: list[Products], data: np.ndarray) -> None:
        for products in of_thread:
            moments = self._moments(products, _NOTHING, _NOTHING, Derivatives.zero(0))
            products.contract(moments, _to_hermite(products.kinds), data, 0.0, SINGLE_DEPTH)

    def derivatives(self, density_matrix: BlockMatrix) -> Derivatives:
        def add(of_thread: list[Products], result: Derivatives) -> None:
            for products in of_thread:
                by_centre, to_hermite = np.zeros((len(products), 3)), _to_hermite(products.kinds)
                weights = products.expand(density_matrix.data, to_hermite, 0.0, SINGLE_DEPTH)
                moments = self._moments(products, weights, by_centre, result)
                products.differentiate(density_matrix.data, moments, to_hermite, result, by_centre)

        return self._orbitals.differentiate(add, self._products)


def _cores(pairs: Pairs, atoms: int) -> _Cores:
    pointers = np.searchsorted(pairs.first, np.arange(atoms + 1))
    return _Cores(pointers, pairs.second, pairs.vectors, pairs.distances)


@lru_cache(1024)
def _reach(term: LocalTerm, kinds: tuple[ProductKind, ...], threshold: float) -> float:
    """How far from a product's nearer atom a core can be that matters to it."""
    integrals, reach = _integrals(term, kinds, False), 0.0
    for kind, margin, area in zip(kinds, integrals.margins, integrals.areas, strict=True):
        depths = kind.log_charges - math.log(threshold)
        away = min(kind.fraction, 1 - kind.fraction) * (kind.distances + kind.distances[1])
        reaches = away + np.sqrt(np.maximum(depths + margin, 0) * area)
        reach = max(reach, reaches[depths > 0].max())
    return reach


@lru_cache(256)
def _to_hermite(kinds: tuple[ProductKind, ...]) -> Transforms:
    """The maps from each kind's polynomials to the coefficients of its Hermite Gaussians."""
    degree = kinds[0].degree
    on_axis = np.linalg.inv([polynomials.hermite(kind.exponent, degree) for kind in kinds])
    signed = on_axis * (-1.0) ** np.arange(degree + 1)
    return Transforms.of([polynomials.on_each_axis(matrix) for matrix in signed])


@lru_cache(1024)
def _integrals(term: LocalTerm, kinds: tuple[ProductKind, ...], forces: bool) -> _Integrals:
    """The tables of one local term for these kinds; for `forces`, to one degree more."""
    # A core sees the product's polynomial at its own place, where d and f functions are large.
    stretch, degree = 1 + 0.12 * max(0, kinds[0].degree - 2), kinds[0].degree + forces
    exponents, core = np.array([kind.exponent for kind in kinds]), term.exponent
    both = exponents + core
    decays = exponents * core / both
    radial = np.zeros((degree + 1, 4, len(kinds)))
    for k, coefficient in enumerate(term.coefficients):
        for j in range(k + 1):  # the mean of r^2k under a displaced Gaussian: Laguerre's L_k^1/2
            laguerre = math.comb(k, j) * math.gamma(k + 1.5) / math.gamma(j + 1.5)
            radial[0, j] += (
                coefficient * (2 * core / both) ** k * laguerre * (exponents**2 / both) ** j
            )
    radial[0] *= (np.pi / both) ** 1.5
    powers = np.arange(4)[:, None]
    for n in range(degree):
        radial[n + 1] = -2 * decays * radial[n]
        radial[n + 1, :3] += 2 * powers[1:] * radial[n, 1:]
    sizes = np.sum(np.abs(radial[0]) * (5 / decays) ** powers, axis=0) * (exponents / np.pi) ** 1.5
    margins, by_kind = np.log(sizes + 1e-300) + 2.0, radial.transpose(2, 0, 1).copy()
    return _Integrals(decays, margins, stretch / decays, by_kind, *_recursion(degree))


@cache
def _recursion(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R(n, t + 1) = x R(n + 1, t) + t R(n + 1, t - 1), where R(0, .) are the derivatives."""
    seeds = np.cumsum([0] + [polynomials.count(degree - n) for n in range(degree)])
    rows, steps = [np.zeros((0, 5), dtype=np.int64)], np.eye(3, dtype=int)
    for n in reversed(range(degree)):
        axes, parents = polynomials.parents(degree - n)
        powers, own = polynomials.powers(degree)[parents], 1 + np.arange(len(axes))
        second = polynomials.index(np.maximum(powers - steps[axes], 0))
        factors = powers[own - 1, axes]
        columns = seeds[n] + own, axes, seeds[n + 1] + parents, seeds[n + 1] + second, factors
        rows.append(np.stack(columns, axis=1))
    raised = polynomials.index(polynomials.powers(degree) + steps[:, None])
    return np.concatenate(rows), seeds, raised


@bare_kernel
def _sum_cores(
    integrals: _Integrals,
    cores: _Cores,
    runs: Runs,
    fractions: np.ndarray,
    weights: np.ndarray,
    near: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
    by_centre: np.ndarray,
    gradient: np.ndarray,
    strain: np.ndarray,
) -> None:
    """Add each product's Hermite integrals to `sums`; given `weights`, add the derivatives too.

    The rows of `near` are x, y, z, a mask and the atom, for the cores that matter to one product.
    """
    table, found, stride = address(work), address(near), near.shape[1]
    running, run = ROW * (integrals.seeds[-1] + 1), 0
    for product in range(len(sums)):
        listed = runs.starts[0] + product
        run += listed == runs.starts[run + 1]
        kind, pair = runs.kinds[run], runs.pairs[listed]
        limit = (runs.depths[listed] + integrals.margins[kind]) * integrals.areas[kind]
        # The centre is measured from the nearer atom.
        atom, fraction = runs.first[pair], fractions[kind]
        if fraction > 0.5:
            atom, fraction = runs.second[pair], fraction - 1
        vector = runs.vectors[pair]
        x, y, z = fraction * vector[0], fraction * vector[1], fraction * vector[2]
        farthest, count = math.sqrt(max(limit, 0.0)) + math.sqrt(x * x + y * y + z * z), 0
        for core in range(cores.pointers[atom], cores.pointers[atom + 1]):
            if cores.distances[core] > farthest:
                break
            dx, dy = x - cores.vectors[core, 0], y - cores.vectors[core, 1]
            dz = z - cores.vectors[core, 2]
            found[count], found[stride + count], found[2 * stride + count] = dx, dy, dz
            found[3 * stride + count], found[4 * stride + count] = 1.0, cores.atoms[core]
            count += dx * dx + dy * dy + dz * dz < limit
        store(found, 3 * stride + count, fill_row(0.0))
        for k in range(sums.shape[1]):
            store(table, running + ROW * k, fill_row(0.0))
        for start in range(0, count, ROW):
            squares = fill_row(0.0)
            for axis in range(3):
                along = load_row(found, axis * stride + start)
                squares += along * along
            gaussian = exp(-integrals.decays[kind] * squares) * load_row(found, 3 * stride + start)
            for n in range(len(integrals.seeds)):
                c = integrals.radial[kind, n]
                cubic = ((c[3] * squares + c[2]) * squares + c[1]) * squares + c[0]
                store(table, ROW * integrals.seeds[n], cubic * gaussian)
            for step in range(len(integrals.recursion)):
                row = integrals.recursion[step]
                value = load_row(found, row[1] * stride + start) * load_row(table, ROW * row[2])
                store(table, ROW * row[0], value + row[4] * load_row(table, ROW * row[3]))
            for k in range(0, ROW * sums.shape[1], ROW):
                store(table, running + k, load_row(table, running + k) + load_row(table, k))
            for axis in range(3 if len(weights) else 0):
                derivative = fill_row(0.0)
                for k in range(sums.shape[1]):
                    derivative += weights[product, k] * load_row(
                        table, ROW * integrals.raised[axis, k]
                    )
                by_centre[product, axis] += total(derivative)
                for other in range(3):
                    strain[axis, other] += total(
                        derivative * load_row(found, other * stride + start)
                    )
                store(table, 0, derivative)  # the zeroth derivative is no longer needed
                for lane in range(min(ROW, count - start)):
                    gradient[int(found[4 * stride + start + lane]), axis] -= table[lane]
        for k in range(sums.shape[1]):
            sums[product, k] += total(load_row(table, running + ROW * k))
