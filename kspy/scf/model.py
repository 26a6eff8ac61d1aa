"""Everything that defines a calculation except where the atoms are, in atomic units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from kspy.system.species import Species


@dataclass(frozen=True)
class Adaptation:
    """The options of an adaptive basis. None takes the default."""

    #: Of every function's support, in bohr.
    radius: float | None = None
    #: On the gradient of the energy by the functions.
    tolerance: float | None = None


@dataclass(frozen=True)
class Model:
    species: Mapping[str, Species]
    #: LDA, PBE, BLYP or libxc names; see `kspy.hamiltonian.functionals`.
    xc: str = "PBE"
    dispersion: str = "none"
    #: Of the density grid, in hartree. None chooses it from the basis.
    cutoff: float | None = None
    mesh: tuple[int, int, int] | None = None
    atomic_grids: bool = False
    #: None for the full basis.
    adaptive_basis: Adaptation | None = None
    precision: str = "normal"
    charge: int = 0
    multiplicity: int = 1
    kT: float = 0.0
    solver: str = "auto"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    #: On the density residual. None takes it from `precision`.
    tolerance: float | None = None
    max_iterations: int = 100
    #: The share of the residual that the mixer adds, and the length of its history.
    mixing: float | None = None
    history: int | None = None
    #: How many geometries the job expects to visit.
    geometries: int = 1
    #: Whether they are time steps of dynamics.
    dynamics: bool = False
    #: Whether a time step takes one SCF step, as shadow dynamics, instead of converging.
    shadow: bool = False

    @property
    def magnetic(self) -> bool:
        """With spin in open d or f shells, an SCF has many saddles, and needs care."""
        shells = (item for own in self.species.values() for item in enumerate(own.pseudo.electrons))
        return self.multiplicity > 1 and any(l >= 2 and n % (4 * l + 2) for l, n in shells)

    @property
    def mixer_history(self) -> int:
        return self.history or (30 if self.magnetic else 12)
