"""DFT+U in the form of Dudarev et al., Phys. Rev. B 57, 1505 (1998).

    E = sum over atoms and spins of (U / 2) Tr(n - n n),    n_mm' = <m| P |m'>.

The projectors |m> are the free atom's outermost d or f orbitals, made of its own basis functions.
They are normalised, and not made orthogonal to those of other atoms.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from kspy.hamiltonian.density import Fields
from kspy.hamiltonian.projectors import Projections
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.world import world
from kspy.system.atom import correlated_shell
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals
from kspy.system.radial_tables import basis_table

#: The on-site numbers are n times this, which is about the norm of a d orbital's density. They
#: then weigh in a residual as the mesh density does.
_NORM = 0.3


class Hubbard:
    """The energy term, and the linear map from P to the occupation matrices n that it reads."""

    name = "hubbard"

    def __init__(
        self, orbitals: Orbitals, energies: Mapping[str, float], threshold: float, first_column: int
    ) -> None:
        """`energies` has U for some elements. n takes the on-site numbers from `first_column`."""
        tables, strengths = {}, []
        for c, core in enumerate(orbitals.species):
            shell = correlated_shell(core) if core.symbol in energies else None
            strengths.append(np.ones(shell.size if shell else 0))
            for a, basis in enumerate(orbitals.species if shell else ()):
                tables[a, c] = basis_table((shell,), basis.shells, "ovlp")
        self._projections = Projections(orbitals, tables, strengths, threshold)
        self._symbols = orbitals.structure.symbols
        atoms = [atom for atom, symbol in enumerate(self._symbols) if symbol in energies]
        self._energies = [energies[self._symbols[atom]] for atom in atoms]
        #: For each atom with a U, where <m|j> lies in the panels, for all functions j in reach.
        self._places = [self._projections.places(atom) for atom in atoms]
        self.columns = slice(first_column, first_column + sum(len(p) ** 2 for p in self._places))

    def _by_atom(self, on_site: np.ndarray) -> Iterator[np.ndarray]:
        """A square view of each atom's part of one spin's on-site numbers."""
        first = self.columns.start
        for places in self._places:
            yield on_site[first : first + len(places) ** 2].reshape(len(places), -1)
            first += len(places) ** 2

    def project(self, density_matrix: BlockMatrix, on_site: np.ndarray) -> None:
        """Write one spin's n into its on-site numbers."""
        overlaps, twice = (
            self._projections.panels.values,
            self._projections.overlap_derivatives(density_matrix),
        )
        for places, numbers in zip(self._places, self._by_atom(on_site), strict=True):
            product = twice[places] @ overlaps[places].T
            numbers[...] = _NORM / 4 * (product + product.T)
        world().sum(on_site[self.columns])

    def add_matrix(self, potential: np.ndarray, data: np.ndarray) -> None:
        """The transpose of `project`: the sum of |m> v_mm' <m'|, with each v made diagonal."""
        panels, strengths = self._projections.panels, []
        rotated = self._projections.zeros()
        for places, v in zip(self._places, self._by_atom(potential), strict=True):
            values, vectors = np.linalg.eigh(_NORM * v)
            rotated[places] = vectors.T @ panels.values[places]
            strengths.append(values)
        panels = panels._replace(values=rotated, strengths=np.concatenate(strengths))
        self._projections.add_matrix(panels, data)

    def projection_derivatives(
        self, density_matrix: BlockMatrix, potential: np.ndarray
    ) -> Derivatives:
        """The sum of the potential times P's on-site numbers, and its derivatives at fixed P."""
        by_panels = self._projections.overlap_derivatives(density_matrix)
        for places, v in zip(self._places, self._by_atom(potential), strict=True):
            by_panels[places] = _NORM * v @ by_panels[places]
        return self._projections.differentiate(by_panels)

    def evaluate(self, density: Fields, potential: Fields) -> float:
        energy, per_state = 0.0, 2 / len(density.on_site)
        for numbers, result in zip(density.on_site, potential.on_site, strict=True):
            atoms = zip(self._energies, self._by_atom(numbers), self._by_atom(result), strict=True)
            for u, scaled, v in atoms:
                n = scaled / (_NORM * per_state)
                energy += per_state * u / 2 * float(np.trace(n) - np.vdot(n, n))
                v += u / _NORM * (np.eye(len(n)) / 2 - n)
        return energy

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        result = Derivatives.zero(len(self._symbols))
        result.energy = self.evaluate(density, potential)
        return result
