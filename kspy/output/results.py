"""The parts of results.json."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import units

from kspy import __version__
from kspy.input.job import Job
from kspy.output.files import replacing
from kspy.output.frame import Frame
from kspy.scf.model import Model
from kspy.scf.records import GroundState, Plan, Step

VERSION = 1
_CHOICES = "kpoints", "charge", "spin", "dipole_correction"

#: For each observable: its key in results.json, and what to divide it by to get that key's unit.
_SERIES = {
    "time": ("time_fs", 1),
    "conserved_energy": ("conserved_energy_hartree", units.Hartree),
    "potential_energy": ("free_energy_hartree", units.Hartree),
    "kinetic_energy": ("kinetic_energy_hartree", units.Hartree),
    "enthalpy": ("enthalpy_hartree", units.Hartree),
    "temperature": ("temperature_k", 1),
    "volume": ("volume_angstrom3", 1),
    "pressure": ("pressure_gpa", 1),
    "max_stress": ("max_stress_gpa", 1),
    "max_force": ("max_force_ev_per_angstrom", 1),
    "magnetic_moment": ("magnetic_moment_bohr_magneton", 1),
    "step_seconds": ("step_seconds", 1),
    "scf_iterations": ("scf_iterations", 1),
}


def plain(value: Any) -> Any:
    """The value as strict JSON holds it: lists for arrays, and null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def plan_results(job: Job, plan: Plan, model: Model) -> dict[str, Any]:
    """What is known before an SCF, with null for the rest. `model` is the job's, as revised."""
    record = job.record(model)
    if not (record["cutoff"] or record["mesh"] or job.settings.relaxes_cell):
        record = record | {"cutoff": f"{2 * plan.cutoff:g} Ry"}
    return {
        "format_version": VERSION,
        "program": f"kspy {__version__}",
        "status": "running",
        "error": None,
        "converged": False,
        "input": record,
        "n_atoms": plan.n_atoms,
        "n_basis": plan.n_basis,
        "n_adaptive_basis": plan.n_adaptive_basis,
        "n_electrons": plan.n_electrons,
        "n_kpoints": plan.kpoints.count,
        "kpoint_mesh": plan.kpoints.shape,
        "mesh": plan.mesh,
        "cutoff_ry": 2 * plan.cutoff,
        "atomic_grids": plan.atomic_grids,
        "expected_force_error_hartree_per_bohr": plan.force_error,
        "scf_tolerance": plan.tolerance,
        "solver": plan.solver,
        "solver_reason": plan.solver_reason,
        "solver_notes": [],
        **{f"{name}_reason": model.reasons.get(name, "") for name in _CHOICES},
        "dipole_correction_axis": job.corrected_axis,
        **scf_results([]),
        "free_energy_hartree": None,
        "energy_hartree": None,
        "zero_kelvin_energy_hartree": None,
        "enthalpy_hartree": None,
        "volume_angstrom3": None,
        "energy_terms_hartree": None,
        "chemical_potential_hartree": None,
        "chemical_potentials_hartree": None,
        "forces_hartree_per_bohr": None,
        "stress_hartree_per_bohr3": None,
        "dipole_debye": None,
        "magnetic_moment_bohr_magneton": None,
        "magnetic_moments_bohr_magneton": None,
        "vacuum_levels_hartree": None,
        "work_functions_ev": None,
        "expected_contraction_error_hartree_per_atom": None,
    }


def scf_results(steps: Sequence[Step]) -> dict[str, Any]:
    return {
        "scf_iterations": len(steps),
        "scf": {
            "free_energy_hartree": [step.free_energy for step in steps],
            "residual": [step.residual for step in steps],
            "seconds": [step.seconds for step in steps],
        },
    }


def state_results(state: GroundState) -> dict[str, Any]:
    dipole = None if state.dipole is None else state.dipole * units.Bohr / units.Debye
    return plain(
        {
            "converged": state.converged,
            "solver": state.solver,
            "solver_notes": state.notes,
            **scf_results(state.steps),
            "free_energy_hartree": state.free_energy,
            "energy_hartree": state.energy,
            "zero_kelvin_energy_hartree": state.zero_kelvin_energy,
            "energy_terms_hartree": state.terms,
            "chemical_potential_hartree": state.chemical_potential,
            "chemical_potentials_hartree": state.chemical_potentials,
            "forces_hartree_per_bohr": state.forces,
            "stress_hartree_per_bohr3": state.stress,
            "dipole_debye": dipole,
            "magnetic_moment_bohr_magneton": 0.0 if state.moments is None else state.moments.sum(),
            "magnetic_moments_bohr_magneton": state.moments,
            "vacuum_levels_hartree": state.vacuum_levels,
            "work_functions_ev": state.work_functions
            and np.multiply(state.work_functions, units.Hartree),
            "expected_contraction_error_hartree_per_atom": state.contraction_error,
        }
    )


def cell_results(frame: Frame, free_energy: float | None, pressure: float | None) -> dict[str, Any]:
    """The keys that follow the cell. `free_energy` is in hartree, `pressure` in eV/Angstrom^3."""
    results: dict[str, Any] = {"volume_angstrom3": frame.volume}
    if frame.volume is not None and free_energy is not None and pressure is not None:
        results["enthalpy_hartree"] = free_energy + pressure * frame.volume / units.Hartree
    if frame.mesh is not None:
        results["mesh"] = frame.mesh
    return results


def series_results(rows: Sequence[dict[str, float]], names: Sequence[str]) -> dict[str, Any]:
    """Lists over the steps, from each step's observables. A free spin adds its moment."""
    if rows and "magnetic_moment" in rows[0]:
        names = [*names, "magnetic_moment"]
    return {
        key: [row[name] if unit == 1 else row[name] / unit for row in rows]
        for name, (key, unit) in _SERIES.items()
        if name in names
    }


def write_results(path: Path, results: dict[str, Any]) -> None:
    """Write results.json with one key to a line, so that `grep` and the eye find it."""
    lines = [f"  {json.dumps(key)}: {json.dumps(plain(value))}" for key, value in results.items()]
    with replacing(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
