"""What the calculation knows about an element: its basis set and its pseudopotential."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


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
class Pseudopotential:
    """A GTH pseudopotential: Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998)."""

    name: str
    #: Valence electrons of the neutral atom in s, p, d, f.
    electrons: tuple[int, ...]
    local_radius: float
    #: C1 to C4, as many as there are.
    local_coefficients: tuple[float, ...]
    #: Only those that have projectors.
    channels: tuple[Channel, ...]

    @property
    def charge(self) -> int:
        return sum(self.electrons)

    @property
    def highest_occupied(self) -> int:
        """The highest l that holds valence electrons."""
        return max(l for l, n in enumerate(self.electrons) if n)

    @property
    def ion_exponent(self) -> float:
        """Of the Gaussian charge whose field is the long-ranged part of the local potential."""
        return 0.5 / self.local_radius**2

    def ion_charge(self, radii: np.ndarray) -> np.ndarray:
        """That Gaussian's density."""
        exponent = self.ion_exponent
        return self.charge * (exponent / np.pi) ** 1.5 * np.exp(-exponent * radii**2)


@dataclass(frozen=True)
class Species:
    """An element's functions are its shells' functions, in order."""

    symbol: str
    basis_name: str
    shells: tuple[Shell, ...]
    pseudo: Pseudopotential

    @property
    def size(self) -> int:
        return sum(shell.size for shell in self.shells)
