"""VASP's POSCAR and CONTCAR, with selective dynamics and velocities."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.structures.constraints import constraints
from kspy.input.structures.labels import fractional_nucleus_error, labelled_atoms
from kspy.input.structures.reading import Reading, Row, check_count, check_last_number, filled_rows
from kspy.input.structures.xyz_header import logical
from kspy.input.words import ELEMENTS, quoted


def _take(rows: Iterator[Row], count: int, what: str) -> list[Row]:
    taken = list(itertools.islice(rows, count))
    if len(taken) < count:
        found = f" after {len(taken)} of {count}" if count > 1 else " before its"
        raise ValueError(f"the file is truncated: it ends{found} {what}; copy it again.")
    return taken


def _is_number(word: str) -> bool:
    return bool(units.NUMBER.match(word)) or word.lower() == "nan"


def read_poscar(text: str, reading: Reading) -> Atoms:
    reading.select_frame(1)
    filled = filled_rows(text, "!#")
    # The title may be blank, or follow blank lines; the scale and the first vector are numbers.
    titled = bool(filled) and (filled[0].line == 1 or not _is_number(filled[0].words[0]))
    rows = iter(filled[titled:])
    cell, scale = _cell(*_take(rows, 4, "lines of the scale and the cell"))
    labels = _labels(rows, filled[0].words if titled else [], reading)
    (mode,) = _take(rows, 1, "positions")
    if selective := mode.words[0][0] in "Ss":
        (mode,) = _take(rows, 1, "positions")
    if mode.words[0][0] not in "DdCcKk":
        raise mode.error(f"expected Direct or Cartesian, but found {quoted(mode.words[0])}.")
    sites = _take(rows, len(labels), "positions")
    given = np.array([row.numbers() for row in sites])
    positions = given @ cell if mode.words[0][0] in "Dd" else given * scale
    check_last_number(text, sites)
    atoms = labelled_atoms(labels, positions, cell, reading.notes)
    rest = list(rows)
    if rest and _is_number(rest[0].words[0]) and rest[0].line == sites[-1].line + 1:
        raise rest[0].error(f"there are more positions than the {len(sites)} counted above.")
    if reading.dynamics and (velocities := _velocities(rest, len(atoms), text)) is not None:
        atoms.set_velocities(velocities * units.SPEED.sizes["Ang/fs"])
    if selective:
        atoms.set_constraint(constraints(~np.array([_flags(row) for row in sites]), cell))
    return atoms


def _cell(factors: Row, *vectors: Row) -> tuple[np.ndarray, np.ndarray]:
    """The scaled cell and its scale. A negative scale is the volume; three are for x, y and z."""
    three = len(factors.words) >= 3 and all(map(_is_number, factors.words[:3]))
    scale = np.array(factors.numbers(count=3 if three else 1))
    cell = np.array([row.numbers() for row in vectors])
    if three and scale.min() <= 0:
        raise factors.error("three scales must all be positive; correct them.")
    if scale[0] < 0:
        if (volume := abs(np.linalg.det(cell))) == 0:
            raise vectors[0].error("the cell is flat; give three independent vectors.")
        scale = np.cbrt(-scale / volume)
    return cell * scale, scale


def _labels(rows: Iterator[Row], title: list[str], reading: Reading) -> list[str]:
    """Each atom's label, from the elements and their counts, which may take several lines."""
    names: list[str] = []
    while not _is_number((row := _take(rows, 1, "counts of atoms")[0]).words[0]):
        names += [word.split("/")[0] for word in row.words]
    words = list(itertools.takewhile(_is_number, row.words))
    while len(words) < len(names) and len(words) % 20 == 0:
        words += _take(rows, 1, "counts of atoms")[0].words
    if not all(word.isdecimal() and len(word) < 19 for word in words):
        raise row.error("expected how many atoms there are of each element, as whole numbers.")
    if not names:
        formula = re.sub("[0-9]", "", "".join(title))
        names = re.findall("[A-Z][a-z]?", formula)
        if len(names) != len(words) or "".join(names) != formula or set(names) - ELEMENTS:
            raise row.error("the elements are not named; add a line of symbols above this one.")
        reading.notes.append(f"it has no line of elements. Using its title, {' '.join(names)}.")
    if len(names) != len(words):
        raise row.error(f"there are {len(names)} elements and {len(words)} counts; match them.")
    for name in names:
        if re.fullmatch("H_?(0[0-9]+|1(25|33|5|50|66|75))", name):  # H.75 and H1.25 with no point
            raise fractional_nucleus_error(f"the label {quoted(name)}")
    check_count(total := sum(map(int, words)))
    reading.select_frame(min(total, 1))
    return [name for name, word in zip(names, words, strict=True) for _ in range(int(word))]


def _flags(row: Row) -> list[bool]:
    """Whether an atom may move along each cell vector."""
    if len(row.words) < 6:
        raise row.error("selective dynamics needs three flags, T or F; the line is truncated.")
    try:
        return [logical(word) for word in row.words[3:6]]
    except ValueError as error:
        raise row.error(error) from None


def _velocities(rows: list[Row], count: int, text: str) -> np.ndarray | None:
    """The atoms' velocities in Angstrom per femtosecond, which follow any of the lattice."""
    if rows and rows[0].words[0][0] in "Ll":
        rows = rows[8:]
    mode = rows.pop(0) if rows and not _is_number(rows[0].words[0]) else None
    if not rows or len(rows[0].words) == 1:  # the predictor-corrector's block
        return None
    rows = _take(iter(rows), count, "velocities")
    velocities = np.array([row.numbers() for row in rows])
    check_last_number(text, rows)
    if mode and mode.words[0][0] not in "CcKk" and velocities.any():
        raise mode.error(
            "direct velocities are per time step, which the file does not give; "
            "convert them to Cartesian ones in Ang/fs, or delete them."
        )
    return velocities
