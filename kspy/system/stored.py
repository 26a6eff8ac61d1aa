"""Species as JSON, with every number in full. Runs store this, so it is part of their format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kspy.system.radial_function import RadialFunction
from kspy.system.species import (
    LocalTerm,
    ProjectorChannel,
    Pseudopotential,
    Shell,
    Species,
    TabulatedChannel,
)


def shells_to_json(shells: Sequence[Shell]) -> list[dict[str, Any]]:
    return [{"l": s.l, "exponents": s.exponents, "coefficients": s.coefficients} for s in shells]


def shells_from_json(stored: Sequence[Mapping[str, Any]]) -> tuple[Shell, ...]:
    return tuple(Shell(s["l"], tuple(s["exponents"]), tuple(s["coefficients"])) for s in stored)


def _channel_to_json(channel: ProjectorChannel | TabulatedChannel) -> dict[str, Any]:
    common = {"l": channel.l, "coupling": channel.coupling}
    if isinstance(channel, ProjectorChannel):
        return common | {"radius": channel.radius}
    return common | {"projectors": [own.values.tolist() for own in channel.projectors]}


def _channel_from_json(stored: Mapping[str, Any]) -> ProjectorChannel | TabulatedChannel:
    coupling = tuple(map(tuple, stored["coupling"]))
    if "radius" in stored:
        return ProjectorChannel(stored["l"], stored["radius"], coupling)
    projectors = tuple(map(RadialFunction.of, np.array(stored["projectors"])))
    return TabulatedChannel(stored["l"], projectors, coupling)


def pseudo_to_json(pseudo: Pseudopotential) -> dict[str, Any]:
    return {
        "name": pseudo.name,
        "functional": pseudo.functional,
        "checksum": pseudo.checksum,
        "electrons": pseudo.electrons,
        "local_radius": pseudo.local_radius,
        "local_coefficients": pseudo.local_coefficients,
        "further_local_terms": pseudo.further_local_terms,
        "channels": list(map(_channel_to_json, pseudo.channels)),
        "core": pseudo.core and pseudo.core.values.tolist(),
    }


def pseudo_from_json(stored: Mapping[str, Any]) -> Pseudopotential:
    return Pseudopotential(
        stored["name"],
        tuple(stored["electrons"]),
        stored["local_radius"],
        tuple(stored["local_coefficients"]),
        tuple(map(_channel_from_json, stored["channels"])),
        tuple(LocalTerm(a, tuple(c)) for a, c in stored["further_local_terms"]),
        stored["core"] and RadialFunction.of(stored["core"]),
        stored["functional"],
        stored["checksum"],
    )


def species_to_json(species: Species) -> dict[str, Any]:
    basis = {"name": species.basis_name, "checksum": species.basis_checksum}
    return {
        "basis": basis | {"shells": shells_to_json(species.shells)},
        "pseudo": pseudo_to_json(species.pseudo),
    }


def species_from_json(symbol: str, stored: Mapping[str, Any]) -> Species:
    basis, pseudo = stored["basis"], pseudo_from_json(stored["pseudo"])
    shells = shells_from_json(basis["shells"])
    return Species(symbol, basis["name"], shells, pseudo, basis["checksum"])
