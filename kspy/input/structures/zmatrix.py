"""From a Z-matrix to Cartesian positions, by ASE."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kspy.input import units
from kspy.input.structures.reading import Row
from kspy.input.words import quoted


def zmatrix_positions(
    rows: Sequence[Row], variables: Mapping[str, float], radians: bool = False
) -> np.ndarray:
    """Cartesian positions from rows `label atom length atom angle atom dihedral`.

    `variables` go by lower-case names.
    """
    from ase.io.zmatrix import parse_zmatrix  # slow to import

    numbers: dict[str, int] = {}
    lines = []
    for index, row in enumerate(rows):
        width = 1 + 2 * min(index, 3)
        if len(row.words) < width or row.words[width:] not in ([], ["0"]):
            raise row.error(f"this line of a Z-matrix needs {width} entries; is it truncated?")
        line = "H"
        for at in range(1, width, 2):
            atom = row.integer(at) if row.words[at].isdecimal() else numbers.get(row.words[at], 0)
            if not 0 < atom <= index:
                raise row.error(f"{quoted(row.words[at])} is none of the atoms above this one.")
            value = _value(row, at + 1, variables)
            line += f" {atom} {math.degrees(value) if radians and at > 1 else value!r}"
        numbers[row.words[0]] = index + 1
        lines.append(line)
    try:
        with np.errstate(all="ignore"):
            return np.array(parse_zmatrix(lines).positions)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"its Z-matrix cannot be read ({str(error)[:100]!r}).") from None


def _value(row: Row, at: int, variables: Mapping[str, float]) -> float:
    word = row.words[at]
    if units.NUMBER.match(word):
        return row.numbers(at, 1)[0]
    if (name := word.lstrip("+-").lower()) not in variables:
        raise row.error(f"the variable {quoted(name)} has no value; is the file truncated?")
    return -variables[name] if word.startswith("-") else variables[name]
