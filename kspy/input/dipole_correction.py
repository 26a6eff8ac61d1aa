"""From the key `dipole_correction` to a slab's normal, and whether it is corrected."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.units import Bohr

from kspy.input.stated_pbc import stated_pbc
from kspy.scf.model import Model
from kspy.scf.slabs import find_slab
from kspy.system.structure import Structure
from kspy.system.vacuum import VACUUM


def with_dipole_correction(
    model: Model, choice: bool | str, atoms: Atoms, structure: Structure
) -> Model:
    """The model with its slab's normal, and with the correction if that is asked or called for."""
    model = replace(model, dipole_correction=choice not in (False, "auto"))
    if structure.cell is None:
        return model
    if choice in ("a", "b", "c"):
        normal = np.linalg.inv(structure.cell)[:, "abc".index(str(choice))]
    elif (found := find_slab(structure, stated_pbc(atoms), wanted=choice is True)) is not None:
        normal = found
    else:
        return model
    model = replace(model, slab_normal=tuple(normal.tolist()))
    if choice != "auto":
        return model
    # The normal is a reciprocal lattice vector, so the heights along it repeat with period 1.
    heights = np.sort(structure.positions @ normal % 1)
    vacuum = np.diff(heights, append=heights[0] + 1).max() / np.linalg.norm(normal)
    if model.charge:
        return model.because("dipole_correction", "a charged slab's dipole depends on the origin")
    if vacuum < VACUUM:
        return model.because("dipole_correction", "there is too little vacuum to put it in")
    reason = f"a neutral slab, with {vacuum * Bohr:.1f} Ang of vacuum"
    return replace(model, dipole_correction=True).because("dipole_correction", reason)
