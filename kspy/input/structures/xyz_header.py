"""The comment line of an extended XYZ file."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from kspy.input import units
from kspy.input.structures.reading import Reading
from kspy.input.structures.xyz_comment import named_cell, named_unit
from kspy.input.words import quoted

_PAIR = re.compile(
    r"""(?<!\w)(\w+)"?\s*=\s*("(?:[^"\\]|\\.)*"|'[^']*'|\{[^{}]*\}|\[\s*\[[^=]*?\]\s*\]|\[[^][]*\]|\S*)"""
)
_PROPERTY = re.compile(r"([^:]+):[SRIL]:([0-9]{1,4})(?::|$)", re.IGNORECASE)
_OCCUPANCY = re.compile(r":\s*([0-9.]+)")
_LONGEST = 2**20
_UNIT_KEYS = ("length_unit", "length_units", "unit", "units")


class Header(NamedTuple):
    #: In the unit of the positions.
    cell: np.ndarray | None
    pbc: np.ndarray
    #: The columns of each property, by its name in lower case.
    columns: dict[str, range]
    #: Whether the file named its columns, by Properties.
    declared: bool
    #: The line itself, and its values by their keys in lower case.
    comment: str
    pairs: dict[str, str]
    #: The unit of the positions and the cell, in Angstrom.
    length_unit: float


def logical(word: str) -> bool:
    """A flag in any of Fortran's and extended XYZ's spellings."""
    bare = word.strip(".").lower()
    if bare not in ("t", "true", "1", "f", "false", "0"):
        raise ValueError(f"{quoted(word)} stands where a flag belongs; write T or F.")
    return bare[0] in "t1"


def _words(value: str) -> list[str]:
    return re.findall(r"""[^][\s,"'{}]+""", value)


def parse_header(comment: str, count: int, reading: Reading) -> Header:
    """The header of a frame with `count` atoms."""
    if len(comment) > _LONGEST:
        raise ValueError(f"the comment is over the limit of {_LONGEST:,} characters; shorten it.")
    pairs: dict[str, str] = {}
    for key, value in _PAIR.findall(comment.replace("\u201c", '"').replace("\u201d", '"')):
        if pairs.setdefault(key.lower(), value) != value and key.lower() in ("lattice", "pbc"):
            raise ValueError(f"{key} is given twice; keep one.")
    cell = _lattice(pairs["lattice"]) if "lattice" in pairs else None
    declared = "properties" in pairs and pairs["properties"].count(":") > 1
    unit = _length_unit(comment, pairs, declared, reading)
    if not ("lattice" in pairs or reading.cell_given or _is_molecule(pairs)):
        named = named_cell(comment, unit, count, reading)
        cell = None if named is None else named / unit
    pbc = [logical(word) for word in _words(pairs.get("pbc", "F" if cell is None else "T"))]
    if len(pbc) not in (1, 3):
        raise ValueError('pbc needs three flags; write it like pbc="T T T".')
    occupancies = _OCCUPANCY.findall(
        pairs.get("occupancy", "")
    )  # where ASE has converted a CIF file
    if any(abs(units.number(occupancy) - 1) > 1e-3 for occupancy in occupancies):
        raise ValueError("it lists partial occupancies; choose one arrangement of whole atoms.")
    columns = _columns(pairs["properties"].strip("\"'") if declared else "species:S:1:pos:R:3")
    return Header(cell, np.resize(pbc, 3), columns, declared, comment, pairs, unit)


def _is_molecule(pairs: dict[str, str]) -> bool:
    return "pbc" in pairs and not any(map(logical, _words(pairs["pbc"])))


def _length_unit(comment: str, pairs: dict[str, str], declared: bool, reading: Reading) -> float:
    """The length unit in Angstrom: of `units=bohr`, i-PI's `positions{...}`, free words, or 1.

    Where the columns are `declared`, the values of other keys are no such words.
    """
    named = [pairs[key].strip("\"'") for key in _UNIT_KEYS if key in pairs]
    named += re.findall(r"\b(?:positions|x_centroid)\{(\w+)\}", comment)
    sizes = {word: units.LENGTH.size(re.sub("atomic.*", "bohr", word)) for word in named}
    words = _PAIR.sub("", comment) if declared else comment
    if not any(sizes.values()) and (word := named_unit(words, reading)):
        sizes[word] = units.LENGTH.size(word)
    for word, size in sizes.items():
        if size:
            if size != 1:
                reading.notes.append(f"reading its lengths in {word}, as its comment says.")
            return size
    return 1.0


def _lattice(value: str) -> np.ndarray | None:
    if len(words := _words(value)) != 9:
        raise ValueError(
            f"Lattice has {len(words)} numbers; give the nine of three vectors between double "
            "quotes, with no decimal comma."
        )
    cell = np.reshape([units.number(word) for word in words], (3, 3))
    return cell if cell.any() else None


def _columns(properties: str) -> dict[str, range]:
    """The columns of each property, from the value of Properties."""
    columns: dict[str, range] = {}
    at = first = 0
    while match := _PROPERTY.match(properties, at):
        name = {"positions": "pos", "numbers": "z"}.get(match[1].lower(), match[1].lower())
        columns.setdefault(name, range(first, first := first + int(match[2])))
        at = match.end()
    if at < len(properties) or "pos" not in columns or not columns.keys() & {"species", "z"}:
        raise ValueError("Properties is not understood; write it like species:S:1:pos:R:3.")
    return columns
