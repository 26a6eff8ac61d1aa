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
_OCCUPANCY = re.compile(r":\s*([0-9.]+)")
_LONGEST = 2**20
_UNIT_KEYS = ("length_unit", "length_units", "unit", "units")
#: Each key of the input, other programs' names for it, and what to add to their value.
_CHARGE_AND_SPIN_KEYS = (
    ("charge", "(?:total_|tot_|net_)?charge|chrg", 0),
    ("multiplicity", "(?:spin_)?multiplicity|mult", 0),
    ("multiplicity", "uhf|unpaired", 1),
)


class Header(NamedTuple):
    cell: np.ndarray | None
    pbc: np.ndarray
    #: The columns of each property, by its name in lower case.
    columns: dict[str, range]
    #: Whether the file named its columns, by Properties.
    declared: bool
    #: The charge and multiplicity, as far as the comment states them.
    charge_and_spin: dict[str, float]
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
    occupancies = _OCCUPANCY.findall(
        pairs.get("occupancy", "")
    )  # where ASE has converted a CIF file
    if any(abs(units.number(occupancy) - 1) > 1e-3 for occupancy in occupancies):
        raise ValueError("it lists partial occupancies; choose one arrangement of whole atoms.")
    declared = "properties" in pairs and pairs["properties"].count(":") > 1
    columns = _columns(pairs["properties"].strip("\"'") if declared else "species:S:1:pos:R:3")
    unit = _length_unit(comment, pairs, notes)
    return Header(cell, np.resize(pbc, 3), columns, declared, _charge_and_spin(comment), unit)


def _charge_and_spin(comment: str) -> dict[str, float]:
    """The charge and multiplicity, as in `charge=1 mult=2`, `charge: 1`, or `1 2` alone."""
    if bare := re.fullmatch(r"\s*([-+]?[0-9])[ \t,]+([1-9])\s*", comment):
        return {"charge": int(bare[1]), "multiplicity": int(bare[2])}
    charge_and_spin: dict[str, float] = {}
    for key, names, offset in _CHARGE_AND_SPIN_KEYS:
        pattern = (
            rf"""(?<![\w.])(?:{names})"?\s{{0,9}}[=:\s][\s"']{{0,9}}({units.NUMBER.pattern})"""
        )
        if found := re.search(pattern + r"(?![\w.])", comment, re.IGNORECASE):
            charge_and_spin.setdefault(key, units.number(found[1]) + offset)
    return charge_and_spin


def _length_unit(comment: str, pairs: dict[str, str], notes: list[str]) -> float:
    """The length unit in Angstrom: 1, unless `units=bohr` or i-PI's `positions{...}` names one."""
    named = [pairs[key].strip("\"'") for key in _UNIT_KEYS if key in pairs]
    named += re.findall(r"\b(?:positions|x_centroid)\{(\w+)\}", comment)
    for word in named:
        if size := units.LENGTH.size(word.replace("atomic_unit", "bohr")):
            if size != 1:
                notes.append(f"reading its lengths in {word}, as its comment says.")
            return size
    if re.search(r"\b(bohrs?|nm|atomic units)\b", comment, re.IGNORECASE):
        notes.append(
            "its comment speaks of bohr or another unit, but lengths in XYZ are read as Angstrom "
            "unless it says `units=bohr`."
        )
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
