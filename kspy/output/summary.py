"""The text that opens and closes a run."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import units

from kspy.scf.records import Plan
from kspy.system.kpoints import KMesh


def _table(rows: dict[str, str]) -> str:
    return "\n".join(f"{name:<20}{value}" for name, value in rows.items())


def _kpoints(mesh: KMesh) -> str:
    if mesh.is_gamma:
        return "Gamma"
    shape = " x ".join(map(str, mesh.shape)) + ", shifted" * any(mesh.shift)
    return f"{shape} ({mesh.count} after time reversal)"


def describe_plan(formula: str, task: str, plan: Plan) -> str:
    memory = f"{plan.memory / 1e9:.1f} GB" if plan.memory >= 1e9 else f"{plan.memory / 1e6:.0f} MB"
    return _table(
        {
            "task": task,
            "atoms": f"{plan.n_atoms} ({formula})",
            "electrons": str(plan.n_electrons),
            "basis functions": str(plan.n_basis)
            + (f" (adaptive basis: {plan.n_adaptive_basis})" if plan.n_adaptive_basis else ""),
            "mesh": " x ".join(map(str, plan.mesh)) + f" ({2 * plan.cutoff:.0f} Ry)",
            "k-points": _kpoints(plan.kpoints),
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


def pressure_gpa(stress: list[list[float]]) -> float:
    return -np.trace(np.array(stress, dtype=float)) / 3 * units.Hartree / units.Bohr**3 / units.GPa


def describe_results(results: dict[str, Any]) -> str:
    rows = {}
    for name in ("free energy", "energy", "chemical potential"):
        if (value := results[name.replace(" ", "_") + "_hartree"]) is not None:
            rows[name] = f"{value:17.9f} hartree {value * units.Hartree:17.7f} eV"
    force = largest_force(results["forces_hartree_per_bohr"])
    rows["largest force"] = (
        f"{force:17.9f} hartree/bohr {force * units.Hartree / units.Bohr:12.7f} eV/Ang"
    )
    if (stress := results["stress_hartree_per_bohr3"]) is not None:
        rows["pressure"] = f"{pressure_gpa(stress):12.4f}      GPa"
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
            kind = {True: ", direct", False: ", indirect", None: ""}[edges.get("gap_is_direct")]
            rows[name] = f"{edges['gap_ev']:12.4f}      eV{kind}"
    seconds = results["timings"]
    parts = ", ".join(f"{name} {seconds[name]:.1f}" for name in ("hamiltonian", "solver", "forces"))
    rows["time"] = f"{seconds['total']:9.1f}         s ({parts})"
    return _table(rows)
