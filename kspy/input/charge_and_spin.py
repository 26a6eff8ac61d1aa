"""The charge and the spin that a structure states, for an input that leaves them open."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.atoms import collinear_moments
from kspy.input.ghosts import ghosts_of
from kspy.input.settings import Settings

#: Charges that add up to this near a whole number state it; partial charges are rounded.
_WHOLE = 0.02


def starting_moments(atoms: Atoms) -> np.ndarray:
    return np.where(ghosts_of(atoms), 0.0, collinear_moments(atoms))


def _stated(atoms: Atoms, key: str) -> int | None:
    try:
        return units.integer(atoms.info[key]) if key in atoms.info else None
    except ValueError as error:
        raise ValueError(f"in the structure's {key}, {error} Or give the key `{key}`.") from None


def _charge(atoms: Atoms, copies: int) -> int:
    if (stated := _stated(atoms, "charge")) is not None:
        return copies * stated
    total = float(atoms.get_initial_charges()[~ghosts_of(atoms)].sum())
    return round(total) if math.isfinite(total) and abs(total - round(total)) < _WHOLE else 0


def _multiplicity(settings: Settings, atoms: Atoms, copies: int) -> tuple[int | str, str] | None:
    """The multiplicity that follows from the structure, and the reason."""
    moments, is_free = starting_moments(atoms), str(atoms.info.get("multiplicity")) == "free"
    stated = None if is_free else _stated(atoms, "multiplicity")
    if stated is not None and stated < 1:
        raise ValueError(f"the structure's multiplicity is {stated}; give 2S + 1, which is from 1.")
    # It is that of the file's own electrons, so another charge or ghosts of the input's void it.
    applies = not settings.ghosts and settings.charge in (None, _charge(atoms, copies))
    if stated and applies and not (stated == 1 and moments.any()):
        return 1 + copies * (stated - 1), "the structure states it"
    if not (is_free or moments.any()):
        return None
    if settings.adaptive_basis is None:
        return (
            "free",
            "the structure has magnetic moments" if moments.any() else "the structure states it",
        )
    unpaired = round(abs(moments.sum()))
    return (1 + unpaired, "it is the sum of the structure's moments") if unpaired else None


def stated_charge_and_spin(
    settings: Settings, atoms: Atoms
) -> tuple[dict[str, Any], dict[str, str]]:
    """Values for `charge` and `multiplicity`, where they are open, and why. Raises ValueError.

    The atoms are those after `repeat`, and their `info` is that of one copy.
    """
    values, reasons, copies = dict[str, Any](), dict[str, str](), math.prod(settings.repeat)
    if settings.charge is None:
        values["charge"] = _charge(atoms, copies)
        if values["charge"]:
            reasons["charge"] = "the structure states it"
    if settings.multiplicity is None and settings.moments:
        values["multiplicity"] = "free"
    elif settings.multiplicity is None and (found := _multiplicity(settings, atoms, copies)):
        values["multiplicity"], reasons["spin"] = found
    return values, reasons
