"""The commented input that `kspy init` writes."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase import Atoms

from kspy.errors import InputError
from kspy.input.settings import SECTIONS, Section, Settings
from kspy.input.structures import read_structure
from kspy.input.structures.checks import check_atoms, settle_boundaries
from kspy.input.structures.reading import Reading
from kspy.oncv.choices import table
from kspy.oncv.making import ONCV

#: For the keys whose default is no value: what one might give.
_EXAMPLES: dict[str, Any] = {
    "frame": 1,
    "cell": [12, 12, 12],
    "orbital_radius": "6 bohr",
    "pseudo": "ONCV",
    "cutoff": "400 Ry",
    "mesh": [96, 96, 96],
    "charge": 0,
    "multiplicity": 1,
    "pressure": "1 bar",
    "bulk_modulus": "100 GPa",
    "tolerance": "1e-6",
    "mixing": 0.3,
    "history": 8,
    "velocity_unit": "Ang/fs",
    "path": "GX",
}


def starter_input(structure: Path, written_as: str | None = None) -> str:
    """An input with every key, the optional ones commented out. `written_as` is the path in it."""
    reading = Reading()
    try:
        atoms = read_structure(structure, reading)
        check_atoms(atoms)
        settle_boundaries(atoms, reading.notes)
    except ValueError as error:
        raise InputError(f"{structure}: {error}") from None
    name = written_as or str(structure)
    plain = re.fullmatch(r"[\w./][-\w./@+]*", name) and name.lower() != "null"
    kind = "periodic" if atoms.pbc.any() else "an isolated molecule"
    lines = _comment(f"{atoms.get_chemical_formula()}, {kind}.")
    lines += [line for note in reading.notes for line in _comment(f"About the file: {note}")]
    lines += ["## To use a key, remove the single # before it. `kspy check` tests this file."]
    lines += [f"structure: {name if plain else json.dumps(name, ensure_ascii=False)}"]
    unused = {"format_version", "structure", "format", "atoms"}
    unused |= {"cell"} if atoms.pbc.any() else {"repeat", "mesh", "kpoints", "bands", "pressure"}
    unused |= set() if reading.frame else {"frame"}
    lines += _keys(Settings, _needs(atoms), unused, "")
    return "\n".join(lines) + "\n"


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, 100, initial_indent=f"{indent}## ", subsequent_indent=f"{indent}## ")


def _keys(
    section: type[Section], needs: dict[str, tuple[Any, str]], unused: set[str], indent: str
) -> Iterator[str]:
    for key, field in section.model_fields.items():
        if key in unused:
            continue
        yield from [] if indent else [""]
        yield from _comment(field.description or "", indent)
        if not indent and key in SECTIONS:
            yield f"{key}:"
            yield from _keys(SECTIONS[key], {}, set(), "  ")
        elif key in needs:
            yield from _comment(needs[key][1])
            yield f"{key}: {as_yaml(needs[key][0])}"
        else:
            value = _EXAMPLES[key] if field.default is None else field.default
            yield f"{indent}# {key}: {as_yaml(value)}"


def as_yaml(value: Any) -> str:
    """The value as one line of YAML. Its texts must need no quotes."""
    return json.dumps(value).replace('"', "")


def _needs(atoms: Atoms) -> dict[str, tuple[Any, str]]:
    """The keys that these atoms call for, each with its value and the reason."""
    lacking = dict.fromkeys(
        (symbol for symbol in atoms.symbols if symbol not in table()), "GTH-PBE"
    )
    if not lacking:
        return {}
    return {
        "pseudo": ({"default": ONCV, **lacking}, f"{ONCV} lacks {', '.join(lacking)}."),
        "basis": ("DZP", "It fits any pseudopotential."),
    }
