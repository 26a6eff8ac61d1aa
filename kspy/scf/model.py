"""Everything that defines a calculation except where the atoms are, in atomic units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from kspy.scf.sampling import Sampling
from kspy.system.kpoints import GAMMA_POINT, KMesh
from kspy.system.precision import PRECISIONS
from kspy.system.species import Species
from kspy.system.structure import Structure


def default_tolerance(precision: str, *, adaptive: bool) -> float:
    """The bound on the SCF's residual, where the input gives none.

    Rounding steers the refinement of an adaptive basis, so two runs agree only as far as each is
    converged. `tight` takes a digit more there, to keep their forces within 1e-7 hartree/bohr.
    """
    return 1e-9 if adaptive and precision == "tight" else PRECISIONS[precision].tolerance


@dataclass(frozen=True)
class Adaptation:
    """The options of an adaptive basis. None takes the default."""

    #: The radius of every function's support, in bohr.
    radius: float | None = None
    #: The bound on the energy's gradient by the functions.
    tolerance: float | None = None


@dataclass(frozen=True)
class Model:
    """The physics and the numerical settings of a job. `docs/input.md` describes most fields."""

    species: Mapping[str, Species]
    #: LDA, PBE, BLYP or libxc names; see `kspy.hamiltonian.functionals`.
    xc: str = "PBE"
    dispersion: str = "none"
    #: The density mesh's cutoff, G^2 / 2, in hartree. None chooses it from the basis.
    cutoff: float | None = None
    mesh: tuple[int, int, int] | None = None
    kpoints: KMesh = GAMMA_POINT
    #: The rule that gave the k-points, and gives those of another cell; None if they are fixed.
    sampling: Sampling | None = None
    atomic_grids: bool = False
    #: The adaptive basis's options; None for the full basis.
    adaptive_basis: Adaptation | None = None
    precision: str = "normal"
    charge: int = 0
    #: The spin multiplicity 2S + 1. None leaves the total moment free.
    multiplicity: int | None = 1
    #: Each atom's starting moment; empty if none is given. Any make the run spin-polarised.
    moments: tuple[float, ...] = ()
    #: Whether kspy may add or drop the second spin, since nobody has said what the spin is.
    finds_spin: bool = False
    kT: float = 0.0
    smearing: str = "fermi-dirac"
    #: The effective U - J of each element that has one, in hartree.
    hubbard_u: Mapping[str, float] = field(default_factory=dict)
    dipole_correction: bool = False
    #: The normal of a slab; None if the structure is none.
    slab_normal: tuple[float, ...] | None = None
    solver: str = "auto"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    #: The bound on the SCF's residual. None takes it from `precision`.
    tolerance: float | None = None
    max_iterations: int = 200
    #: The fraction of the residual that the mixer adds, and the length of its history.
    mixing: float | None = None
    history: int | None = None
    #: How many geometries the job expects to visit.
    geometries: int = 1
    #: Whether a molecule's box stays put while one atom is displaced, as for a finite difference.
    #: The box then depends on earlier geometries, which a run that may be restarted cannot allow.
    holds_box: bool = False
    #: Whether the geometries are time steps of dynamics.
    dynamics: bool = False
    #: Whether a time step takes one or two SCF steps, as shadow dynamics, instead of converging.
    shadow: bool = False
    #: The guesses that an SCF has yet to check: "gap" and "spin". See `kspy.scf.review`.
    unchecked: frozenset[str] = frozenset()
    #: Why kspy chose the "kpoints", "charge", "spin" or "dipole_correction" that it was not given.
    reasons: Mapping[str, str] = field(default_factory=dict)

    def because(self, subject: str, reason: str) -> Model:
        """The model with the reason for one of its choices."""
        return replace(self, reasons={**self.reasons, subject: reason})

    def has_electrons_of(self, other: Model) -> bool:
        """Whether two models of one job have the same k-points and spin."""
        return (self.kpoints, self.multiplicity) == (other.kpoints, other.multiplicity)

    def electrons(self, structure: Structure) -> int:
        """The number of valence electrons of a structure."""
        return sum(self.species[symbol].pseudo.charge for symbol in structure.symbols) - self.charge

    @property
    def free_spin(self) -> bool:
        return self.multiplicity is None

    @property
    def spins(self) -> int:
        """2 if the run is spin-polarised, and otherwise 1."""
        return 2 if self.multiplicity != 1 or self.moments else 1

    @property
    def magnetic(self) -> bool:
        """Whether there is spin in open d or f shells, where an SCF has many saddles."""
        shells = (item for own in self.species.values() for item in enumerate(own.pseudo.electrons))
        return self.spins == 2 and any(l >= 2 and n % (4 * l + 2) for l, n in shells)

    @property
    def scf_tolerance(self) -> float:
        adaptive = self.adaptive_basis is not None
        return self.tolerance or default_tolerance(self.precision, adaptive=adaptive)

    @property
    def mixer_history(self) -> int:
        return self.history or (30 if self.magnetic else 12)
