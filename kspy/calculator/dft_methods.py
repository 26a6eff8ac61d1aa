"""The methods by which ASE's `bandgap`, `DOS` and `band_structure` read a DFT calculator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms, units
from ase.dft.kpoints import BandPath

from kspy.calculator.levels import Levels

if TYPE_CHECKING:
    from ase.spectrum.band_structure import BandStructure

_NO_COMMON_LEVEL = (
    "At this multiplicity no one Fermi level parts the full states from the empty ones, so ASE's "
    "gap and DOS fill them otherwise. `get_fermi_levels` gives each spin's."
)


class DftMethods(ABC):
    """The last calculation's levels, in eV, at k-points in fractions of the reciprocal vectors."""

    atoms: Atoms | None

    @abstractmethod
    def _mesh_levels(self) -> Levels:
        """The levels at the SCF's k-points."""

    @abstractmethod
    def _levels(self) -> Levels:
        """The levels at `kpts`, which may be a band path."""

    @abstractmethod
    def _warn_once(self, notes: Sequence[str]) -> None:
        """Log each warning that has not been given yet."""

    def get_number_of_spins(self) -> int:
        return len(self._mesh_levels().energies)

    def get_number_of_bands(self) -> int:
        return self._levels().energies.shape[2]

    def get_number_of_electrons(self) -> int:
        """The valence electrons in one cell."""
        levels = self._mesh_levels()
        return round(2 * levels.occupations.mean(axis=0).sum(axis=1) @ levels.weights)

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        return self._levels().energies[spin, kpt] * units.Hartree

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """Each state's electrons: up to 2, or 1 with two spins, without the k-point's weight."""
        occupations = self._levels().occupations
        return occupations[spin, kpt] * (2 / len(occupations))

    def get_fermi_level(self) -> float:
        """The chemical potential at which both spins together hold the electrons."""
        levels = self._mesh_levels()
        moved = (levels.energies < levels.fermi_level) != (levels.occupations > 0.5)
        if len(set(levels.chemical_potentials)) > 1 and moved.any():
            self._warn_once([_NO_COMMON_LEVEL])
        return levels.fermi_level * units.Hartree

    def get_fermi_levels(self) -> np.ndarray:
        """Each spin's chemical potential. The two differ at a fixed multiplicity."""
        return np.array(self._mesh_levels().chemical_potentials) * units.Hartree

    def get_ibz_k_points(self) -> np.ndarray:
        return self._levels().points.copy()

    def get_k_point_weights(self) -> np.ndarray:
        return self._levels().weights.copy()

    def get_bz_k_points(self) -> np.ndarray:
        return self._levels().whole_zone()[0].copy()

    def get_bz_to_ibz_map(self) -> np.ndarray:
        return self._levels().whole_zone()[1]

    def band_structure(self) -> BandStructure:
        """The levels at `kpts`, with the Fermi level as their reference."""
        from ase.spectrum.band_structure import get_band_structure  # slow to import

        levels = self._levels()
        assert self.atoms is not None
        path = levels.path if levels.path is not None and levels.path.path else None
        if len(levels.points) == 1:  # in which ASE cannot look for corners
            name = "Kpt0" if levels.points.any() else "G"
            path = BandPath(self.atoms.cell, levels.points, {name: levels.points[0]}, name)
        return get_band_structure(calc=self, path=path)
