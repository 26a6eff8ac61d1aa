"""The state of an SCF, and the forms in which the energy terms read it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Density:
    """All of P that the energy depends on non-linearly. Both parts are linear in P.

    A potential, the energy's derivative by a density, has the same form. Spin is the leading axis.
    """

    #: Fourier coefficients on the finest mesh; each rank has its share.
    waves: np.ndarray
    #: The atomic grids' coefficients and then DFT+U's occupations, in one row for each spin. Every
    #: rank has them all.
    on_site: np.ndarray

    def __len__(self) -> int:
        return len(self.waves)

    def __sub__(self, other: Density) -> Density:
        return Density(self.waves - other.waves, self.on_site - other.on_site)

    def __iadd__(self, other: Density) -> Density:
        self.waves += other.waves
        self.on_site += other.on_site
        return self

    def __rmul__(self, factor: float) -> Density:
        return Density(factor * self.waves, factor * self.on_site)

    def copy(self) -> Density:
        return Density(self.waves.copy(), self.on_site.copy())

    def zeros_like(self) -> Density:
        return Density(np.zeros_like(self.waves), np.zeros_like(self.on_site))

    def in_single_precision(self) -> Density:
        return Density(self.waves.astype(np.complex64), self.on_site.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Fields:
    """A density with what follows linearly from it, or the energy's derivative by each of those."""

    #: The Fourier coefficients and the on-site numbers, as in `Density`.
    waves: np.ndarray
    on_site: np.ndarray
    #: The soft density on this rank's slab of the mesh. Without atomic grids, all is soft.
    values: np.ndarray
    #: The soft density's projections about the atoms that have a grid, in one row for each spin.
    projections: np.ndarray

    def zeros_like(self) -> Fields:
        parts = self.waves, self.on_site, self.values, self.projections
        return Fields(*(np.zeros(part.shape, part.dtype) for part in parts))
