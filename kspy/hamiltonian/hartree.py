"""The electrostatic energy of the electrons together with the ions' Gaussian charges."""

import dataclasses
import math
from functools import cache

import numpy as np

from kspy.grid.levels import Level
from kspy.grid.multigrid import Multigrid
from kspy.grid.products import list_products, product_kinds
from kspy.grid.space import Space
from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import Pairs
from kspy.system.orbitals import Orbitals
from kspy.system.species import Shell, Species

_THRESHOLD = 1e-14  # ions are few, and an error in their charge is felt at long range


class Hartree:
    """An ion's charge is collocated as the square of one s function, on the finest mesh."""

    def __init__(self, orbitals: Orbitals, space: Space) -> None:
        self._space, structure = space, orbitals.structure
        species = {s.symbol: _ion(s) for s in orbitals.species}
        ions = Orbitals(structure, species, Pairs.on_site(len(structure)))
        kinds = [product_kinds(s.shells, s.shells)[0] for s in ions.species]
        levels = [Level(space.mesh, 0.0, kinds, _THRESHOLD)]
        self._grid = Multigrid(space.mesh, levels, ions, list_products(ions, _THRESHOLD))
        charges = np.array([-float(s.pseudo.charge) for s in ions.species])
        self._charges = BlockMatrix(ions.pattern, charges[ions.kinds])
        self._ions = self._grid.collocate(self._charges)

    def evaluate(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        charge = sum(density, self._ions)
        potential = self._space.poisson.potential(charge)
        return self._space.mesh.dot(charge, potential) / 2, potential

    def derivatives(self, density: np.ndarray) -> tuple[np.ndarray, Derivatives]:
        charge = sum(density, self._ions)
        potential = self._space.poisson.potential(charge)
        result = self._grid.differentiate(self._charges, potential)
        result.energy = self._space.mesh.dot(charge, potential) / 2
        result.strain += self._space.poisson.strain(charge)
        return potential, result


@cache
def _ion(species: Species) -> Species:
    exponent = 0.25 / species.pseudo.local_radius**2
    norm = math.sqrt(4 * np.pi) * (2 * exponent / np.pi) ** 0.75
    return dataclasses.replace(species, shells=(Shell(0, (exponent,), (norm,)),))
