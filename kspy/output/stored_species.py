"""The basis functions and potentials that a run has stored, and the runs that stored none."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kspy.input.values import OTHERS
from kspy.output import identity_keys
from kspy.system.library import MADE_BASES
from kspy.system.species import Species
from kspy.system.stored import species_from_json
from kspy.system.structure import element_of


def as_stored(species: Mapping[str, Species], identity: Mapping[str, Any]) -> dict[str, Species]:
    """The species with the run's own numbers, wherever the input still asks for the same thing.

    Another release, or another machine, may make a basis or a potential differently.
    """
    result = dict(species)
    for label, stored in identity.get(identity_keys.SPECIES, {}).items():
        if own := result.get(label):
            old = species_from_json(label, stored)
            if own.basis_checksum and own.basis_checksum == old.basis_checksum:
                own = replace(own, shells=old.shells)
            if own.pseudo.checksum and own.pseudo.checksum == old.pseudo.checksum:
                own = replace(own, pseudo=replace(old.pseudo, name=own.pseudo.name))
            result[label] = own
    return result


def remade_bases(old: Mapping[str, Any], new: Mapping[str, Any], basis: Any) -> dict[str, str]:
    """The names of the bases that release 0.1.0 made on demand for a run, by another recipe.

    `old` and `new` are identities, and `basis` is that key's value in the run, if it is known.
    """
    if identity_keys.SPECIES in old:
        return {}
    remade = {}
    for label, species in new[identity_keys.SPECIES].items():
        name = species["basis"]["name"]
        was = basis.get(element_of(label), basis.get(OTHERS)) if isinstance(basis, dict) else basis
        if name in MADE_BASES and str(was or name).strip().upper() == name:
            remade[label] = name
    return remade


def without_bases(identity: Mapping[str, Any], labels: Mapping[str, str]) -> dict[str, Any]:
    """An identity without these bases, nor the mesh, since a molecule's box follows from them."""
    dropped = {identity_keys.BASES[label] for label in labels}
    dropped |= {identity_keys.MESH} if labels else set()
    return {key: value for key, value in identity.items() if key not in dropped}
