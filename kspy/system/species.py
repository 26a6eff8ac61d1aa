"""What the calculation knows about an element: its basis set and its pseudopotential."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kspy.system.radial_function import RadialFunction
from kspy.system.structure import GHOST


@dataclass(frozen=True)
class Shell:
    """2l + 1 functions, sum_k c_k r^l exp(-a_k r^2) Y_lm, in PySCF's order of m.

    The coefficients c_k multiply these bare primitives, and make each function's norm 1.
    """

    l: int
    exponents: tuple[float, ...]
    coefficients: tuple[float, ...]

    @property
    def size(self) -> int:
        return 2 * self.l + 1


@dataclass(frozen=True)
class Channel:
    """The non-local GTH projectors of one angular momentum, and their symmetric matrix h."""

    l: int
    radius: float
    coupling: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class TabulatedChannel:
    """The non-local projectors of one angular momentum as tables, and their symmetric matrix."""

    l: int
    projectors: tuple[RadialFunction, ...]
    coupling: tuple[tuple[float, ...], ...]


class LocalTerm(NamedTuple):
    """exp(-a r^2) times the sum over k of C_k (2 a r^2)^k, with up to four coefficients."""

    exponent: float
    coefficients: tuple[float, ...]


@dataclass(frozen=True)
class Pseudopotential:
    """A norm-conserving pseudopotential: a local part, projectors, and perhaps a core density.

    The local part is the field of the ion's Gaussian charge, plus `local_terms`. With one term it
    is that of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
    """

    name: str
    #: Valence electrons of the neutral atom in s, p, d, f.
    electrons: tuple[int, ...]
    local_radius: float
    #: C1 to C4, as many as there are.
    local_coefficients: tuple[float, ...]
    #: Only those that have projectors.
    channels: tuple[Channel | TabulatedChannel, ...]
    further_local_terms: tuple[LocalTerm, ...] = ()
    #: The density that exchange and correlation see beside the valence electrons'.
    core: RadialFunction | None = None
    #: The functional that it was made for, if its file says so.
    functional: str = ""
    #: The SHA-256 of its file, if that is a table. Those of other kinds are known by their numbers.
    checksum: str = field(default="", compare=False)

    @property
    def local_terms(self) -> tuple[LocalTerm, ...]:
        first = LocalTerm(self.ion_exponent, self.local_coefficients)
        return tuple(term for term in (first, *self.further_local_terms) if term.coefficients)

    def core_density(self, radii: np.ndarray) -> np.ndarray:
        """[(value, slope), radius]."""
        return self.core(radii) if self.core else np.zeros((2, len(radii)))

    @property
    def charge(self) -> int:
        return sum(self.electrons)

    @property
    def highest_occupied(self) -> int:
        """The highest l that holds valence electrons."""
        return max((l for l, n in enumerate(self.electrons) if n), default=0)

    @property
    def ion_exponent(self) -> float:
        """Of the Gaussian charge whose field is the long-ranged part of the local potential."""
        return 0.5 / self.local_radius**2

    def ion_charge(self, radii: np.ndarray) -> np.ndarray:
        """That Gaussian's density."""
        exponent = self.ion_exponent
        return self.charge * (exponent / np.pi) ** 1.5 * np.exp(-exponent * radii**2)


#: A ghost's. Its radius is one that any mesh holds.
_NOTHING = Pseudopotential("none", (0,), 0.5, (), ())


@dataclass(frozen=True)
class Species:
    """An element's functions are its shells' functions, in order."""

    symbol: str
    basis_name: str
    shells: tuple[Shell, ...]
    pseudo: Pseudopotential
    #: The SHA-256 of the basis's file, if that is a table, or of what it was optimised for.
    basis_checksum: str = field(default="", compare=False)

    @property
    def size(self) -> int:
        return sum(shell.size for shell in self.shells)

    def ghost(self) -> Species:
        """These functions about nothing."""
        return replace(self, symbol=self.symbol + GHOST, pseudo=_NOTHING)
