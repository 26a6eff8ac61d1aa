"""What a restart must have in common with the run that it continues."""

from __future__ import annotations

import json
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

import numpy as np

from kspy.input.defaults import dotted
from kspy.input.ghosts import ghosts_of
from kspy.input.job import Job
from kspy.input.stated_pbc import stated_pbc
from kspy.input.units import written
from kspy.output import identity_keys
from kspy.output.choices import stored_choices
from kspy.output.results import plain
from kspy.scf.mixing import DEFAULT_DAMPING
from kspy.scf.model import Model
from kspy.scf.records import Plan
from kspy.system.species import ProjectorChannel, Species
from kspy.system.stored import species_to_json

#: The keys that a restart may change. They say when to stop, how to get there or what to write.
_MAY_CHANGE = {
    "md.steps",
    "relax.fmax",
    "relax.max_steps",
    "relax.max_stress",
    "scf.max_iterations",
    "scf.mixing",
    "scf.history",
    "properties",
    "format_version",
}
#: The keys that are compared by what they lead to, so that files may move but not change.
_COMPARED_BY_CONTENT = {
    "structure",
    "format",
    "frame",
    "atoms",
    "cell",
    "fixed",
    "masses",
    "ghosts",
    "basis",
    "pseudo",
}
#: The keys that stay open in the defaults, since the stored choices say more than their values can.
_KEPT_AS_CHOICES = {"kpoints", "multiplicity", "dipole_correction"}
_NOT_COMPARED = identity_keys.DEFAULTS, identity_keys.CHOICES, identity_keys.SPECIES


def _defining_numbers(species: Species) -> dict[str, list[float] | str]:
    """A species' basis and pseudopotential as numbers or, if tabulated or made, as a checksum."""
    pseudo = species.pseudo
    basis = [[shell.l, *shell.exponents, *shell.coefficients] for shell in species.shells]
    potential = [[*pseudo.electrons, pseudo.local_radius, *pseudo.local_coefficients]]
    gth = (each for each in pseudo.channels if isinstance(each, ProjectorChannel))
    potential += [[each.l, each.radius, *np.ravel(each.coupling)] for each in gth]
    potential += [pseudo.core.values.tolist()] if pseudo.core else []
    return {
        identity_keys.BASES[species.symbol]: species.basis_checksum
        or np.concatenate(basis).tolist(),
        f"the pseudopotential of {species.symbol}": pseudo.checksum
        or np.concatenate(potential).tolist(),
    }


def species_results(species: Mapping[str, Species]) -> dict[str, Any]:
    """Each species' basis and pseudopotential: name, and SHA-256 of its file or its numbers."""
    results = {}
    for symbol, own in species.items():
        basis, pseudo = (
            held if isinstance(held, str) else sha256(np.array(held, "<f4").tobytes()).hexdigest()
            for held in _defining_numbers(own).values()
        )
        results[symbol] = {
            "basis": {"name": own.basis_name, "checksum": basis},
            "pseudo": {"name": own.pseudo.name, "checksum": pseudo},
        }
    return results


def _as_used(job: Job, plan: Plan, model: Model) -> dict[str, Any]:
    """The input by dotted key, with what the plan and the mixer made of the keys left open.

    `solver: auto` stays, since `diag` may still take over; the checkpoint names the solver. So does
    all that a relaxation may change on its way.
    """
    used = dotted(job.record(model))
    if not (model.cutoff or model.mesh or job.settings.relaxes_cell):
        used["cutoff"] = written(2 * plan.cutoff, "Ry")
    if model.finds_spin and job.settings.task == "relax":
        used["multiplicity"] = None
    if job.keeps_mesh and not job.pressure:
        used["pressure"] = None
    return used | {
        "scf.mixing": model.mixing or DEFAULT_DAMPING,
        "scf.history": model.mixer_history,
    }


def identify(job: Job, plan: Plan, model: Model, choices: Mapping[str, Any]) -> dict[str, Any]:
    """The run's identity: a flat map from names that the user knows to values.

    `plan` is the first geometry's, and `model` the job's own as the SCF has revised it. `choices`
    are the values that the task chose for keys that are `auto`. Under `defaults` the identity has
    the values of the keys that the input left open, for a restart to take.
    """
    task, atoms, used = job.settings.task, job.atoms, {**_as_used(job, plan, model), **choices}
    defaults = used | job.settings.model_dump(mode="json", include=_KEPT_AS_CHOICES)
    identity = {
        key: value
        for key, value in used.items()
        if key.rpartition(".")[0] in {"", "scf", task}
        and key not in _MAY_CHANGE | _COMPARED_BY_CONTENT
    }
    identity[identity_keys.DEFAULTS] = {key: defaults[key] for key in sorted(job.open_keys)}
    identity[identity_keys.CHOICES] = stored_choices(model)
    identity[identity_keys.ATOM_COUNT] = len(atoms)
    identity["the atoms' elements"] = atoms.numbers
    identity["the atoms' starting positions"] = atoms.positions
    identity[identity_keys.GHOSTS] = np.flatnonzero(ghosts_of(atoms))
    identity["the cell"] = atoms.cell.array
    if used["cutoff"] or used["mesh"]:  # or else each frame has its own
        identity[identity_keys.MESH] = plan.mesh
    identity["the atoms' starting moments"] = job.model.moments
    if task != "energy":
        # Constraints are compared by what they remove from momenta in no special direction.
        held, push = atoms.copy(), np.tile(np.sqrt([2, 3, 5]), (len(atoms), 1))
        held.set_momenta(push)
        identity["the fixed atoms"] = push - held.get_momenta()
    if job.settings.relaxes_cell:
        identity[identity_keys.RELAXED_PBC] = stated_pbc(atoms)
    if job.settings.is_npt:
        identity["the pbc that the barostat follows"] = stated_pbc(atoms)
    if task == "md":
        identity["the atoms' masses"] = atoms.get_masses()
        identity["the atoms' starting momenta"] = atoms.get_momenta()
    for species in job.model.species.values():
        identity.update(_defining_numbers(species))
    stored = {label: species_to_json(own) for label, own in job.model.species.items()}
    return json.loads(json.dumps(plain(identity) | {identity_keys.SPECIES: stored}))


def _same(old: Any, new: Any) -> bool:
    if not (_is_array(old) and _is_array(new) and np.shape(old) == np.shape(new)):
        return old == new
    return np.allclose(old, new, rtol=0, atol=1e-8)


def _is_array(value: Any) -> bool:
    return isinstance(value, list) and np.asarray(value).dtype.kind in "if"


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """How two identities differ, in words.

    A name that only one of them has is left out: it follows from another difference, or is new.
    """
    found = []
    for name in old:
        if name in new and name not in _NOT_COMPARED and not _same(old[name], new[name]):
            was, now = json.dumps(old[name]), json.dumps(new[name])
            brief = len(was + now) < 100 and np.size(old[name]) <= 3
            found.append(f"{name} was {was} and is now {now}" if brief else f"{name} changed")
    return found
