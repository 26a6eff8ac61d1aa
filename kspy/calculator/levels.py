"""A ground state's Kohn-Sham levels and their occupations, whichever solver found the state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase.dft.kpoints import BandPath

from kspy.linalg.blocks import BlockMatrix
from kspy.output.properties.levels import lacks_memory
from kspy.output.properties.spectrum import filled_states
from kspy.scf.levels import levels_at
from kspy.scf.model import Model
from kspy.scf.records import Electrons
from kspy.solvers.occupations import DEGENERATE, fill_together
from kspy.solvers.smearing import SMEARINGS, Smearing
from kspy.system.kpoints import KMesh


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels at some k-points, in hartree."""

    #: Fractional k-points, and their weights, which add up to 1.
    points: np.ndarray
    weights: np.ndarray
    #: As [spin, k-point, state]. The occupations run from 0 to 1.
    energies: np.ndarray
    occupations: np.ndarray
    #: Each spin's chemical potential. The two differ only at a fixed multiplicity.
    chemical_potentials: tuple[float, ...]
    #: The one chemical potential up to which both spins together hold all the electrons.
    fermi_level: float
    smearing: Smearing
    kT: float
    #: The path that the points lie on; None if they are those of the SCF.
    path: BandPath | None = None

    def along(
        self, path: BandPath, overlap: BlockMatrix, hamiltonians: Sequence[BlockMatrix]
    ) -> Levels:
        """The levels on a path, from matrices by cell, filled to the same chemical potentials."""
        energies = _eigenvalues(path.kpts, overlap, hamiltonians)
        above = energies - np.array(self.chemical_potentials)[:, None, None]
        return replace(
            self,
            points=path.kpts,
            weights=np.full(len(path.kpts), 1 / len(path.kpts)),
            energies=energies,
            occupations=self.smearing.occupation(above / max(self.kT, DEGENERATE)),
            path=path,
        )

    def whole_zone(self) -> tuple[np.ndarray, np.ndarray]:
        """The k-points before time reversal, in ASE's order, and each one's index in `points`."""
        indices = np.arange(len(self.points))
        if self.path is not None:
            return self.points, indices
        both = np.vstack([self.points, -self.points])
        both -= np.ceil(both - 0.5 - 1e-9)  # into (-1/2, 1/2]
        first = np.unique(both.round(9) + 0.0, axis=0, return_index=True)[1]
        return both[first] + 0.0, np.tile(indices, 2)[first]


@dataclass(frozen=True, eq=False)
class Matrices:
    """A ground state's whole S and H, which are diagonalised only when the levels are asked for."""

    overlap: BlockMatrix
    hamiltonians: Sequence[BlockMatrix]
    kpoints: KMesh
    #: The full states in one cell: of each spin, or of both if the spin is free.
    states: list[float]
    smearing: Smearing
    kT: float

    @classmethod
    def of(cls, electrons: Electrons, model: Model) -> Matrices:
        filling = filled_states(electrons, model.free_spin), SMEARINGS[model.smearing], model.kT
        return cls(electrons.overlap, electrons.hamiltonians, model.kpoints, *filling)

    @cached_property
    def levels(self) -> Levels:
        points, counts = self.kpoints.points()
        energies = _eigenvalues(points, self.overlap, self.hamiltonians)
        groups = zip(np.split(energies, len(self.states)), self.states, strict=True)
        occupations, potentials = zip(*(self._fill(*own, counts) for own in groups), strict=True)
        return Levels(
            points=points,
            weights=counts / counts.sum(),
            energies=energies,
            occupations=np.concatenate(occupations),
            chemical_potentials=potentials * (len(energies) // len(potentials)),
            fermi_level=self._fill(energies, sum(self.states), counts)[1],
            smearing=self.smearing,
            kT=self.kT,
        )

    def _fill(
        self, energies: np.ndarray, states: float, counts: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The occupations and mu of levels [spin, k-point, state] that hold `states` in a cell.

        `counts` are the points of the mesh that each k-point stands for. If no state is full, or
        none is empty, mu lies just beyond the levels.
        """
        margin = self.kT * self.smearing.reach(np.finfo(float).eps) + DEGENERATE
        if not states:
            return np.zeros(energies.shape), float(energies.min() - margin)
        rows, weights = energies.reshape(-1, energies.shape[2]), np.tile(counts, len(energies))
        fillings = fill_together(list(rows), states * counts.sum(), self.kT, self.smearing, weights)
        occupations = np.reshape([own.occupations for own in fillings], energies.shape)
        potential = fillings[0].chemical_potential
        return occupations, float(energies.max() + margin) if potential is None else potential


def _eigenvalues(
    points: np.ndarray, overlap: BlockMatrix, hamiltonians: Sequence[BlockMatrix]
) -> np.ndarray:
    if reason := lacks_memory(overlap.pattern.dimension, len(points), "The eigenvalues"):
        raise MemoryError(reason)
    return levels_at(points, overlap, hamiltonians)
