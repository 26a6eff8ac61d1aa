"""What the runs of earlier releases used without storing it, so that a restart can keep it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kspy.input.job import Job, to_structure
from kspy.input.stated_pbc import stated_pbc
from kspy.input.units import written
from kspy.output import identity_keys
from kspy.scf.planning import box_rule
from kspy.solvers.smearing import FERMI_DIRAC
from kspy.system.vacuum import find_gaps

#: For each input key that came after release 0.1.0, the value that a stored run without it used.
#: Only a key whose default changes a number needs an entry. Keys are dotted, as in `md.steps`.
BEFORE_THE_KEY_EXISTED: dict[str, Any] = {
    "atomic_grids": False,
    "adaptive_basis": False,
    "md.propagation": "converged",
    "moments": {},
    "hubbard_u": {},
    "smearing": "fermi-dirac",
    "dipole_correction": False,
    "kpoints": [1, 1, 1],
    "pressure": None,
}

#: The fixed defaults of release 0.1.0, whose runs do not store them. Never change these.
_FIRST_DEFAULTS = {
    "repeat": [1, 1, 1],
    "basis": "DZVP-MOLOPT-SR-GTH",
    "orbital_radius": None,
    "xc": "PBE",
    "dispersion": "none",
    "cutoff": None,
    "mesh": None,
    "precision": "normal",
    "charge": 0,
    "multiplicity": 1,
    "electronic_temperature": "300 K",
    "solver": "auto",
    "scf.max_iterations": 100,
    "scf.mixing": 0.8,
    "task": "energy",
    "relax.fmax": "0.04 eV/Ang",
    "relax.max_steps": 200,
    "relax.cell": False,
    "md.steps": 100,
    "md.timestep": "0.5 fs",
    "md.temperature": "300 K",
    "md.seed": 1,
    "md.ensemble": "nve",
    "md.thermostat_time": "100 fs",
}
_FIRST_TOLERANCES = {"normal": 1e-6, "tight": 1e-8}
_FIRST_PSEUDOS = {
    "BLYP": "GTH-BLYP",
    "GGA_X_B88+GGA_C_P86": "GTH-BP",
    "GGA_X_OPTX+GGA_C_LYP": "GTH-OLYP",
}


def upgraded(identity: dict[str, Any]) -> dict[str, Any]:
    """A stored run's identity, as this release would have written it."""
    if identity_keys.DEFAULTS not in identity:
        identity = _from_first_release(identity)
    if kept_its_mesh(identity):  # and ended by the forces alone
        defaults = identity[identity_keys.DEFAULTS] | {"relax.max_stress": "1000 GPa"}
        identity = identity | {identity_keys.DEFAULTS: defaults}
    unknown = {key: value for key, value in BEFORE_THE_KEY_EXISTED.items() if key not in identity}
    return {
        identity_keys.GHOSTS: [],
        **unknown,
        **identity,
        identity_keys.DEFAULTS: unknown | identity[identity_keys.DEFAULTS],
    }


def kept_its_mesh(identity: Mapping[str, Any]) -> bool:
    """Whether the run is a cell relaxation that release 0.1.0 began without a `pressure`."""
    return bool(identity.get("relax.cell")) and identity.get("pressure") is None


def earlier_choices(job: Job) -> dict[str, Any]:
    """What release 0.1.0 made of a `spacing` and of a slab, and did not store."""
    atoms, settings, periodic = job.atoms, job.settings, stated_pbc(job.atoms)
    choices: dict[str, Any] = {}
    if spacing := settings.kpoints.spacing:
        counts = np.ceil(2 * np.pi * atoms.cell.reciprocal().lengths() / spacing - 1e-6).clip(1)
        shape = np.where(periodic, counts, 1).astype(int).tolist()
        choices["kpoints"] = {"shape": shape, "shift": job.model.kpoints.shift}
        choices["sampling"] = None
    if settings.dipole_correction is True and periodic.sum() != 2 and periodic.any():
        structure = to_structure(atoms)
        cell = box_rule(job.model, structure, 1.0).box(structure).cell
        widest = np.argmax(find_gaps(structure.positions, cell).empty + 1e-6 * np.arange(3))
        choices["slab_normal"] = np.linalg.inv(cell)[:, widest].tolist()
    return choices


def upgraded_results(results: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's part of results.json, with the keys that came later."""
    energies = results.get("energy_hartree"), results.get("free_energy_hartree")
    if energies[0] is None or energies[1] is None:
        return dict(results)
    cold = FERMI_DIRAC.zero_kelvin_energy(energies[0], energies[1])
    return {"zero_kelvin_energy_hartree": cold, **results}


def _from_first_release(identity: dict[str, Any]) -> dict[str, Any]:
    xc, chosen = identity["xc"], dict[str, Any]()
    if cutoff := identity.get("the default cutoff in Ry"):
        chosen["cutoff"] = written(cutoff, "Ry")
    if identity.get("relax.optimizer") == "auto":
        chosen["relax.optimizer"] = "bfgs" if identity[identity_keys.ATOM_COUNT] <= 200 else "lbfgs"
    defaults = {
        **_FIRST_DEFAULTS,
        **chosen,
        "pseudo": _FIRST_PSEUDOS.get(xc, "GTH-PBE" if "GGA" in xc or xc == "PBE" else "GTH-PADE"),
        "scf.tolerance": _FIRST_TOLERANCES[identity["precision"]],
        # With spin, the mixer's history depended on the elements; `Model` still knows how.
        "scf.history": 12 if identity["multiplicity"] == 1 else None,
    }
    if identity.get("relax.cell"):
        chosen[identity_keys.RELAXED_PBC] = [True] * 3
    return {**identity, **chosen, identity_keys.DEFAULTS: defaults}
