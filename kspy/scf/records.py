"""What the engine reports: its plan, each SCF step, and the ground state. Atomic units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.spread import Spread
from kspy.solvers.smearing import FERMI_DIRAC, Smearing
from kspy.system.kpoints import GAMMA_POINT, KMesh


@dataclass(frozen=True)
class Plan:
    """What a calculation will be, known before any of its memory is taken."""

    n_atoms: int
    n_basis: int
    n_electrons: int
    mesh: tuple[int, int, int]
    cutoff: float
    tolerance: float
    #: The solver's name, which is never "auto".
    solver: str
    #: Why `auto` chose the solver; empty if the user did.
    solver_reason: str
    #: The expected peak memory of one rank, in bytes.
    memory: int
    warnings: tuple[str, ...]
    atomic_grids: bool = False
    #: The elements that have an atomic grid; the others need none.
    spheres: tuple[str, ...] = ()
    #: The largest error of a force that the cutoff is expected to cause.
    force_error: float = 0.0
    #: The size of the adaptive basis, if there is one.
    n_adaptive_basis: int | None = None
    kpoints: KMesh = GAMMA_POINT
    ranks: int = 1


@dataclass(frozen=True)
class Step:
    """One SCF step, as the log shows it."""

    iteration: int
    free_energy: float
    residual: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Electrons:
    """The matrices and the density of a ground state; tuples and leading axes run over spin."""

    overlap: BlockMatrix
    hamiltonians: tuple[BlockMatrix, ...]
    #: Each spin's P. Tr(PS), summed over spin, is the number of electrons.
    density_matrices: tuple[BlockMatrix, ...]
    #: The density's values as (spin, *mesh). Point (i, j, k) lies at origin + (i, j, k) / mesh @
    #: cell.
    density: np.ndarray | Spread
    cell: np.ndarray
    origin: np.ndarray

    def with_whole_matrices(self) -> Electrons:
        """A copy whose matrices are gathered from the ranks' shares. All ranks must call this."""
        spins = self.hamiltonians, self.density_matrices
        hamiltonians, densities = (tuple(matrix.gathered() for matrix in own) for own in spins)
        whole = self.overlap.gathered(), hamiltonians, densities
        return Electrons(*whole, self.density, self.cell, self.origin)


@dataclass(frozen=True, eq=False)
class GroundState:
    """The result of one geometry's SCF, converged or not."""

    converged: bool
    steps: tuple[Step, ...]
    #: E - TS, whose derivatives the forces and the stress are.
    free_energy: float
    energy: float
    #: The parts of the free energy, by name.
    terms: dict[str, float]
    #: The chemical potential of each spin channel; None where the solver gives none.
    chemical_potentials: tuple[float | None, ...]
    forces: np.ndarray
    #: The 3 x 3 stress, dF/d(strain) over the volume, as in ASE. None for an isolated molecule.
    stress: np.ndarray | None
    #: The dipole about the origin of the coordinates. None for a periodic cell.
    dipole: np.ndarray | None
    solver: str
    #: What the solver wants the user to know.
    notes: tuple[str, ...]
    #: In an adaptive basis, an estimate of the energy per atom above that of the full basis.
    contraction_error: float | None = None
    smearing: Smearing = FERMI_DIRAC
    #: Each atom's up electrons less its down ones, by Mulliken. None without spin polarisation.
    moments: np.ndarray | None = None
    #: The vacuum levels below and above a slab, if it has the dipole correction.
    vacuum_levels: tuple[float, float] | None = None
    #: If the SCF has not converged: why that may be, and what to try.
    likely_cause: str = ""
    #: Whether no other start would let the SCF converge.
    is_hopeless: bool = False
    #: Those of the notes that bear on the accuracy.
    warnings: tuple[str, ...] = ()
    #: Where a slab's spins have a chemical potential each: that of both together.
    fermi_level: float | None = None

    @property
    def chemical_potential(self) -> float | None:
        """The highest chemical potential of any spin; None if no solver gives one."""
        return max((mu for mu in self.chemical_potentials if mu is not None), default=None)

    @property
    def work_functions(self) -> tuple[float, float] | None:
        """Each face's vacuum level less the Fermi level."""
        mu = self.chemical_potential if self.fermi_level is None else self.fermi_level
        if self.vacuum_levels is None or mu is None:
            return None
        return self.vacuum_levels[0] - mu, self.vacuum_levels[1] - mu

    @property
    def zero_kelvin_energy(self) -> float:
        """The energy extrapolated to no smearing."""
        return self.smearing.zero_kelvin_energy(self.energy, self.free_energy)
