"""Whether a cell holds a slab, where its vacuum is, and what its dipole does there."""

from __future__ import annotations

import logging

import numpy as np
from ase.units import Bohr, Hartree

from kspy.errors import InputError
from kspy.grid.space import Box
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.hamiltonian.slab_dipole import SlabDipole
from kspy.scf.loop import Iterate
from kspy.scf.model import Model
from kspy.system.lattice import reduced_vectors
from kspy.system.structure import Structure
from kspy.system.vacuum import VACUUM, Gaps, find_gaps

log = logging.getLogger(__name__)

_TELLING_STEP = 0.05 / Hartree  # between the two vacuum levels
#: A gap this many times as wide as any other is the vacuum above a layer, however dilute that is.
_PLAINLY_WIDER = 1.5
_FLAT = 0.1 / Bohr  # atoms that lie in so thin a sheet have no dipole across it


def find_slab(structure: Structure, pbc: np.ndarray, *, wanted: bool) -> np.ndarray | None:
    """The normal of a slab; None if a periodic structure is none. `pbc` is as it was stated.

    A slab has one vector whose `pbc` is false, or else just one with vacuum. If a correction is
    `wanted` in any other cell, the likeliest vector is taken.
    """
    assert structure.cell is not None
    if pbc.sum() == 2:
        return np.linalg.inv(structure.cell)[:, pbc.argmin()]
    cell = reduced_vectors(structure.cell, pbc) @ structure.cell
    gaps = find_gaps(structure.positions, cell)
    if not wanted and np.sum(gaps.empty >= VACUUM) != 1:
        return None
    return np.linalg.inv(cell)[:, _likeliest_axis(gaps)]


def _likeliest_axis(gaps: Gaps) -> int:
    """The vector across a slab, which for a dilute layer need not have the widest gap."""
    narrow, widest = np.sort(gaps.empty)[1:]
    if narrow < VACUUM or widest > _PLAINLY_WIDER * narrow:
        return int(gaps.empty.argmax())
    alike = np.isclose(gaps.widths, gaps.widths[:, None], rtol=1e-3).sum(axis=0)
    has_vacuum, has_depth = gaps.empty >= VACUUM, gaps.widths - gaps.empty > _FLAT
    # The one unlike two equal vectors; one that the atoms extend along; the longest; the last.
    axis = int(np.lexsort((gaps.widths.round(3), has_depth, alike == 1, has_vacuum))[-1])
    log.warning(
        "There is vacuum along several vectors, so the dipole correction's axis is a guess. Name "
        "it, as in `dipole_correction: c`."
    )
    return axis


def slab_axis(model: Model, box: Box) -> int | None:
    """The box's vector that crosses the vacuum of a slab; None if there is no slab."""
    if model.slab_normal is None:
        return None
    gaps = find_gaps(box.structure.positions, box.cell)
    axis = int(np.argmax(np.abs(model.slab_normal @ np.linalg.inv(box.cell)) * gaps.widths))
    return axis if model.dipole_correction or gaps.empty[axis] >= VACUUM else None


def _gap(box: Box, axis: int | None) -> float:
    return float(find_gaps(box.structure.positions, box.cell).empty[axis])


def check_vacuum(model: Model, box: Box, axis: int | None) -> None:
    """Refuse a dipole correction that has no meaning."""
    if not model.dipole_correction:
        return
    if axis is None:
        raise InputError(
            "dipole_correction: it is for a slab in a periodic cell. A molecule without a cell "
            "has no images to correct for; remove the key."
        )
    if (gap := _gap(box, axis)) < VACUUM:
        raise InputError(
            f"dipole_correction: the cell has no vacuum to put the correction in. Its widest gap "
            f"between planes of atoms is {gap * Bohr:.1f} Angstrom, and must be at least "
            f"{VACUUM * Bohr:.0f}; 10 is usual. Add vacuum, or remove the key."
        )
    if model.charge:
        raise InputError(
            f"dipole_correction: the slab has a charge of {model.charge:+d}, so its dipole depends "
            "on the origin. Make it neutral, or remove the key."
        )


class Slab:
    """A slab's axis and its vacuum levels. `axis` is None if there is no neutral slab.

    The axis is fixed at the first geometry, so that later ones lie on one energy surface.
    """

    def __init__(self, model: Model, box: Box) -> None:
        self.axis = None if model.charge else slab_axis(model, box)
        self._model, self._corrected, self._warned = model, model.dipole_correction, False
        self._crowded = False

    def check(self, box: Box) -> None:
        """Refuse a geometry with too little vacuum; only warn, if kspy chose the correction."""
        if "dipole_correction" not in self._model.reasons:
            check_vacuum(self._model, box, self.axis)
        elif self._corrected and not self._crowded and _gap(box, self.axis) < VACUUM:
            self._crowded = True
            log.warning(
                "Atoms have moved into the slab's vacuum, and left too little of it for the dipole "
                "correction, so energies and forces may jump. Use a longer cell."
            )

    def vacuum_levels(self, system: KohnSham, last: Iterate) -> tuple[float, float] | None:
        """The vacuum levels below and above a slab with the dipole correction, and else None.

        A slab that has a dipole but no correction gets one warning.
        """
        if self.axis is None or self._warned:
            return None
        dipole = SlabDipole(system.orbitals, system.mesh, self.axis)
        if self._corrected:
            return dipole.vacuum_levels(last.density.waves)
        if last.converged and abs(step := dipole.step(last.density.waves)) > _TELLING_STEP:
            self._warned = True
            log.warning(
                "The slab has a dipole, which parts the vacuum levels of its faces by %.2f eV. It "
                "feels the field of its images, so its energy depends on the width of the vacuum. "
                "Remove `dipole_correction: false`.",
                abs(step) * Hartree,
            )
        return None
