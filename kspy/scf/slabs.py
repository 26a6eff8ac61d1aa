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
from kspy.system.vacuum import VACUUM, find_gaps

log = logging.getLogger(__name__)

_TELLING_STEP = 0.05 / Hartree  # between the two vacuum levels


def slab_axis(model: Model, box: Box) -> int | None:
    """The box's vector that crosses the vacuum of a slab; None if there is no slab.

    It is the one that `pbc` leaves open, or else the only one with vacuum. If a dipole correction
    is asked for in any other cell, it is that with the widest gap, and the last among equals.
    """
    if box.structure.cell is None:
        return None
    gaps = find_gaps(box.structure.positions, box.cell)
    if model.slab_normal:
        axis = int(np.argmax(np.abs(model.slab_normal @ np.linalg.inv(box.cell)) * gaps.widths))
        return axis if model.dipole_correction or gaps.empty[axis] >= VACUUM else None
    if model.dipole_correction or np.sum(gaps.empty >= VACUUM) == 1:
        return int(np.argmax(gaps.empty + 1e-6 * np.arange(3)))
    return None


def check_vacuum(model: Model, box: Box, axis: int | None) -> None:
    """Refuse a dipole correction that has no meaning."""
    if not model.dipole_correction:
        return
    if axis is None:
        raise InputError(
            "dipole_correction: it is for a slab in a periodic cell. A molecule without a cell "
            "has no images to correct for; remove the key."
        )
    if (gap := find_gaps(box.structure.positions, box.cell).empty[axis]) < VACUUM:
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
        self._corrected, self._warned = model.dipole_correction, False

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
                "Add `dipole_correction: true`.",
                abs(step) * Hartree,
            )
        return None
