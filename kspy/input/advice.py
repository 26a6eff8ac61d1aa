"""Notes on what an input holds that will have no effect, or another than it seems."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from ase import Atoms

from kspy.input.charge_and_spin import starting_moments
from kspy.input.ghosts import ghosts_of
from kspy.input.settings import Settings
from kspy.input.structures.constraints import describe_constraints
from kspy.scf.model import Model
from kspy.scf.spin import magnetic_elements
from kspy.system.library import MADE_BASES, gth_family

log = logging.getLogger(__name__)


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
    if given and task == "relax" and not settings.relax.cell:
        yield "`relax.max_stress` has no effect without `relax.cell`."
    if settings.pressure is not None and task == "energy":
        yield "`pressure` changes nothing but the enthalpy, since `task` is energy."
    if settings.is_shadow:
        yield "This is shadow dynamics: after the first two steps, the forces are not converged."
    made = any(species.basis_name in MADE_BASES for species in model.species.values())
    if settings.orbital_radius is not None and not made:
        yield "`orbital_radius` has no effect, since no basis is SZ, DZ, DZP or TZDP."
    for symbol in settings.masses:
        if symbol.isalpha() and symbol not in model.species:
            yield f"The mass of {symbol} has no effect, since there is no such atom."
    if (count := ghosts_of(atoms).sum()) and task != "energy":
        yield f"The ghosts ({count}) are held still, since their forces come from the basis alone."
    if atoms.constraints and task != "energy":
        yield describe_constraints(atoms)
    if settings.multiplicity == "free" and not model.moments:
        yield "No `moments` are given, so the atoms start with parallel spins, by Hund's rule."
    elif model.moments and not settings.moments:
        yield "The structure's magnetic moments are the starting moments."
    if settings.smearing != defaults.smearing and not model.kT:
        yield "`smearing` has no effect, since `electronic_temperature` is 0 K."


def warn_of_doubts(settings: Settings, atoms: Atoms, model: Model) -> None:
    """Warn of what an input may mean, but what would seldom give the right answer."""
    fitted = gth_family(settings.xc)
    if str(settings.pseudo).upper() in {"GTH-PADE", "GTH-PBE", "GTH-BLYP"} - {fitted}:
        log.warning(
            "%s was fitted with another functional; %s has %s.",
            settings.pseudo,
            settings.xc,
            fitted,
        )
    if model.free_spin and model.moments and not any(model.moments):
        log.warning("All starting `moments` are zero, so the SCF may not find a magnetic state.")
    undecided = model.adaptive_basis and model.spins == 1 and settings.multiplicity is None
    if undecided and (magnetic_elements(model) or starting_moments(atoms).any()):
        log.warning(
            "The system may be magnetic, but adaptive_basis cannot find its spin, so it runs "
            "without. Give `multiplicity`, and for an antiferromagnet `moments` too."
        )
