"""The electrostatic energy of the electrons together with the ions' Gaussian charges."""

import dataclasses
import math
from functools import cache

import numpy as np

from kspy.grid.multigrid import Multigrid
from kspy.grid.products import list_products, product_kinds
from kspy.grid.space import Space
from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import Pairs
from kspy.system.orbitals import Orbitals
from kspy.system.species import Shell, Species


class Hartree:
    """An ion's charge is collocated as the square of one s function, on the finest mesh."""

    def __init__(self, orbitals: Orbitals, space: Space) -> None:
        self._space, structure, level = space, orbitals.structure, space.unsmoothed
        species = {s.symbol: _ion(s) for s in orbitals.species}
        ions = Orbitals(structure, species, Pairs.on_site(len(structure)))
        levels = {product_kinds(s.shells, s.shells)[0]: level for s in species.values()}
        self._grid = Multigrid(space.mesh, levels, ions, list_products(ions, level.threshold))
        charges = np.array([-float(s.pseudo.charge) for s in ions.species])
        self._charges = BlockMatrix(ions.pattern, charges[ions.kinds])
        self._ions = self._grid.collocate(self._charges)

    def evaluate(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        charge = sum(density, self._ions)
        potential = self._space.poisson.potential(charge)
        return self._space.mesh.dot(charge, potential) / 2, potential

    def derivatives(self, density: np.ndarray) -> Derivatives:
        charge = sum(density, self._ions)
        result = self._grid.differentiate(self._charges, self._space.poisson.potential(charge))
        result.strain += self._space.poisson.strain(charge)
        return result


@cache
def _ion(species: Species) -> Species:
    exponent = 0.25 / species.pseudo.local_radius**2
    norm = math.sqrt(4 * np.pi) * (2 * exponent / np.pi) ** 0.75
    return dataclasses.replace(species, shells=(Shell(0, (exponent,), (norm,)),))
