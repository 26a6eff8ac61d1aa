"""Turbomole's coord files, with the extensions of xtb: units, periodic cells and charge."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.units import Bohr

from kspy.input.structures.constraints import constraints
from kspy.input.structures.labels import ghost_error, labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    cell_from_parameters,
    check_count,
    filled_rows,
    truncated,
)
from kspy.input.words import quoted

#: The rows of each data group by its name, with its heading first.
Groups = dict[str, list[Row]]


def _unit(heading: Row) -> float:
    """The length unit that a data group's heading names, in Angstrom."""
    word = "".join(heading.words[1:2]).lower()
    if word.startswith("file="):
        raise heading.error(f"its data are in {quoted(heading.words[1][5:])}; name that file.")
    return 1.0 if word.startswith("ang") else Bohr


def _cell(groups: Groups) -> np.ndarray | None:
    dimensions = groups["$periodic"][0].integer(1) if "$periodic" in groups else 0
    if dimensions == 0:
        return None
    heading, *rows = groups.get("$lattice") or groups.get("$cell") or groups["$periodic"]
    lattice = "$lattice" in groups
    if dimensions != 3 or len(rows) != (3 if lattice else 1):
        raise heading.error(
            "a periodic structure needs `$periodic 3` and a whole $lattice or $cell, with vacuum "
            "around a sheet or a wire."
        )
    if lattice:
        return np.array([row.numbers() for row in rows]) * _unit(heading)
    return cell_from_parameters(rows[0].numbers(0, 6)) * _unit(heading)


def read_turbomole(text: str, reading: Reading) -> Atoms:
    reading.select_frame(1)
    groups: Groups = {}
    group: list[Row] = []
    for row in filled_rows(text, "#"):
        if row.words[0].startswith("$"):
            group = groups.setdefault(row.words[0].lower(), [])
        group.append(row)
    if "$coord" not in groups or group is groups["$coord"]:
        raise truncated("it lacks $coord, or the $end after it")
    if "$end" not in groups and not text.endswith("\n"):
        raise truncated("it has no $end")
    if "$end" not in groups:
        reading.warnings.append("it has no $end, so it may be truncated.")
    for row in groups.get("$atoms", []):
        if any(word.lower().startswith("charge") for word in row.words):
            raise row.error(ghost_error("a nuclear charge in $atoms"))
    (heading, *rows), cell = groups["$coord"], _cell(groups)
    unit = _unit(heading)
    check_count(len(rows))
    given = np.array([row.numbers() for row in rows]).reshape(-1, 3)
    if not "".join(heading.words[1:2]).lower().startswith("frac"):
        positions = given * unit
    elif cell is None:
        raise heading.error("its coordinates are fractional, but it has no $periodic cell.")
    else:
        positions = given @ cell
    atoms = labelled_atoms(
        ["".join(row.words[3:4]) for row in rows], positions, cell, reading.notes
    )
    flags = ["".join(row.words[4:5]).lower().replace("f", "xyz") for row in rows]
    fixed = np.array([[axis in flag for axis in "xyz"] for flag in flags])
    atoms.set_constraint(constraints(fixed, np.eye(3)))
    reading.warn_of_constraints(name for name in ("$fix", "$constrain") if name in groups)
    if any(
        "f" in row.words[:2] for row in groups.get("$intdef", []) + groups.get("$redundant", [])
    ):
        reading.warn_of_constraints(["fixed internal coordinates"])
    for row in groups.get("$eht", [])[:1]:
        stated = Row(row.line, " ".join(row.words).replace("=", " ").lower().split())
        for word, key, offset in (("charge", "charge", 0), ("unpaired", "multiplicity", 1)):
            if word in stated.words:
                atoms.info[key] = stated.integer(stated.words.index(word) + 1) + offset
    for name, key, offset in (("$chrg", "charge", 0), ("$spin", "multiplicity", 1)):
        if name in groups:
            atoms.info[key] = groups[name][0].integer(1) + offset
    return atoms
