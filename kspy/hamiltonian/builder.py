"""Which terms a calculation has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from kspy.grid.multigrid import Multigrid
from kspy.grid.products import list_products
from kspy.grid.space import Space
from kspy.hamiltonian.dispersion import Dispersion
from kspy.hamiltonian.exchange_correlation import ExchangeCorrelation
from kspy.hamiltonian.functionals import Functional
from kspy.hamiltonian.hartree import Hartree
from kspy.hamiltonian.ions import Ions
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.hamiltonian.local import LocalPotential
from kspy.hamiltonian.projectors import Projectors
from kspy.hamiltonian.terms import DensityTerm, IonTerm, Terms
from kspy.hamiltonian.two_centre import TwoCentre
from kspy.system.orbitals import Orbitals
from kspy.system.precision import Precision
from kspy.system.species import Species
from kspy.system.structure import Structure


@dataclass(frozen=True)
class Builder:
    """Holds what stays the same from one geometry to the next."""

    species: Mapping[str, Species]
    functional: Functional
    precision: Precision
    dispersion: str = "none"

    def build(self, structure: Structure, space: Space) -> KohnSham:
        """The energy of atoms whose positions are measured from the mesh's origin."""
        mesh, precision = space.mesh, self.precision
        orbitals = Orbitals.overlapping(structure, self.species, precision.integral)
        products = list_products(orbitals, precision.product)
        matrix = [LocalPotential(orbitals, products), Projectors(orbitals, precision.integral)]
        density: list[DensityTerm] = [
            Hartree(orbitals, space),
            ExchangeCorrelation(mesh, self.functional, len(structure)),
        ]
        ion: list[IonTerm] = [Ions(orbitals)]
        if self.dispersion != "none":
            ion.append(Dispersion(self.dispersion, self.functional.name, structure))
        grid = Multigrid(mesh, space.levels, orbitals, products)
        return KohnSham(
            orbitals, mesh, grid, Terms(TwoCentre(orbitals, "kin"), matrix, density, ion)
        )
