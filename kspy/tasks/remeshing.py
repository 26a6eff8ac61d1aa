"""Which mesh to use while a cell changes."""

from __future__ import annotations

import logging

import numpy as np
from ase import units

from kspy.grid.mesh import Shape, shape_for
from kspy.scf.model import Model
from kspy.scf.planning import box_rule
from kspy.system.structure import Structure

log = logging.getLogger(__name__)

#: The mesh stretches with the cell. Beyond this strain its cutoff is not the one asked for.
_LARGE_STRAIN = 0.03
#: A mesh that would serve a cell this much longer is finer than is worth its time.
_WASTEFUL_STRAIN = 0.15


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


def largest_strain(old: np.ndarray, new: np.ndarray) -> float:
    """The most that any direction is stretched or squeezed between two cells."""
    return float(np.abs(np.linalg.svdvals(np.linalg.solve(old, new)) - 1).max())
