"""Notes on what an input holds that will have no effect, or another than it seems."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Real

import numpy as np
from ase import Atoms

from kspy.input.ghosts import ghosts_of
from kspy.input.settings import Settings
from kspy.scf.model import Model
from kspy.system.library import MADE_BASES, default_pseudo


def advice(settings: Settings, atoms: Atoms, model: Model) -> Iterator[str]:
    defaults, task = Settings(), settings.task
    for key, tasks in (("md", ["md"]), ("relax", ["relax"]), ("fixed", ["relax", "md"])):
        if task not in tasks and getattr(settings, key) != getattr(defaults, key):
            yield f"`{key}` has no effect, since `task` is {task}."
    if settings.bands != defaults.bands and "bands" not in settings.properties:
        yield "`bands` has no effect, since `properties` lacks it."
    timed = settings.md.thermostat_time != defaults.md.thermostat_time
    if timed and task == "md" and settings.md.ensemble == "nve":
        yield "`md.thermostat_time` has no effect, since `md.ensemble` is nve."
    for key in ("barostat_time", "bulk_modulus"):
        given = getattr(settings.md, key) != getattr(defaults.md, key)
        if given and task == "md" and not settings.is_npt:
            yield f"`md.{key}` has no effect, since `md.ensemble` is {settings.md.ensemble}."
    given = settings.relax.max_stress != defaults.relax.max_stress
    if given and task == "relax" and settings.pressure is None:
        yield "`relax.max_stress` has no effect without `pressure`, which may be 0."
    if settings.pressure is not None and task == "energy":
        yield "`pressure` changes nothing but the enthalpy, since `task` is energy."
    if settings.is_shadow:
        yield "This is shadow dynamics: after the first two steps, the forces are not converged."
    made = any(species.basis_name in MADE_BASES for species in model.species.values())
    if settings.orbital_radius is not None and not made:
        yield "`orbital_radius` has no effect, since no basis is SZ, DZ, DZP or TZDP."
    fitted = default_pseudo(settings.xc)
    if str(settings.pseudo).upper() in {"GTH-PADE", "GTH-PBE", "GTH-BLYP"} - {fitted}:
        yield f"{settings.pseudo} was fitted with another functional; {settings.xc} has {fitted}."
    for symbol in settings.masses:
        if symbol.isalpha() and symbol not in model.species:
            yield f"The mass of {symbol} has no effect, since there is no such atom."
    if (count := ghosts_of(atoms).sum()) and task != "energy":
        yield f"The ghosts ({count}) are held still, since their forces come from the basis alone."
    if atoms.constraints and task != "energy":
        held = {index for each in atoms.constraints for index in getattr(each, "index", ())}
        formula = atoms.symbols[sorted(held)].get_chemical_formula()
        yield f"Constraints hold {len(held)} of {len(atoms)} atoms ({formula})."
    if model.free_spin and not model.moments:
        yield "No `moments` are given, so the atoms start with parallel spins, by Hund's rule."
    elif model.free_spin and not any(model.moments):
        yield "All starting `moments` are zero, so the SCF may well not find a magnetic state."
    elif model.moments and not settings.moments:
        yield "The structure's magnetic moments are the starting moments."
    if settings.smearing != defaults.smearing and not model.kT:
        yield "`smearing` has no effect, since `electronic_temperature` is 0 K."
    yield from _stated_elsewhere(settings, atoms)


def _stated_elsewhere(settings: Settings, atoms: Atoms) -> Iterator[str]:
    """Other programs take the charge and the spin from the structure; kspy does not."""
    moments = atoms.get_initial_magnetic_moments()
    stated = {
        "charge": atoms.info.get("charge", round(atoms.get_initial_charges().sum())),
        "multiplicity": atoms.info.get("multiplicity", 1 + round(abs(np.nansum(moments)))),
    }
    for key, default in (("charge", 0), ("multiplicity", 1)):
        value = stated[key]
        if isinstance(value, Real) and value != default and getattr(settings, key) == default:
            yield (
                f"The structure suggests a {key} of {float(value):g}, but only the key "
                f"`{key}` counts, and it is {default}."
            )
    if moments.any() and stated["multiplicity"] == 1 and not settings.is_polarised:
        yield "The structure's magnetic moments are ignored; `multiplicity: free` would use them."
