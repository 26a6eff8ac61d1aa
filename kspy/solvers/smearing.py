"""Occupations f(x) and entropies s(x) of a level at x = (level - mu) / kT.

Each pair has ds/dx = x df/dx, which makes E - kT sum s stationary in the occupations, and
f(-x) = 1 - f(x), so holes are filled by the same function as electrons.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

_ROOT_PI = math.sqrt(math.pi)


class Smearing(ABC):
    """An occupation f(x) and its entropy s(x), as functions of x = (level - mu) / kT."""

    name: ClassVar[str]
    #: The lowest power of kT in which E and the free energy F differ from the unsmeared energy.
    order: ClassVar[int] = 2

    @abstractmethod
    def occupation(self, x: np.ndarray) -> np.ndarray:
        """The occupation f(x)."""

    @abstractmethod
    def delta(self, x: np.ndarray) -> np.ndarray:
        """The smeared delta function, -df/dx."""

    @abstractmethod
    def entropy(self, x: np.ndarray) -> np.ndarray:
        """The entropy s(x) of one level, in units of Boltzmann's constant."""

    @abstractmethod
    def log_occupation(self, x: np.ndarray) -> np.ndarray:
        """ln f, without underflow. If f can be negative, that of a positive function near it."""

    @abstractmethod
    def reach(self, occupation: float) -> float:
        """The x beyond which |f| stays below a small occupation."""

    def zero_kelvin_energy(self, energy: float, free_energy: float) -> float:
        """E0, from F = E0 - c kT^n and E = F - T dF/dT = E0 + (n - 1) c kT^n."""
        return (energy + (self.order - 1) * free_energy) / self.order


class FermiDirac(Smearing):
    """f = 1 / (1 + e^x)."""

    name = "fermi-dirac"

    def occupation(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.log_occupation(x))

    def delta(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.log_occupation(x) + self.log_occupation(-x))

    def entropy(self, x: np.ndarray) -> np.ndarray:
        full, empty = self.log_occupation(x), self.log_occupation(-x)
        return -np.exp(full) * full - np.exp(empty) * empty

    def log_occupation(self, x: np.ndarray) -> np.ndarray:
        return -np.logaddexp(0, x)

    def reach(self, occupation: float) -> float:
        return -math.log(occupation)


class Gaussian(Smearing):
    """f = erfc(x) / 2, as in Fu and Ho, Phys. Rev. B 28, 5480 (1983)."""

    name = "gaussian"

    def occupation(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.log_occupation(x))

    def delta(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-(x**2)) / _ROOT_PI

    def entropy(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-(x**2)) / (2 * _ROOT_PI)

    def log_occupation(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr  # slow to import

        return log_ndtr(-math.sqrt(2) * x)

    def reach(self, occupation: float) -> float:
        return math.sqrt(1 - math.log(occupation))


class MethfesselPaxton(Gaussian):
    """f = erfc(x) / 2 - x exp(-x^2) / (2 sqrt(pi)), which overshoots 0 and 1 by 0.035.

    This is the first order of Methfessel and Paxton, Phys. Rev. B 40, 3616 (1989).
    """

    name = "methfessel-paxton"
    order = 4

    def occupation(self, x: np.ndarray) -> np.ndarray:
        return super().occupation(x) - x * super().entropy(x)

    def delta(self, x: np.ndarray) -> np.ndarray:
        return (1.5 - x**2) * super().delta(x)

    def entropy(self, x: np.ndarray) -> np.ndarray:
        return (0.5 - x**2) * super().entropy(x)


FERMI_DIRAC = FermiDirac()
SMEARINGS = {each.name: each for each in (FERMI_DIRAC, Gaussian(), MethfesselPaxton())}
