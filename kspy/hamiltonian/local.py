"""The short-ranged local pseudopotential, exp(-a r^2) sum_k C_k (2 a r^2)^k, done analytically.

Against a Gaussian a distance d away it integrates to a polynomial in d^2 times exp(-g d^2).
Hermite Gaussians give the derivatives of that, by the recursion of McMurchie and Davidson,
J. Comput. Phys. 26, 218 (1978). The long-ranged part is the field of the ions' Gaussian charges.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from kspy.grid.products import Products
from kspy.jit import bare_kernel
from kspy.jit.simd import ROW, address, exp, fill_row, load_row, store, total
from kspy.linalg.blocks import BlockMatrix
from kspy.system import polynomials
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import Pairs, find_pairs
from kspy.system.orbitals import Orbitals
from kspy.system.species import Pseudopotential

_NOTHING = np.zeros((0, 3))


class _Cores(NamedTuple):
    """For each atom, the cores of one species around it, nearest first."""

    pointers: np.ndarray
    atoms: np.ndarray
    vectors: np.ndarray
    distances: np.ndarray


class _Integral(NamedTuple):
    """Of one pseudopotential against Hermite Gaussians of one exponent."""

    decay: float  # g
    #: The cores that matter to a product have d^2 < (its depth + margin) * area.
    margin: float
    area: float
    #: Row n: the cubic in d^2 that stands before exp(-g d^2) after n times 2 d/d(d^2).
    radial: np.ndarray
    #: Rows (target, axis, source, second source, its factor), on one array of derivatives.
    recursion: np.ndarray
    #: Where `radial`'s values go in that array; it starts with the Cartesian derivatives.
    seeds: np.ndarray
    #: [axis, k]: the derivative that is one order above derivative k.
    raised: np.ndarray


class LocalPotential:
    name = "local"

    def __init__(self, orbitals: Orbitals, products: list[list[Products]]) -> None:
        self._orbitals, self._products = orbitals, products
        pseudos = {
            k: s.pseudo for k, s in enumerate(orbitals.species) if s.pseudo.local_coefficients
        }
        reaches = [_reach(p, v) for share in products for p in share for v in pseudos.values()]
        pairs = find_pairs(orbitals.structure, max(reaches, default=0.0) + 0.1, both_ways=True)
        pairs = pairs[np.argsort(pairs.first + pairs.distances / (pairs.distances.max() + 1))]
        self._cores = [
            (pseudo, _cores(pairs[orbitals.kinds[pairs.second] == kind], len(orbitals.kinds)))
            for kind, pseudo in pseudos.items()
        ]

    def matrix(self) -> BlockMatrix:
        return self._orbitals.assemble(self._add, self._products)

    def _moments(
        self, products: Products, coefficients: np.ndarray, by_centre: np.ndarray, out: Derivatives
    ) -> np.ndarray:
        """The integrals against monomials. Given the polynomials, also the derivatives."""
        kind, forces = products.kind, len(coefficients) > 0
        to_hermite = _to_hermite(kind.exponent, kind.degree)
        weights = coefficients @ to_hermite if forces else _NOTHING
        sums = np.zeros((len(products.depths), len(to_hermite)))
        for pseudo, cores in self._cores:
            integral = _integral(pseudo, kind.exponent, kind.degree, forces)
            longest = np.diff(cores.pointers).max() + ROW
            work = (
                np.zeros((5, longest)),
                np.empty(ROW * (integral.seeds[-1] + 1 + len(to_hermite))),
            )
            sites = *_anchors(products), products.depths
            _sum_cores(
                integral, cores, *sites, weights, *work, sums, by_centre, out.gradient, out.strain
            )
        return sums @ to_hermite.T

    def _add(self, share: list[Products], data: np.ndarray) -> None:
        for products in share:
            products.contract(
                self._moments(products, _NOTHING, _NOTHING, Derivatives.zero(0)), data
            )

    def derivatives(self, density_matrix: BlockMatrix) -> Derivatives:
        def add(share: list[Products], result: Derivatives) -> None:
            for products in share:
                by_centre = np.zeros((len(products.depths), 3))
                coefficients = products.expand(density_matrix.data)
                moments = self._moments(products, coefficients, by_centre, result)
                products.differentiate(density_matrix.data, moments, by_centre, result)

        return self._orbitals.differentiate(add, self._products)


def _cores(pairs: Pairs, atoms: int) -> _Cores:
    pointers = np.searchsorted(pairs.first, np.arange(atoms + 1))
    return _Cores(pointers, pairs.second, pairs.vectors, pairs.distances)


def _anchors(products: Products) -> tuple[np.ndarray, np.ndarray]:
    """The atom nearer to each product's centre, and the centre as seen from it."""
    pairs, members, share = products.group.pairs, products.batch.members, products.kind.share
    atoms, along = (pairs.first, share) if share <= 0.5 else (pairs.second, share - 1)
    return atoms[members], along * pairs.vectors.take(members, axis=0)


