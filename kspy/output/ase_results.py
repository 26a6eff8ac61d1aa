"""A ground state in ASE's names and units."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import units
from ase.stress import full_3x3_to_voigt_6_stress

from kspy.scf.records import GroundState


def ase_results(state: GroundState) -> dict[str, Any]:
    """A calculator's `results`. Its `energy` is E at the electronic temperature, not at 0 K."""
    moments = np.zeros(len(state.forces)) if state.moments is None else state.moments
    results = {
        "energy": state.energy * units.Hartree,
        "free_energy": state.free_energy * units.Hartree,
        "forces": state.forces * (units.Hartree / units.Bohr),
        "magmom": float(moments.sum()),
        "magmoms": moments,
    }
    if state.stress is not None:
        results["stress"] = full_3x3_to_voigt_6_stress(state.stress * units.Hartree / units.Bohr**3)
    if state.dipole is not None:
        results["dipole"] = state.dipole * units.Bohr
    return results
