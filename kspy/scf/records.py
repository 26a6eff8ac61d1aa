"""What the engine reports: its plan, each SCF step, and the ground state. Atomic units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kspy.linalg.blocks import BlockMatrix


@dataclass(frozen=True)
class Plan:
    """What a calculation will be, known before any of its memory is taken."""

    n_atoms: int
    n_basis: int
    n_electrons: int
    mesh: tuple[int, int, int]
    cutoff: float
    tolerance: float
    #: Never "auto".
    solver: str
    #: Why `auto` chose it; empty if the user did.
    solver_reason: str
    #: The expected peak, in bytes.
    memory: int
    warnings: tuple[str, ...]
    atomic_grids: bool = False
    #: The elements that have an atomic grid; the others need none.
    spheres: tuple[str, ...] = ()
    #: The largest error of a force that the cutoff is expected to cause.
    force_error: float = 0.0
    #: The size of the adaptive basis, if there is one.
    n_adaptive_basis: int | None = None


@dataclass(frozen=True)
class Step:
    iteration: int
    free_energy: float
    residual: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Electrons:
    """The matrices and the density of a ground state; tuples and leading axes run over spin."""

    overlap: BlockMatrix
    hamiltonians: tuple[BlockMatrix, ...]
    #: Tr(PS), summed over spin, is the number of electrons.
    density_matrices: tuple[BlockMatrix, ...]
    #: (spin, *mesh); point (i, j, k) lies at origin + (i, j, k) / mesh @ cell.
    density: np.ndarray
    cell: np.ndarray
    origin: np.ndarray


@dataclass(frozen=True, eq=False)
class GroundState:
    converged: bool
    steps: tuple[Step, ...]
    #: E - TS, whose derivatives the forces and the stress are.
    free_energy: float
    energy: float
    #: The parts of the free energy, by name.
    terms: dict[str, float]
    #: One for each spin channel; None where the solver gives none.
    chemical_potentials: tuple[float | None, ...]
    forces: np.ndarray
    #: 3 x 3, dF/d(strain) over the volume, as in ASE. None for an isolated molecule.
    stress: np.ndarray | None
    #: About the centre of the ions' charge. None for a periodic cell.
    dipole: np.ndarray | None
    solver: str
    #: What the solver wants the user to know.
    notes: tuple[str, ...]
    #: In an adaptive basis, an estimate of the energy per atom above that of the full basis.
    contraction_error: float | None = None
