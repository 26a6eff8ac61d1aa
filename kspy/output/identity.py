"""What a restart must have in common with the run that it continues."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from kspy.input.job import Job
from kspy.input.settings import SECTIONS
from kspy.output.results import plain
from kspy.scf.records import Plan
from kspy.system.species import Species

#: These say when to stop, how to get there or what to write, and change no converged number.
_FREE = {
    "md.steps",
    "relax.fmax",
    "relax.max_steps",
    "scf.max_iterations",
    "scf.mixing",
    "scf.history",
    "properties",
    "format_version",
}
#: These are compared by what they lead to, so that files may move but not change.
_RESOLVED = {"structure", "frame", "atoms", "cell", "fixed", "masses", "basis", "pseudo"}


def _numbers(species: Species) -> dict[str, list[float]]:
    pseudo = species.pseudo
    basis = [[shell.l, *shell.exponents, *shell.coefficients] for shell in species.shells]
    potential = [[*pseudo.electrons, pseudo.local_radius, *pseudo.local_coefficients]]
    potential += [[each.l, each.radius, *np.ravel(each.coupling)] for each in pseudo.channels]
    return {
        f"the basis of {species.symbol}": np.concatenate(basis).tolist(),
        f"the pseudopotential of {species.symbol}": np.concatenate(potential).tolist(),
    }


def identify(job: Job, plan: Plan) -> dict[str, Any]:
    """A flat map from names that the user knows to values."""
    task, atoms = job.settings.task, job.atoms
    identity = {}
    for key, value in job.record().items():
        if key in {"scf", task}:
            identity.update({f"{key}.{name}": item for name, item in value.items()})
        elif key not in {*SECTIONS, *_RESOLVED}:
            identity[key] = value
    identity = {key: value for key, value in identity.items() if key not in _FREE}
    identity["the number of atoms"] = len(atoms)
    identity["the atoms' elements"] = atoms.numbers
    identity["the atoms' starting positions"] = atoms.positions
    identity["the cell"] = atoms.cell.array
    if not (job.model.cutoff or job.model.mesh):  # another version may choose another
        identity["the default cutoff in Ry"] = 2 * plan.cutoff
    if task != "energy":
        # The part of a push, in no special direction, that the constraints take up.
        held, push = atoms.copy(), np.tile(np.sqrt([2, 3, 5]), (len(atoms), 1))
        held.set_momenta(push)
        identity["the fixed atoms"] = push - held.get_momenta()
    if task == "md":
        identity["the atoms' masses"] = atoms.get_masses()
        identity["the atoms' starting momenta"] = atoms.get_momenta()
    for species in job.model.species.values():
        identity.update(_numbers(species))
    return json.loads(json.dumps(plain(identity)))


def _same(name: str, old: Any, new: Any) -> bool:
    if old == new:
        return True
    if not (name.startswith("the ") and np.shape(old) == np.shape(new)):
        return False
    # Another machine rounds differently, above all when it solves for confined orbitals.
    relative = 1e-5 if name.startswith("the basis") else 0
    return np.allclose(old, new, rtol=relative, atol=1e-8)


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Each in words. A name that only one side has follows from another difference, or is new."""
    found = []
    for name in old:
        if name in new and not _same(name, old[name], new[name]):
            was, now = json.dumps(old[name]), json.dumps(new[name])
            brief = len(was + now) < 100 and not (name.startswith("the ") and was[0] == "[")
            found.append(f"{name} was {was} and is now {now}" if brief else f"{name} changed")
    return found
