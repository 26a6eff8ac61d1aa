"""The Kohn-Sham energy at one geometry, as a list of terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kspy.grid.mesh import stack
from kspy.grid.multigrid import Multigrid
from kspy.grid.products import list_products
from kspy.grid.space import Space
from kspy.hamiltonian.dispersion import Dispersion
from kspy.hamiltonian.exchange_correlation import ExchangeCorrelation
from kspy.hamiltonian.functionals import Functional
from kspy.hamiltonian.hartree import Hartree
from kspy.hamiltonian.ions import Ions
from kspy.hamiltonian.local import LocalPotential
from kspy.hamiltonian.projectors import Projectors
from kspy.hamiltonian.terms import DensityTerm, IonTerm, MatrixTerm
from kspy.hamiltonian.two_centre import TwoCentre
from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals
from kspy.system.precision import Precision
from kspy.system.species import Species
from kspy.system.structure import Structure


@dataclass(frozen=True, eq=False)
class Field:
    """What a density gives rise to."""

    energies: dict[str, float]
    potentials: dict[str, np.ndarray]
    #: Their sum, with spin leading.
    potential: np.ndarray


class KohnSham:
    def __init__(
        self,
        structure: Structure,
        species: Mapping[str, Species],
        space: Space,
        functional: Functional,
        precision: Precision,
        dispersion: str = "none",
    ) -> None:
        self.mesh = space.mesh
        self.orbitals = orbitals = Orbitals.overlapping(structure, species, precision.integral)
        products = list_products(orbitals, precision.product)
        self.grid = Multigrid(space.mesh, space.levels, orbitals, products)
        self.overlap = TwoCentre(orbitals, "ovlp")
        self.matrix_terms: dict[str, MatrixTerm] = {
            "kinetic": TwoCentre(orbitals, "kin"),
            "local": LocalPotential(orbitals, products),
            "nonlocal": Projectors(orbitals, precision.integral),
        }
        self.density_terms: dict[str, DensityTerm] = {
            "hartree": Hartree(orbitals, space),
            "exchange_correlation": ExchangeCorrelation(space.mesh, functional, len(structure)),
        }
        self.ion_terms: dict[str, IonTerm] = {"ions": Ions(orbitals)}
        if dispersion != "none":
            self.ion_terms["dispersion"] = Dispersion(dispersion, functional.name, structure)

    def density(self, matrices: Sequence[BlockMatrix]) -> np.ndarray:
        return stack([self.grid.collocate(matrix) for matrix in matrices])

    def field(self, density: np.ndarray) -> Field:
        energies, potentials = {}, {}
        for name, term in self.density_terms.items():
            energies[name], potentials[name] = term.evaluate(density)
        first, *others = potentials.values()
        return Field(energies, potentials, sum(others, first))

    def core_hamiltonian(self) -> BlockMatrix:
        """H without the density's potential."""
        first, *others = (term.matrix for term in self.matrix_terms.values())
        return sum(others, first)

    def energies(
        self, field: Field, matrices: Sequence[BlockMatrix], change: np.ndarray
    ) -> dict[str, float]:
        """Harris and Foulkes's energy, for matrices whose density is `change` away from the field's.

        Its error is of second order in the change.
        """
        energies = {
            name: sum(term.matrix.dot(matrix) for matrix in matrices)
            for name, term in self.matrix_terms.items()
        }
        for name, potential in field.potentials.items():
            potentials = np.broadcast_to(potential, change.shape)
            energies[name] = field.energies[name] + sum(map(self.mesh.dot, potentials, change))
        return energies | {name: term.energy for name, term in self.ion_terms.items()}

    def derivatives(
        self, matrices: Sequence[BlockMatrix], density: np.ndarray, energy_density: BlockMatrix
    ) -> Derivatives:
        """From P of each spin, its density, and W summed over spin."""
        potentials, parts = zip(*(t.derivatives(density) for t in self.density_terms.values()), strict=True)
        total = sum(matrices[1:], matrices[0])
        parts += (
            *map(self.grid.differentiate, matrices, sum(potentials[1:], potentials[0])),
            *(term.derivatives(total) for term in self.matrix_terms.values()),
            *(term.derivatives() for term in self.ion_terms.values()),
        )
        return sum(parts, self.overlap.derivatives(energy_density.scaled(-1)))
