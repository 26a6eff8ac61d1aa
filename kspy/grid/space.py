"""The periodic box in which a structure is computed, and the grids that fill it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kspy.errors import InputError
from kspy.grid.fft import fast_length
from kspy.grid.levels import assign_levels
from kspy.grid.mesh import Mesh, Shape, shape_for
from kspy.grid.poisson import OpenPoisson, PeriodicPoisson
from kspy.system.atom import atomic_density
from kspy.system.gaussians import radial_values
from kspy.system.precision import Precision
from kspy.system.species import Species
from kspy.system.structure import Structure, wrapped

#: A molecule's box ends where the square of every function is below the first number. A snug box
#: ends where each free atom's density is below the second. What lies outside wraps around, and so
#: feels the potential at the opposite face; the error goes with the charge that is really there.
_VACUUM_DENSITY, _SNUG_DENSITY = 1e-7, 1e-6


@dataclass(frozen=True, eq=False)
class Box:
    """The simulation box: a crystal's cell or a molecule's padded box, with its mesh's shape."""

    cell: np.ndarray
    shape: Shape
    #: The position of mesh point (0, 0, 0).
    origin: np.ndarray
    #: The atoms inside the box, from its origin; a molecule still has no cell.
    structure: Structure
    #: A crystal's atoms and cell as they were given, before any wrapping or straightening.
    given: Structure | None = None


class BoxRule:
    """How the box follows the atoms.

    The rule is fixed at the first geometry, so that later ones lie on one smooth energy surface.

    A periodic cell keeps its numbers of mesh points. A molecule keeps its mesh step, and its box
    follows it by whole steps.
    """

    def __init__(
        self,
        structure: Structure,
        species: Mapping[str, Species],
        cutoff: float,
        mesh: Shape | None,
        *,
        snug: bool = False,
    ) -> None:
        if structure.cell is None:
            if mesh is not None:
                raise InputError("mesh needs a cell: give a cutoff for an isolated molecule")
            self._step = math.pi / math.sqrt(2 * cutoff)
            vacuum = {s: _vacuum(species[s], snug) for s in set(structure.symbols)}
            self._vacuum = np.array([[vacuum[s]] for s in structure.symbols])
        else:
            self._combination = np.eye(3) if mesh else _straightening(structure.cell)
            self._shape = mesh or shape_for(self._combination @ structure.cell, cutoff)

    def box(self, structure: Structure) -> Box:
        """The box of a geometry, with the atoms wrapped or shifted into it."""
        positions = structure.positions
        if structure.cell is not None:
            cell = self._combination @ structure.cell
            inside = Structure(structure.symbols, wrapped(positions, cell), cell)
            return Box(cell, self._shape, np.zeros(3), inside, structure)
        low = (positions - self._vacuum).min(axis=0) / self._step
        high = (positions + self._vacuum).max(axis=0) / self._step
        a, b, c = (fast_length(math.ceil(n) + 1) for n in high - low)
        points = np.array([a, b, c])
        origin = self._step * np.round((low + high - points + 1) / 2)
        inside = Structure(structure.symbols, positions - origin, None)
        return Box(np.diag(self._step * points), (a, b, c), origin, inside)


def _vacuum(species: Species, snug: bool) -> float:
    """How far in bohr a molecule's box must reach beyond an atom of this species."""
    r = np.linspace(0, 60, 601)
    if snug:
        inside = atomic_density(species, r) > _SNUG_DENSITY
    else:
        inside = np.max(radial_values(species.shells, r) ** 2, axis=0) > 4 * np.pi * _VACUUM_DENSITY
    return r[inside].max(initial=6.0)


def _straightening(cell: np.ndarray) -> np.ndarray:
    """Whole-number combinations of the lattice vectors: themselves, unless they are very skewed,
    which would waste mesh points and overflow the kernels' tables."""
    # Each length over the distance between the faces that it joins: 1 in a rectangular cell.
    slants = np.linalg.norm(cell, axis=1) * np.linalg.norm(np.linalg.inv(cell), axis=0)
    if slants @ slants < 8:
        return np.eye(3)
    from ase.geometry import minkowski_reduce

    return minkowski_reduce(cell)[1].astype(float)


class Space:
    """The meshes of one box. They outlive a geometry, for as long as the box keeps its size."""

    def __init__(
        self,
        box: Box,
        species: Mapping[str, Species],
        precision: Precision,
        sharpest: Mapping[str, float],
    ) -> None:
        """`sharpest` has, for some elements, the largest exponent that goes on the meshes."""
        self.mesh = Mesh(box.cell, box.shape)
        periodic = box.structure.cell is not None
        self.poisson = PeriodicPoisson(self.mesh) if periodic else OpenPoisson(self.mesh)
        counts = {species[s]: n for s, n in sorted(Counter(box.structure.symbols).items())}
        self.levels = assign_levels(self.mesh, counts, precision, sharpest)

    def fits(self, box: Box) -> bool:
        """Whether these meshes serve that box too: it has the same cell and shape."""
        return self.mesh.shape == box.shape and np.array_equal(self.mesh.cell, box.cell)
