"""A ground state in ASE's names and units, and as a trajectory's frame."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from kspy.output.frame import FORCE_UNIT, Frame
from kspy.scf.records import GroundState


def ase_results(state: GroundState) -> dict[str, Any]:
    """A calculator's `results`. Its `energy` is extrapolated to no smearing, as ASE means it."""
    moments = np.zeros(len(state.forces)) if state.moments is None else state.moments
    results = {
        "energy": state.zero_kelvin_energy * units.Hartree,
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


def frame_of(state: GroundState, atoms: Atoms) -> Frame:
    """The frame of these atoms in their ground state, at step 0 and without velocities.

    Its `energy` is E at the electronic temperature, as in all stored runs.
    """
    results, periodic = ase_results(state), state.stress is not None
    return Frame(
        step=0,
        time=0.0,
        positions=atoms.get_positions(),
        cell=atoms.cell.array.copy() if periodic else None,
        forces=results["forces"] / FORCE_UNIT,
        stress=voigt_6_to_full_3x3_stress(results["stress"]) if periodic else None,
        observables={
            "potential_energy": results["free_energy"],
            "energy": state.energy * units.Hartree,
            "scf_iterations": len(state.steps),
        },
    )
