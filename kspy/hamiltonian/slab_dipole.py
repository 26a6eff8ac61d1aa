"""The dipole correction of a slab: Bengtsson, Phys. Rev. B 59, 12301 (1999).

A slab with a dipole p across it feels the field of its images. Adding 2 pi p^2 / V to the energy
cancels that, and puts a step of 4 pi p / A into the potential in the middle of the vacuum.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kspy.grid.mesh import Mesh
from kspy.hamiltonian.density import Fields
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals
from kspy.system.vacuum import find_gaps

_STEP_WIDTH = 0.7  # bohr: the standard deviation over which the potential's step is rounded
_SURFACE_DEPTH = 0.2  # bohr: atoms about this near the outermost one help to place the step


class SlabDipole:
    """The energy 2 pi p^2 / V of a slab's dipole p, as a `DensityTerm`.

    p is the integral of (electrons - ions) times a sawtooth, the height from mid-vacuum.

    Heights are fractional coordinates along the cell vector `axis`, which crosses the vacuum.
    """

    name = "dipole_correction"

    def __init__(self, orbitals: Orbitals, mesh: Mesh, axis: int) -> None:
        self._mesh, gaps = mesh, find_gaps(orbitals.structure.positions, mesh.cell)
        self._width, heights = float(gaps.widths[axis]), gaps.fractions[:, axis]
        #: The unit normal, on the side of the cell vector.
        self.normal: np.ndarray = mesh.reciprocal[axis] * self._width / (2 * np.pi)
        self._charges = orbitals.ion_charges
        self._radii = orbitals.ion_radii
        # The step lies halfway between the faces, which follow the outermost atoms smoothly.
        sharpness = np.array([[1], [-1]]) * self._width / _SURFACE_DEPTH
        faces = np.logaddexp.reduce(sharpness * heights, axis=1, keepdims=True)
        self._step_by_height = np.exp(sharpness * heights - faces).mean(axis=0)
        offset = float(np.mean(faces / sharpness)) - 0.5
        self._step_by_log_width = float(self._step_by_height @ heights) - 0.5 - offset
        self._heights = heights - offset
        #: This rank's waves that run along the normal.
        self._line = np.ix_(
            *(np.flatnonzero((m == 0) | (k == axis)) for k, m in enumerate(mesh.frequencies))
        )
        self._in_each_spin: tuple[Any, ...] = (slice(None), *self._line)
        self._orders = np.asarray(sum(mesh.frequencies[k][self._line[k]] for k in range(3)))
        held = (self._orders != 0) & (2 * np.abs(self._orders) < mesh.shape[axis])
        self._g = np.where(held, 2 * np.pi * self._orders / self._width, 1.0)
        self._rounding = held * np.exp(-((self._g * _STEP_WIDTH) ** 2) / 2)
        self._phases = np.exp(-2j * np.pi * self._orders * (gaps.middles[axis] + offset))
        self._sawtooth = 1j / self._g * self._phases * self._rounding

    def _integral(self, waves: np.ndarray, function: np.ndarray) -> float:
        """The integral of a density, summed over spin, times a function of the height."""
        products = waves[self._in_each_spin].sum(axis=0).conj() * function
        weights = self._mesh.multiplicity[self._line[2]]
        return self._mesh.volume * world().total(float(np.sum(weights * products.real)))

    def dipole(self, waves: np.ndarray) -> float:
        """The dipole p along the normal, with the electrons' charge counted as positive."""
        ions = self._width * float(self._charges @ (self._heights - 0.5))
        return self._integral(waves, self._sawtooth) - ions

    def step(self, waves: np.ndarray) -> float:
        """By how much the vacuum level above the slab exceeds that below it."""
        return 4 * np.pi * self.dipole(waves) * self._width / self._mesh.volume

    def vacuum_levels(self, waves: np.ndarray) -> tuple[float, float]:
        """An electron's corrected electrostatic energy far below the slab, and far above it."""
        kernel = 4 * np.pi / self._g**2 * self._rounding / self._mesh.volume
        spreads = np.multiply.outer(self._g, self._radii) ** 2 / 2
        turns = np.multiply.outer(self._orders, self._heights)
        ions = (np.exp(-spreads) * np.cos(2 * np.pi * turns)) @ self._charges
        of_ions = world().total(
            float(np.sum(self._mesh.multiplicity[self._line[2]] * kernel * ions))
        )
        middle, half = self._integral(waves, kernel * self._phases) - of_ions, self.step(waves) / 2
        return middle - half, middle + half

    def evaluate(self, density: Fields, potential: Fields) -> float:
        dipole = self.dipole(density.waves)
        field = 4 * np.pi * dipole / self._mesh.volume
        potential.waves[self._in_each_spin] += field * self._sawtooth
        return field * dipole / 2

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        energy, waves, width = self.evaluate(density, potential), density.waves, self._width
        field = 4 * np.pi * self.dipole(waves) / self._mesh.volume
        # Moving the step changes p by the little charge that it passes, and so does widening it.
        by_step = self._integral(waves, -1j * self._g * self._sawtooth) + self._charges.sum()
        by_rounding = self._integral(waves, (self._g * _STEP_WIDTH) ** 2 * self._sawtooth)
        gradient = np.outer(field * (by_step * self._step_by_height - self._charges), self.normal)
        stretch = 2 * energy + field * (by_step * width * self._step_by_log_width + by_rounding)
        swell = field * self._integral(waves, self._sawtooth) - energy
        strain = stretch * np.outer(self.normal, self.normal) + swell * np.eye(3)
        return Derivatives(energy, gradient, strain)
