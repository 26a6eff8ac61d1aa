"""The Kohn-Sham energy at one geometry, as a list of terms."""

from __future__ import annotations

from collections.abc import Sequence

from kspy.grid.mesh import Mesh
from kspy.hamiltonian.density import Density
from kspy.hamiltonian.density_map import DensityMap
from kspy.hamiltonian.terms import Terms
from kspy.hamiltonian.two_centre import TwoCentre
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.threads import one_blas_thread
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals


class KohnSham:
    """The energy E[P] at one geometry: its terms, S, and the maps between P and the density.

    `density`, `matrices`, `dot`, `hard_charges` and `sharpest_on_mesh` are those of `DensityMap`.
    """

    def __init__(self, orbitals: Orbitals, mesh: Mesh, maps: DensityMap, terms: Terms) -> None:
        self.orbitals, self.mesh, self.terms, self._maps = orbitals, mesh, terms, maps
        self.density, self.matrices, self.dot = maps.density, maps.matrices, maps.dot
        self.hard_charges, self.sharpest_on_mesh = maps.hard_charges, maps.sharpest_on_mesh
        self.overlap_term = TwoCentre(orbitals, "ovlp")
        self.overlap = self.overlap_term.matrix()

    @one_blas_thread()
    def energy_and_potential(self, density: Density) -> tuple[float, Density]:
        """The energy of the density terms and the ion terms, and its derivative by the density."""
        fields = self._maps.fields(density)
        by_fields = fields.zeros_like()
        energy = sum(term.evaluate(fields, by_fields) for term in self.terms.density)
        del fields
        return energy + sum(term.energy for term in self.terms.ion), self._maps.potential(by_fields)

    @one_blas_thread()
    def derivatives(
        self, matrices: Sequence[BlockMatrix], density: Density, energy_density: BlockMatrix
    ) -> tuple[dict[str, float], Derivatives]:
        """The energies by name, and their sum's derivatives, from P, its density, and total W."""
        total, terms = sum(matrices[1:], matrices[0]), self.terms
        parts = [(term.name, term.derivatives(total)) for term in (terms.kinetic, *terms.matrix)]
        fields = self._maps.fields(density)
        by_fields = fields.zeros_like()
        parts += [(term.name, term.derivatives(fields, by_fields)) for term in terms.density]
        parts += [(term.name, term.derivatives()) for term in terms.ion]
        parts.append(("hartree", self._maps.derivatives(matrices, fields, by_fields)))
        pulay = self.overlap_term.derivatives(energy_density)
        result, energies = Derivatives(0.0, -pulay.gradient, -pulay.strain), dict[str, float]()
        for name, part in parts:
            result += part
            energies[name] = energies.get(name, 0.0) + part.energy
        return energies, result
