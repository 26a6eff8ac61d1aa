"""The Kohn-Sham energy at one geometry, as a list of terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kspy.grid.mesh import Mesh, stack
from kspy.grid.multigrid import Multigrid
from kspy.hamiltonian.density import Density, Fields
from kspy.hamiltonian.terms import Terms
from kspy.hamiltonian.two_centre import TwoCentre
from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals


class KohnSham:
    def __init__(self, orbitals: Orbitals, mesh: Mesh, grid: Multigrid, terms: Terms) -> None:
        self.orbitals, self.mesh, self.terms, self._grid = orbitals, mesh, terms, grid
        self.overlap_term = TwoCentre(orbitals, "ovlp")
        self.overlap = self.overlap_term.matrix()

    def density(self, matrices: Sequence[BlockMatrix]) -> Density:
        """The density of each spin's P."""
        waves = stack([self._grid.collocate(matrix) for matrix in matrices])
        return Density(waves, np.zeros((len(matrices), 0)))

    def matrices(self, potential: Density) -> list[BlockMatrix]:
        """Each spin's matrix of a potential: the transpose of `density`."""
        return [self._grid.integrate(waves) for waves in potential.waves]

    def dot(self, left: Density, right: Density) -> float:
        """The integral of a product, summed over spin."""
        return self.mesh.dot(left.waves, right.waves) + float(np.vdot(left.on_site, right.on_site))

    def field(self, density: Density) -> tuple[float, Density]:
        """The energy of all but the matrix terms, and its potential."""
        fields = self._fields(density)
        by_fields = fields.zeros_like()
        energy = sum(term.evaluate(fields, by_fields) for term in self.terms.density)
        del fields
        return energy + sum(term.energy for term in self.terms.ion), self._potential(by_fields)

    def _fields(self, density: Density) -> Fields:
        values = stack([self.mesh.backward(waves) for waves in density.waves])
        return Fields(density.waves, density.on_site, values, np.zeros((len(density), 0)))

    def _potential(self, by_fields: Fields) -> Density:
        """The transpose of `_fields`, which uses up its argument."""
        for waves, values in zip(by_fields.waves, by_fields.values, strict=True):
            waves += self.mesh.forward(values)
        return Density(by_fields.waves, by_fields.on_site)

    def derivatives(
        self, matrices: Sequence[BlockMatrix], density: Density, energy_density: BlockMatrix
    ) -> tuple[dict[str, float], Derivatives]:
        """The energies by name, and their sum's derivatives, from P, its density, and the total W.

        Of W, a rank needs only its own blocks.
        """
        total, terms = sum(matrices[1:], matrices[0]), self.terms
        parts = [(term.name, term.derivatives(total)) for term in (terms.kinetic, *terms.matrix)]
        fields = self._fields(density)
        by_fields = fields.zeros_like()
        parts += [(term.name, term.derivatives(fields, by_fields)) for term in terms.density]
        parts += [(term.name, term.derivatives()) for term in terms.ion]
        potential = self._potential(by_fields)
        del fields, by_fields
        moving = Derivatives.zero(len(self.orbitals.structure))
        for matrix, waves in zip(matrices, potential.waves, strict=True):
            moving += self._grid.differentiate(matrix, waves)
        # A density that was summed from changes is not quite that of P. Mending its energy here,
        # to first order, makes the result independent of the SCF's path.
        moving.energy -= self.dot(potential, density)
        parts.append(("hartree", moving))
        pulay = self.overlap_term.derivatives(energy_density.on(self.orbitals.pattern))
        result, energies = Derivatives(0.0, -pulay.gradient, -pulay.strain), dict[str, float]()
        for name, part in parts:
            result += part
            energies[name] = energies.get(name, 0.0) + part.energy
        return energies, result
