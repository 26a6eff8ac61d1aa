"""What the products of two primitives are, wherever their atoms lie.

Two primitives with exponents a and b on atoms A and B multiply to one Gaussian with the exponent
p = a + b, centred between them. All shells that share those exponents share that Gaussian, and
differ only in the polynomial before it.
"""

from __future__ import annotations

import math
from copy import copy
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from kspy.grid.polynomial_transform import Program, write_program
from kspy.system import polynomials
from kspy.system.gaussians import used_exponents
from kspy.system.species import Shell, Species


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
        """The size of the primitive's polynomials under Gaussians at these distances from it."""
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
        #: ab / (a + b): a product falls as exp(-reduced R^2) with the atoms' distance R.
        self.reduced = first.exponent * second.exponent / self.exponent
        #: The centre lies this fraction of the way from the first atom to the second.
        self.fraction = second.exponent / self.exponent
        self.degree = first.degree + second.degree
        #: The logarithm of a product's charge, at a series of distances between the atoms.
        self.distances = np.linspace(0, math.sqrt(50 / self.reduced), 64)
        self.log_charges = -self.reduced * self.distances**2 + np.log(
            (np.pi / self.exponent) ** 1.5
            * first.amplitude(self.fraction * self.distances, self.exponent)
            * second.amplitude((1 - self.fraction) * self.distances, self.exponent)
        )

    @cached_property
    def program(self) -> Program:
        """The operations that turn a block of P into the polynomial of such a product."""
        a, b = self._primitives
        return write_program(a.polynomials, b.polynomials, (a.degree, b.degree))

    def depths(self, distances: np.ndarray, threshold: float) -> np.ndarray:
        """The depths, ln(charge / threshold), of the products of atoms at these distances."""
        log_charges = np.interp(distances, self.distances, self.log_charges, right=-np.inf)
        return log_charges - math.log(threshold)


@cache
def product_kinds(first: tuple[Shell, ...], second: tuple[Shell, ...]) -> list[ProductKind]:
    """A kind for each primitive of the first shells with each primitive of the second."""
    return [ProductKind(a, b) for a in _primitives(first) for b in _primitives(second)]


@cache
def kinds_between(first: Species, second: Species) -> list[ProductKind]:
    """The kinds of product of two species, which no other pair of species shares.

    An element and its ghost have the same shells, but a primitive may go on the mesh for one and
    on an atomic grid for the other. The levels tell such products apart by their kinds.
    """
    return [copy(kind) for kind in product_kinds(first.shells, second.shells)]


@cache
def _primitives(shells: tuple[Shell, ...]) -> list[Primitive]:
    return [Primitive(exponent, shells) for exponent in used_exponents(shells)]


class KindTable(NamedTuple):
    """Some kinds of one degree, as kernels read them: `ProductKind`'s numbers and `Program`s."""

    exponents: np.ndarray
    reduced: np.ndarray
    fractions: np.ndarray
    #: For each kind, the step between the distances at which `log_charges` is tabulated.
    spacings: np.ndarray
    log_charges: np.ndarray
    #: [kind, (operation, element)]: where each program starts in the next three arrays.
    starts: np.ndarray
    operations: np.ndarray
    factors: np.ndarray
    elements: np.ndarray
    registers: np.ndarray
    #: The number of monomials in a polynomial of these kinds.
    monomials: int


@lru_cache(256)
def kind_table(kinds: tuple[ProductKind, ...]) -> KindTable:
    """Pack kinds of one degree into arrays for the kernels."""
    programs = [kind.program for kind in kinds]
    return KindTable(
        np.array([kind.exponent for kind in kinds]),
        np.array([kind.reduced for kind in kinds]),
        np.array([kind.fraction for kind in kinds]),
        np.array([kind.distances[1] for kind in kinds]),
        np.array([kind.log_charges for kind in kinds]),
        np.cumsum([(0, 0)] + [(len(p.factors), len(p.elements)) for p in programs], axis=0),
        np.concatenate([program.operations for program in programs]),
        np.concatenate([program.factors for program in programs]),
        np.concatenate([program.elements for program in programs]),
        np.array([program.registers for program in programs]),
        polynomials.count(kinds[0].degree),
    )
