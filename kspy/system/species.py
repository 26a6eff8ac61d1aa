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
class ProjectorChannel:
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
    #: GTH's C1 to C4 of the local part, as many as there are.
    local_coefficients: tuple[float, ...]
    #: The non-local part, for each l that has projectors.
    channels: tuple[ProjectorChannel | TabulatedChannel, ...]
    further_local_terms: tuple[LocalTerm, ...] = ()
    #: The non-linear core correction: a density that is added to the valence's in E_xc.
    core: RadialFunction | None = None
    #: The functional that it was made for, if its file says so.
    functional: str = ""
    #: The SHA-256 of a table's file, or of what kspy was asked to make. A GTH potential has none.
    checksum: str = field(default="", compare=False)

    @property
    def local_terms(self) -> tuple[LocalTerm, ...]:
        """The short-ranged terms of the local potential, without empty ones."""
        first = LocalTerm(self.ion_exponent, self.local_coefficients)
        return tuple(term for term in (first, *self.further_local_terms) if term.coefficients)

    def core_density(self, radii: np.ndarray) -> np.ndarray:
        """[(n, dn/dr), radius] of the non-linear core correction; zero if there is none."""
        return self.core(radii) if self.core else np.zeros((2, len(radii)))

    @property
    def charge(self) -> int:
        """The ion's charge Z, which is the number of valence electrons."""
        return sum(self.electrons)

    @property
    def highest_occupied(self) -> int:
        """The highest l that holds valence electrons."""
        return max((l for l, n in enumerate(self.electrons) if n), default=0)

    @property
    def ion_exponent(self) -> float:
        """a = 1 / (2 r_loc^2) of the Gaussian ion, whose field is the long range of V_loc."""
        return 0.5 / self.local_radius**2

    def ion_charge(self, radii: np.ndarray) -> np.ndarray:
        """The Gaussian ion's charge density, Z (a / pi)^(3/2) exp(-a r^2)."""
        exponent = self.ion_exponent
        return self.charge * (exponent / np.pi) ** 1.5 * np.exp(-exponent * radii**2)


#: A ghost atom's pseudopotential, which is zero. Its radius is one that any mesh resolves.
_GHOST_PSEUDO = Pseudopotential("none", (0,), 0.5, (), ())


@dataclass(frozen=True)
class Species:
    """An element with its basis set and pseudopotential. Its functions go shell by shell."""

    symbol: str
    basis_name: str
    shells: tuple[Shell, ...]
    pseudo: Pseudopotential
    #: The SHA-256 of the basis's file, if that is a table, or of what it was optimised for.
    basis_checksum: str = field(default="", compare=False)

    @property
    def size(self) -> int:
        """The number of basis functions on one atom."""
        return sum(shell.size for shell in self.shells)

    def ghost(self) -> Species:
        """The ghost of this species: the same basis functions, with no ion and no electrons."""
        return replace(self, symbol=self.symbol + GHOST, pseudo=_GHOST_PSEUDO)
