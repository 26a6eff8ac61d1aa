"""Which mesh, cutoff and k-points to use while a cell changes."""

from __future__ import annotations

import logging
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import units

from kspy.grid.mesh import Shape, shape_for
from kspy.output.frame import Frame
from kspy.scf.cutoff import ForceError
from kspy.scf.engine import Engine
from kspy.scf.model import Model
from kspy.scf.planning import box_rule
from kspy.system.kpoints import Combination
from kspy.system.lattice import largest_strain
from kspy.system.structure import Structure

log = logging.getLogger(__name__)

#: The mesh stretches with the cell. Beyond this strain its cutoff is not the one asked for.
_LARGE_STRAIN = 0.03
#: A mesh that would serve a cell this much longer is finer than is worth its time.
_WASTEFUL_STRAIN = 0.15


class Grids(NamedTuple):
    """How a cell's density and its Brillouin zone are sampled. None leaves a part as it is."""

    mesh: Shape | None = None
    #: In Ry.
    cutoff: float | None = None
    kpoint_supercell: Combination | None = None


def grids_of(frame: Frame) -> Grids:
    return Grids(frame.mesh, frame.cutoff, frame.kpoint_supercell)


def use_grids(engine: Engine, structure: Structure, grids: Grids) -> None:
    """Have an engine go on with these grids, from this geometry on."""
    if grids.cutoff or grids.kpoint_supercell:
        kpoints = engine.model.kpoints
        kpoints = kpoints.with_supercell(grids.kpoint_supercell or kpoints.supercell)
        cutoff = grids.cutoff and grids.cutoff / 2
        engine.adopt(replace(engine.model, kpoints=kpoints), structure, cutoff)
    if grids.mesh:
        engine.use_mesh(grids.mesh)


class Remeshing:
    """Chooses the mesh for each cell of a series.

    The energy is smooth in the cell only on one mesh, so a mesh is kept while it will do.
    Cells are in Angstrom. A `mesh` that the input gives is never changed.
    """

    def __init__(self, model: Model, first: Structure, cutoff: float) -> None:
        assert first.cell is not None
        self._given, self._cutoff = model.mesh, cutoff
        box = box_rule(model, first, cutoff).box(first)
        #: The mesh lies along these combinations of the cell's vectors.
        self._combination = np.round(box.cell @ np.linalg.inv(first.cell))

    @property
    def is_fixed(self) -> bool:
        return self._given is not None

    def fresh(self, cell: np.ndarray) -> Shape:
        """The mesh that a new run at the same cutoff would take for this cell."""
        return self._given or shape_for(self._combination @ (cell / units.Bohr), self._cutoff)

    def renewed(self, model: Model, structure: Structure) -> Grids:
        """The grids that a new run would take for a geometry."""
        assert structure.cell is not None
        cutoff = (
            None if model.cutoff or self.is_fixed else ForceError(model, structure).default_cutoff()
        )
        kpoints = model.sampling and model.sampling.mesh_for(structure)
        mesh = self.at(cutoff and 2 * cutoff).fresh(structure.cell * units.Bohr)
        return Grids(mesh, cutoff and 2 * cutoff, kpoints.supercell if kpoints else None)

    def at(self, cutoff: float | None) -> Remeshing:
        """The same rule at another cutoff, in Ry."""
        other = copy(self)
        other._cutoff = cutoff / 2 if cutoff else self._cutoff
        return other

    def following(self, mesh: Shape, cell: np.ndarray, stretch: float = _LARGE_STRAIN) -> Shape:
        """The mesh for this cell, after a step on `mesh`, which may be stretched by so much."""
        coarsest, finest = (self.fresh(cell * (1 + s)) for s in (-stretch, _WASTEFUL_STRAIN))
        suits = all(a <= n <= b for a, n, b in zip(coarsest, mesh, finest, strict=True))
        return mesh if suits else self.fresh(cell)


def warn_of_stretched_mesh(first_cell: np.ndarray, last_cell: np.ndarray, remedy: str) -> None:
    """Warn if a run that has kept its mesh has strained it far from the first cutoff."""
    if (strain := largest_strain(first_cell, last_cell)) > _LARGE_STRAIN:
        log.warning(
            "The cell changed by %.0f%%, and the mesh's spacing with it. %s", 100 * strain, remedy
        )