def _reach(products: Products, pseudo: Pseudopotential) -> float:
    """How far from its anchor a core can be that matters to one of these products."""
    kind = products.kind
    integral = _integral(pseudo, kind.exponent, kind.degree, False)
    away = min(kind.share, 1 - kind.share) * products.group.pairs.distances[products.batch.members]
    return np.max(away + np.sqrt(np.maximum(products.depths + integral.margin, 0) * integral.area))


@cache
def _to_hermite(exponent: float, degree: int) -> np.ndarray:
    """From a polynomial to the weights of derivatives by the Gaussian's centre."""
    signs = (-1.0) ** np.arange(degree + 1)
    return polynomials.on_each_axis(np.linalg.inv(polynomials.hermite(exponent, degree)) * signs)


@cache
def _integral(pseudo: Pseudopotential, exponent: float, degree: int, forces: bool) -> _Integral:
    # A core sees the product's polynomial at its own place, where d and f functions are large.
    stretch = 1 + 0.12 * max(0, degree - 2)
    degree += forces
    core = pseudo.ion_exponent
    both = exponent + core
    decay = exponent * core / both
    radial = np.zeros((degree + 1, 4))
    for k, coefficient in enumerate(pseudo.local_coefficients):
        for j in range(k + 1):  # the mean of r^2k under a displaced Gaussian: Laguerre's L_k^1/2
            laguerre = math.comb(k, j) * math.gamma(k + 1.5) / math.gamma(j + 1.5)
            radial[0, j] += (
                coefficient * (2 * core / both) ** k * laguerre * (exponent**2 / both) ** j
            )
    radial[0] *= (np.pi / both) ** 1.5
    for n in range(degree):
        radial[n + 1] = -2 * decay * radial[n]
        radial[n + 1, :3] += 2 * np.arange(1, 4) * radial[n, 1:]
    size = np.abs(radial[0]) @ (5 / decay) ** np.arange(4) * (exponent / np.pi) ** 1.5
    margin = math.log(size + 1e-300) + 2.0
    return _Integral(decay, margin, stretch / decay, radial, *_recursion(degree))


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
    integral: _Integral,
    cores: _Cores,
    anchors: np.ndarray,
    centres: np.ndarray,
    depths: np.ndarray,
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
    running = ROW * (integral.seeds[-1] + 1)
    for product in range(len(depths)):
        limit = (depths[product] + integral.margin) * integral.area
        x, y, z = centres[product, 0], centres[product, 1], centres[product, 2]
        farthest, count = math.sqrt(max(limit, 0.0)) + math.sqrt(x * x + y * y + z * z), 0
        for core in range(cores.pointers[anchors[product]], cores.pointers[anchors[product] + 1]):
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
            gaussian = exp(-integral.decay * squares) * load_row(found, 3 * stride + start)
            for n in range(len(integral.seeds)):
                c = integral.radial[n]
                cubic = ((c[3] * squares + c[2]) * squares + c[1]) * squares + c[0]
                store(table, ROW * integral.seeds[n], cubic * gaussian)
            for step in range(len(integral.recursion)):
                row = integral.recursion[step]
                value = load_row(found, row[1] * stride + start) * load_row(table, ROW * row[2])
                store(table, ROW * row[0], value + row[4] * load_row(table, ROW * row[3]))
            for k in range(0, ROW * sums.shape[1], ROW):
                store(table, running + k, load_row(table, running + k) + load_row(table, k))
            for axis in range(3 if len(weights) else 0):
                slope = fill_row(0.0)
                for k in range(sums.shape[1]):
                    slope += weights[product, k] * load_row(table, ROW * integral.raised[axis, k])
                by_centre[product, axis] += total(slope)
                for other in range(3):
                    strain[axis, other] += total(slope * load_row(found, other * stride + start))
                store(table, 0, slope)  # the zeroth derivative is no longer needed
                for lane in range(min(ROW, count - start)):
                    gradient[int(found[4 * stride + start + lane]), axis] -= table[lane]
        for k in range(sums.shape[1]):
            sums[product, k] += total(load_row(table, running + ROW * k))
