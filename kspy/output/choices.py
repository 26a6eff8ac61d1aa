"""What kspy chose for a run, in the form in which it is stored, so that a restart can keep it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from kspy.input.job import Job
from kspy.output import identity_keys
from kspy.output.legacy import earlier_choices, kept_its_mesh
from kspy.output.stored_species import as_stored
from kspy.scf.model import Model
from kspy.scf.sampling import Sampling
from kspy.system.kpoints import KMesh


def stored_choices(model: Model) -> dict[str, Any]:
    """The choices in a model as it is now, with their reasons, ready for JSON."""
    return {
        "kpoints": asdict(model.kpoints),
        "sampling": model.sampling and asdict(model.sampling),
        "multiplicity": model.multiplicity,
        "finds_spin": model.finds_spin,
        "dipole_correction": model.dipole_correction,
        "slab_normal": model.slab_normal,
        "unchecked": sorted(model.unchecked),
        "reasons": dict(model.reasons),
    }


def _frozen(value: Any) -> Any:
    """A value from JSON, with tuples for its lists."""
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def resumed(job: Job, identity: Mapping[str, Any]) -> Job:
    """The job with the choices of the stored run that it continues.

    They count only where both inputs left the choice to kspy. Any other difference remains, and is
    refused when the identities are compared.
    """
    stored = _frozen(identity.get(identity_keys.CHOICES) or earlier_choices(job))
    settings, was_open, kept = job.settings, identity[identity_keys.DEFAULTS], dict[str, Any]()
    chosen = job.model.sampling and (settings.kpoints.spacing or "kpoints" in was_open)
    if "kpoints" in stored and chosen:
        kept["kpoints"] = KMesh(**stored["kpoints"])
        kept["sampling"] = stored["sampling"] and Sampling(**stored["sampling"])
    if "multiplicity" in stored and settings.multiplicity is None and "multiplicity" in was_open:
        kept |= {key: stored[key] for key in ("multiplicity", "finds_spin")}
    if "slab_normal" in stored and settings.dipole_correction is True:
        kept["slab_normal"] = stored["slab_normal"]
    elif settings.dipole_correction == "auto" and "dipole_correction" in was_open:
        kept |= {key: stored[key] for key in ("dipole_correction", "slab_normal")}
    still_open = {"gap": kept.get("sampling"), "spin": kept.get("finds_spin")}
    kept["unchecked"] = frozenset(filter(still_open.get, stored.get("unchecked", ())))
    kept["species"] = as_stored(job.model.species, identity)
    model = replace(job.model, reasons=stored.get("reasons", {}), **kept)
    return replace(job, model=model, keeps_mesh=kept_its_mesh(identity))
