"""The text that opens and closes a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import units

from kspy.input.job import Job
from kspy.scf.records import Plan
from kspy.system.kpoints import OWN_VECTORS, KMesh


def _table(rows: dict[str, str]) -> str:
    return "\n".join(f"{name:<20}{value}" for name, value in rows.items())


def written_mesh(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def gap_kind(band_edges: Mapping[str, Any]) -> str:
    """What follows a gap's size: whether it is direct, if that is known."""
    return {True: ", direct", False: ", indirect", None: ""}[band_edges.get("gap_is_direct")]


def _kpoints(mesh: KMesh) -> str:
    if mesh.is_gamma:
        return "Gamma"
    shape = written_mesh(mesh.shape) + ", shifted" * any(mesh.shift)
    shape += " along the reduced cell's vectors" * (mesh.vectors != OWN_VECTORS)
    return f"{shape} ({mesh.count} after time reversal)"


def _choices(job: Job, plan: Plan) -> dict[str, str]:
    """A line for the k-points, the spin, any charge and a slab's correction, with kspy's reason."""
    model, axis = job.model, job.corrected_axis
    spin = f"multiplicity {model.multiplicity}" if model.multiplicity else "free"
    lines = [
        ("k-points", "kpoints", _kpoints(plan.kpoints)),
        ("charge", "charge", model.charge and f"{model.charge:+d}"),
        ("spin", "spin", spin if model.spins == 2 else "none"),
        ("dipole correction", "dipole_correction", axis and f"along {axis}"),
    ]
    return {
        name: (value or "off") + (f" (auto: {model.reasons[key]})" if key in model.reasons else "")
        for name, key, value in lines
        if value or key in model.reasons
    }


def describe_plan(job: Job, plan: Plan) -> str:
    memory = f"{plan.memory / 1e9:.1f} GB" if plan.memory >= 1e9 else f"{plan.memory / 1e6:.0f} MB"
    return _table(
        {
            "task": job.settings.task,
            "atoms": f"{plan.n_atoms} ({job.atoms.get_chemical_formula()})",
            "electrons": str(plan.n_electrons),
            "basis functions": str(plan.n_basis)
            + (f" (adaptive basis: {plan.n_adaptive_basis})" if plan.n_adaptive_basis else ""),
            "mesh": f"{written_mesh(plan.mesh)} ({2 * plan.cutoff:.0f} Ry)",
            **_choices(job, plan),
            "atomic grids": ", ".join(plan.spheres)
            or ("none needed" if plan.atomic_grids else "off"),
            "force error": f"about {plan.force_error:.1e} hartree/bohr expected",
            "solver": plan.solver
            + (f" (auto: {plan.solver_reason})" if plan.solver_reason else ""),
            "expected memory": memory + f" on each of {plan.ranks} ranks" * (plan.ranks > 1),
        }
    )


def largest_force(forces: list[list[float]]) -> float:
    return float(np.linalg.norm(np.array(forces, dtype=float), axis=1).max())


def pressure_gpa(results: dict[str, Any]) -> float:
    """The last geometry's pressure: -Tr(stress) / 3, unless the task lists its own.

    That one counts the atoms' motion, and leaves out a slab's or a wire's held directions.
    """
    if series := (results.get("md") or results.get("relax") or {}).get("pressure_gpa"):
        return series[-1]
    stress = np.array(results["stress_hartree_per_bohr3"], dtype=float)
    return -np.trace(stress) / 3 * units.Hartree / units.Bohr**3 / units.GPa


def second_half_mean(series: list[float]) -> float:
    """The mean over a run of dynamics, whose first half is left to equilibration."""
    return float(np.array(series[len(series) // 2 :], dtype=float).mean())


def describe_results(results: dict[str, Any]) -> str:
    rows = {}
    for name in ("free energy", "energy", "enthalpy", "chemical potential"):
        if (value := results[name.replace(" ", "_") + "_hartree"]) is not None:
            rows[name] = f"{value:17.9f} hartree {value * units.Hartree:17.7f} eV"
    force = largest_force(results["forces_hartree_per_bohr"])
    rows["largest force"] = (
        f"{force:17.9f} hartree/bohr {force * units.Hartree / units.Bohr:12.7f} eV/Ang"
    )
    if results["stress_hartree_per_bohr3"] is not None:
        rows["pressure"] = f"{pressure_gpa(results):12.4f}      GPa"
    if results["enthalpy_hartree"] is not None:
        rows["volume"] = f"{results['volume_angstrom3']:12.4f}      Ang^3"
    for name, key, unit in (
        ("pressure", "pressure_gpa", "GPa"),
        ("volume", "volume_angstrom3", "Ang^3"),
    ):
        if series := results.get("md", {}).get(key):
            rows[f"mean {name}"] = (
                f"{second_half_mean(series):12.4f}      {unit}, of the second half"
            )
    if (dipole := results["dipole_debye"]) is not None:
        rows["dipole"] = f"{np.linalg.norm(dipole):12.4f}      debye"
    if results.get("magnetic_moments_bohr_magneton") is not None:
        rows["magnetic moment"] = (
            f"{results['magnetic_moment_bohr_magneton']:12.4f}      Bohr magnetons"
        )
    if (faces := results.get("work_functions_ev")) is not None:
        rows["work functions"] = f"{faces[0]:12.4f}      eV below the slab, {faces[1]:.4f} eV above"
    if (error := results.get("expected_contraction_error_hartree_per_atom")) is not None:
        rows["contraction error"] = f"{error:17.1e} hartree/atom, estimated"
    for name, edges in ("gap", results), ("gap with the path", results.get("bands") or {}):
        if edges.get("gap_ev") is not None:
            rows[name] = f"{edges['gap_ev']:12.4f}      eV{gap_kind(edges)}"
    seconds = results["timings"]
    parts = ", ".join(f"{name} {seconds[name]:.1f}" for name in ("hamiltonian", "solver", "forces"))
    rows["time"] = f"{seconds['total']:9.1f}         s ({parts})"
    return _table(rows)
