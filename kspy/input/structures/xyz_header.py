"""The comment line of an extended XYZ file."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from kspy.input import units
from kspy.input.words import quoted

_PAIR = re.compile(
    r"""(?<!\w)(\w+)"?\s*=\s*("(?:[^"\\]|\\.)*"|'[^']*'|\{[^{}]*\}|\[\s*\[[^=]*?\]\s*\]|\[[^][]*\]|\S*)"""
)
_PROPERTY = re.compile(r"([^:]+):[SRIL]:([0-9]{1,4})(?::|$)", re.IGNORECASE)
_SHARE = re.compile(r":\s*([0-9.]+)")
_LONGEST = 2**20


class Header(NamedTuple):
    cell: np.ndarray | None
    pbc: np.ndarray
    #: By name in lower case, and whether the file named them.
    columns: dict[str, range]
    declared: bool
    #: What it says of the charge and multiplicity.
    state: dict[str, float]


def logical(word: str) -> bool:
    """Fortran's and extended XYZ's spellings."""
    bare = word.strip(".").lower()
    if bare not in ("t", "true", "1", "f", "false", "0"):
        raise ValueError(f"{quoted(word)} stands where a flag belongs; write T or F.")
    return bare[0] in "t1"


def _words(value: str) -> list[str]:
    return re.findall(r"""[^][\s,"'{}]+""", value)


def parse_header(comment: str, notes: list[str]) -> Header:
    if len(comment) > _LONGEST:
        raise ValueError(f"the comment is over the limit of {_LONGEST:,} characters; shorten it.")
    pairs: dict[str, str] = {}
    for key, value in _PAIR.findall(comment.replace("\u201c", '"').replace("\u201d", '"')):
        if pairs.setdefault(key.lower(), value) != value and key.lower() in ("lattice", "pbc"):
            raise ValueError(f"{key} is given twice; keep one.")
    cell = _lattice(pairs["lattice"]) if "lattice" in pairs else None
    pbc = [logical(word) for word in _words(pairs.get("pbc", "F" if cell is None else "T"))]
    if len(pbc) not in (1, 3):
        raise ValueError('pbc needs three flags; write it like pbc="T T T".')
    if cell is None and re.search(r"\b(cell|lattice|box|abc)\b", comment, re.IGNORECASE):
        notes.append('its comment speaks of a cell, but only Lattice="..." is read as one.')
    if re.search(r"\bbohrs?\b", comment, re.IGNORECASE):
        notes.append("its comment speaks of bohr, but lengths in XYZ are read as Angstrom.")
    shares = _SHARE.findall(pairs.get("occupancy", ""))  # where ASE has converted a CIF file
    if any(abs(units.number(share) - 1) > 1e-3 for share in shares):
        raise ValueError("it lists partial occupancies; choose one arrangement of whole atoms.")
    state = {
        key: units.number(pairs[key])
        for key in ("charge", "multiplicity")
        if units.NUMBER.fullmatch(pairs.get(key, ""))
    }
    declared = "properties" in pairs and pairs["properties"].count(":") > 1
    columns = _columns(pairs["properties"].strip("\"'") if declared else "species:S:1:pos:R:3")
    return Header(cell, np.resize(pbc, 3), columns, declared, state)


def _lattice(value: str) -> np.ndarray | None:
    if len(words := _words(value)) != 9:
        raise ValueError(
            f"Lattice has {len(words)} numbers; give the nine of three vectors between double "
            "quotes, with no decimal comma."
        )
    cell = np.reshape([units.number(word) for word in words], (3, 3))
    return cell if cell.any() else None


def _columns(properties: str) -> dict[str, range]:
    columns: dict[str, range] = {}
    at = first = 0
    while match := _PROPERTY.match(properties, at):
        name = {"positions": "pos", "numbers": "z"}.get(match[1].lower(), match[1].lower())
        columns.setdefault(name, range(first, first := first + int(match[2])))
        at = match.end()
    if at < len(properties) or "pos" not in columns or not columns.keys() & {"species", "z"}:
        raise ValueError("Properties is not understood; write it like species:S:1:pos:R:3.")
    return columns
