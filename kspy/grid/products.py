"""The density as a list of Gaussians.

Two primitives with exponents a and b on atoms A and B multiply to one Gaussian with the exponent
p = a + b, centred between them. All shells that share those exponents share that Gaussian, and
differ only in the polynomial before it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from kspy.grid import programs
from kspy.jit.simd import BATCH
from kspy.parallel.threads import map_threads
from kspy.system import polynomials
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals, PairGroup
from kspy.system.species import Shell

_CHUNK = 2048  # products whose polynomials fit in cache together
#: A product that exceeds the threshold by this many powers of e has a rounding error in single
#: precision of about a tenth of the threshold. Those that are no deeper are worked in it.
SINGLE_DEPTH = 14.0


class Primitive:
    """One exponent of an element, with the polynomial that each of its functions gives it."""

    def __init__(self, exponent: float, shells: tuple[Shell, ...]) -> None:
        self.exponent = exponent
        weights = [
            sum(c for e, c in zip(s.exponents, s.coefficients, strict=True) if e == exponent)
            for s in shells
        ]
        self._weights = [(s.l, abs(w)) for s, w in zip(shells, weights, strict=True) if w]
        self.degree = max(l for l, _ in self._weights)
        self.polynomials = np.zeros((sum(s.size for s in shells), polynomials.count(self.degree)))
        row = 0
        for shell, weight in zip(shells, weights, strict=True):
            if weight:
                harmonics = polynomials.harmonics(shell.l)
                self.polynomials[row : row + shell.size, : harmonics.shape[1]] = weight * harmonics
            row += shell.size

    def amplitude(self, distances: np.ndarray, exponent: float) -> np.ndarray:
        """How large its polynomials get under a Gaussian that lies some distance away."""
        sizes = [
            weight
            * math.sqrt((2 * l + 1) / (4 * np.pi))
            * (distances**2 + 0.5 / exponent) ** (l / 2)
            for l, weight in self._weights
        ]
        return np.max(sizes, axis=0)


class ProductKind:
    """All that the products of two primitives have in common, wherever their atoms are."""

    def __init__(self, first: Primitive, second: Primitive) -> None:
        self._primitives = first, second
        self.exponent = first.exponent + second.exponent
        self.exponents = first.exponent, second.exponent
        self.reduced = first.exponent * second.exponent / self.exponent
        self.share = second.exponent / self.exponent
        self.degree = first.degree + second.degree
        #: The logarithm of a product's charge, at a series of distances between the atoms.
        self.distances = np.linspace(0, math.sqrt(50 / self.reduced), 64)
        self.log_charges = -self.reduced * self.distances**2 + np.log(
            (np.pi / self.exponent) ** 1.5
            * first.amplitude(self.share * self.distances, self.exponent)
            * second.amplitude((1 - self.share) * self.distances, self.exponent)
        )

    @cached_property
    def program(self) -> programs.Program:
        a, b = self._primitives
        return programs.write_program(
            a.polynomials, b.polynomials, (a.degree, b.degree), self.share
        )

    def depths(self, distances: np.ndarray, threshold: float) -> np.ndarray:
        """By how many powers of e the products exceed the threshold."""
        log_charges = np.interp(distances, self.distances, self.log_charges, right=-np.inf)
        return log_charges - math.log(threshold)


@cache
def product_kinds(first: tuple[Shell, ...], second: tuple[Shell, ...]) -> list[ProductKind]:
    return [ProductKind(a, b) for a in _primitives(first) for b in _primitives(second)]


@cache
def _primitives(shells: tuple[Shell, ...]) -> list[Primitive]:
    used = {e for s in shells for e, c in zip(s.exponents, s.coefficients, strict=True) if c}
    return [Primitive(exponent, shells) for exponent in sorted(used)]


@dataclass(frozen=True, eq=False)
class Products:
    """Some products of one kind, deepest first. Polynomials and moments are about their centres."""

    kind: ProductKind
    group: PairGroup
    batch: programs.Batch
    depths: np.ndarray

    def centres(self, positions: np.ndarray) -> np.ndarray:
        pairs, members = self.group.pairs, self.batch.members
        origins = positions.take(pairs.first[members], axis=0)
        return origins + self.kind.share * pairs.vectors.take(members, axis=0)

    def count_above(self, depth: float) -> int:
        return len(self.depths) - int(self.depths[::-1].searchsorted(depth, "right"))

    def _run(
        self, kernel: Any, cut: float, count: int, source: np.ndarray, target: np.ndarray
    ) -> None:
        """Run the program on the first `count` products, each in the precision that it needs."""
        program, deep = self.kind.program, self.count_above(cut + SINGLE_DEPTH)
        deep = min(count, deep + -deep % BATCH)
        for precision, first, stop in (np.float64, 0, deep), (np.float32, deep, count):
            if first < stop:
                work = programs.new_registers(program, precision)
                kernel(program, self.batch, first, stop, source, work, target)

    def expand(self, data: np.ndarray, cut: float = 0.0) -> np.ndarray:
        """The polynomials of the products deeper than `cut`, for the matrix with these blocks."""
        result = np.empty((self.count_above(cut), polynomials.count(self.kind.degree)))
        self._run(programs.expand, cut, len(result), data, result)
        return result

    def contract(self, moments: np.ndarray, data: np.ndarray, cut: float = 0.0) -> None:
        """Add to `data` the derivative, by each element, of the energy in a potential."""
        self._run(programs.contract, cut, len(moments), moments, data)

    def differentiate(
        self, data: np.ndarray, moments: np.ndarray, by_centre: np.ndarray, result: Derivatives
    ) -> None:
        """Hand on to the atoms the energy's derivative by the centres, and add what comes from
        the way that polynomials and weights change with the vector between the atoms."""
        kind, program, pairs = self.kind, self.kind.program, self.group.pairs[self.batch.members]
        by = np.empty((len(self.depths), programs.VARIABLES))
        work = programs.new_registers(program), programs.new_registers(program)
        programs.differentiate(program, self.batch, data, moments, *work, by)
        energies = self.batch.weights * by[:, programs.WEIGHT]
        result.energy += float(energies.sum())
        by_vector = (
            kind.share * by[:, programs.FROM_FIRST :][:, :3]
            + (kind.share - 1) * by[:, programs.FROM_SECOND :][:, :3]
            - 2 * kind.reduced * energies[:, None] * pairs.vectors
        )
        result.add_atoms(pairs.first, (1 - kind.share) * by_centre - by_vector)
        result.add_atoms(pairs.second, kind.share * by_centre + by_vector)
        result.strain += by_vector.T @ pairs.vectors


def list_products(orbitals: Orbitals, threshold: float) -> list[list[Products]]:
    """For each share of the pairs, every product whose charge may exceed the threshold."""
    for share in orbitals.shares:  # made here, so that threads do not race to fill the cache
        for group in share:
            product_kinds(group.first.shells, group.second.shells)
    return map_threads(
        lambda share: [p for group in share for p in _products(group, threshold)],
        orbitals.shares,
    )


def _products(group: PairGroup, threshold: float) -> list[Products]:
    pairs, result = group.pairs, []
    multiplicities = pairs.multiplicities
    for kind in product_kinds(group.first.shells, group.second.shells):
        (above,) = np.nonzero(kind.depths(kind.distances, threshold) > 0)
        if not len(above):
            continue
        (members,) = np.nonzero(pairs.distances < kind.distances[1] * (above[-1] + 1))
        depths = kind.depths(pairs.distances[members], threshold)
        members, depths = members[depths > 0], depths[depths > 0]
        weights = multiplicities[members] * np.exp(-kind.reduced * pairs.distances[members] ** 2)
        for start in range(0, len(members), _CHUNK):
            part = start + np.argsort(-depths[start : start + _CHUNK])
            batch = programs.Batch(members[part], weights[part], group.offsets, pairs.vectors)
            result.append(Products(kind, group, batch, depths[part]))
    return result
