"""The Kohn-Sham energy at one geometry, as a list of terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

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
        self.overlap_term = TwoCentre(orbitals, "ovlp")
        self.overlap = self.overlap_term.matrix()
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

    def field(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy of all but the matrix terms, and its potential, with spin leading."""
        energies, potentials = zip(
            *(t.evaluate(density) for t in self.density_terms.values()), strict=True
        )
        ions = sum(term.energy for term in self.ion_terms.values())
        return sum(energies) + ions, sum(potentials[1:], potentials[0])

    def derivatives(
        self, matrices: Sequence[BlockMatrix], density: np.ndarray, energy_density: BlockMatrix
    ) -> tuple[dict[str, float], Derivatives]:
        """Each term's energy, and the sum's derivatives, from P, its density, and the total W.

        Of W, a rank needs only its own blocks.
        """
        total = sum(matrices[1:], matrices[0])
        terms = {name: term.derivatives(total) for name, term in self.matrix_terms.items()}
        potential = np.zeros_like(density)
        for name, density_term in self.density_terms.items():
            own, terms[name] = density_term.derivatives(density)
            potential += own
            del own
        terms |= {name: term.derivatives() for name, term in self.ion_terms.items()}
        for matrix, channel, values in zip(matrices, potential, density, strict=True):
            # A density that was summed from changes is not quite that of P. Mending its energy
            # here, to first order, makes the result independent of the SCF's path.
            terms["hartree"] += self.grid.differentiate(matrix, channel)
            terms["hartree"].energy -= self.mesh.dot(channel, values)
        pulay = self.overlap_term.derivatives(energy_density.on(self.orbitals.pattern))
        result = sum(terms.values(), Derivatives(0.0, -pulay.gradient, -pulay.strain))
        return {name: part.energy for name, part in terms.items()}, result
