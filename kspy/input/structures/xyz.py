"""Plain and extended XYZ, and the input's own `atoms`."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.ghosts import add_ghosts
from kspy.input.structures.charge_and_spin import settle_charge_and_spin
from kspy.input.structures.constraints import constraints
from kspy.input.structures.labels import atoms_with_ghosts, ghost_error
from kspy.input.structures.reading import (
    Reading,
    Row,
    check_count,
    check_last_number,
    check_occupancies,
    split_rows,
)
from kspy.input.structures.xyz_comment import state_charge_and_spin
from kspy.input.structures.xyz_constraints import constraints_of_header
from kspy.input.structures.xyz_header import Header, logical, parse_header
from kspy.input.words import listed, quoted

_COUNT = re.compile(r"\s*([0-9]{1,18})\s*(?:atoms?\s*)?(?:[#!].*)?", re.IGNORECASE)
_ATOM = re.compile(r"\s*[^\s=]+(\s+([-+]?[0-9.,][-+0-9.,ed]*|nan|-?inf)){3}(\s|$)", re.IGNORECASE)
_VECTOR = re.compile(r"\s*(VEC[123]|TV)\s", re.IGNORECASE)
_GHOST_WORDS = frozenset({"ghost", "bq", "dummy", "empty"})
_MOMENTS = ("initial_magmoms", "magmoms", "magmom")
#: The columns that fix atoms, each with the flag that leaves one free.
_FREE_FLAGS = {"move_mask": True, "selective_dynamics": True, "fixed": False}
_VELOCITIES = ("velocities", "velocity", "velo", "vel")


class _Frame(NamedTuple):
    """The indices of one frame's lines: its count, comment, atoms and cell vectors."""

    start: int
    comment: int | None
    atoms: list[int]
    vectors: list[int]


def _frames(lines: list[str], wanted: int | None) -> list[_Frame]:
    """The frames of a file. Blank lines mean nothing, except in the place of a comment."""
    filled = [at for at, line in enumerate(lines) if line and not line.isspace()]
    frames: list[_Frame] = []
    at = 0
    while at < len(filled):
        start = filled[at]
        if not (match := _COUNT.fullmatch(lines[start])):
            if frames and lines[start].lstrip()[0] in "#!":
                at += 1
                continue
            cause = "the number of atoms, with which an XYZ file begins"
            if frames:
                cause = f"the end, after {len(frames[-1].atoms)} atoms; correct the count"
            raise ValueError(f"line {start + 1}: found {quoted(lines[start])} in place of {cause}.")
        check_count(count := int(match[1]))
        comment = filled[at + 1] if at + 1 < len(filled) else None
        if comment is not None and comment > start + 1 and _ATOM.match(lines[comment]):
            comment = None
        at += 1 if comment is None else 2
        atoms = filled[at : at + count]
        if len(atoms) < count:
            if wanted and 0 < wanted <= len(frames):
                break
            raise ValueError(
                f"line {start + 1} announces {count} atoms, but {len(atoms)} follow the comment "
                "line. The file is truncated, or the count is wrong"
                + (f"; `frame: {len(frames)}` takes the last whole one." if frames else ".")
            )
        at += count
        vectors = [line for line in filled[at : at + 3] if _VECTOR.match(lines[line])]
        at += len(vectors)
        frames.append(_Frame(start, comment, atoms, vectors))
    return frames


def _rows(lines: list[str], indices: list[int]) -> list[Row]:
    return list(split_rows((at + 1, lines[at]) for at in indices))


def read_xyz(text: str, reading: Reading) -> Atoms:
    lines = text.split("\n")
    frames = _frames(lines, reading.frame)
    frame = frames[reading.select_frame(len(frames))]
    try:
        comment = "" if frame.comment is None else lines[frame.comment]
        asked = replace(reading, cell_given=True) if frame.vectors else reading
        header = parse_header(comment, len(frame.atoms), asked)
    except ValueError as error:
        raise ValueError(f"line {(frame.comment or 0) + 1}: {error}") from None
    rows, vectors = (_rows(lines, part) for part in frame[2:])
    if vectors:
        cell = [row.numbers(1) for row in vectors] + [[0.0] * 3] * (3 - len(vectors))
        header = header._replace(cell=np.array(cell), pbc=np.any(cell, axis=1))
    atoms = _atoms(rows, header, reading)
    check_last_number(text, rows)
    return atoms


def xyz_rows(text: str, reading: Reading) -> list[Row]:
    """The atoms' lines of one frame, for a caller that knows what their labels mean."""
    lines = text.split("\n")
    frames = _frames(lines, reading.frame)
    rows = _rows(lines, frames[reading.select_frame(len(frames))].atoms)
    check_last_number(text, rows)
    return rows


def read_inline(text: str, reading: Reading) -> Atoms:
    """The input's `atoms`: one to a line or between semicolons, or a whole XYZ file."""
    if _COUNT.fullmatch(text.partition("\n")[0]):
        return read_xyz(text + "\n", reading)
    rows = [
        Row(line, words)
        for line, content in enumerate(text.split("\n"), 1)
        for part in re.split("[#!]", content)[0].split(";")
        if (words := part.split())
    ]
    check_count(len(rows))
    reading.select_frame(min(len(rows), 1))
    for row in rows:
        if len(row.words) >= 8 and _ATOM.match(" ".join(row.words[4:])):
            raise row.error("it holds several atoms; write `atoms: |`, then one atom a line.")
    return _atoms(rows, parse_header("", len(rows), reading), reading)


def _atoms(rows: list[Row], header: Header, reading: Reading) -> Atoms:
    if not rows:
        raise ValueError("there are no atoms in it; check the count on its first line.")
    columns = header.columns

    def numbers(name: str, width: int) -> np.ndarray:
        if len(columns[name]) != width:
            raise ValueError(f"in Properties, {name} must have {width} columns; correct it.")
        return np.array([row.numbers(columns[name].start, width) for row in rows])

    for row in rows:
        if row.words[1:2] == [":"] or not _GHOST_WORDS.isdisjoint(map(str.lower, row.words[4:])):
            raise row.error(ghost_error(quoted(" ".join(row.words))))
    positions = numbers("pos", 3) * header.length_unit
    width = max(column.stop for column in columns.values())
    for row in rows:
        if len(row.words) < width:
            raise row.error(f"Properties asks for {width} columns; the line is truncated.")
    labels = [row.words[columns.get("species", columns.get("z", range(1))).start] for row in rows]
    if "species" in columns and "z" not in columns and all(map(str.isdecimal, labels)):
        reading.notes.append("reading the numbers in the first column as atomic numbers.")
    for name in columns.keys() & {"occupancy", "occupancies"}:
        if (occupancies := numbers(name, 1)[:, 0]).any():
            check_occupancies(occupancies.tolist(), labels)
    cell = None if header.cell is None else header.cell * header.length_unit
    atoms = atoms_with_ghosts(labels, positions, cell, reading.notes)
    for name in columns.keys() & {"ghost", "ghosts", "is_ghost", "empty", "dummy"}:
        flags = np.array([logical(row.words[columns[name].start]) for row in rows])
        if name == "dummy" and flags.any():
            raise ghost_error("the column dummy")
        add_ghosts(atoms, flags)
    atoms.pbc = header.pbc
    state_charge_and_spin(atoms, header.comment)
    settle_charge_and_spin(atoms, reading)
    if not header.declared:
        _check_extra_columns(rows, atoms, reading)
    for name in columns.keys() & {"masses", "mass"}:
        atoms.set_masses(numbers(name, 1)[:, 0])
    if name := next((name for name in _MOMENTS if name in columns), ""):
        moments = numbers(name, 3) if len(columns[name]) == 3 else numbers(name, 1)[:, 0]
        atoms.set_initial_magnetic_moments(moments)
    if "initial_charges" in columns:
        atoms.set_initial_charges(numbers("initial_charges", 1)[:, 0])
    velocities = next((name for name in _VELOCITIES if name in columns), None)
    if "momenta" in columns:
        atoms.set_momenta(numbers("momenta", 3))
    elif velocities and reading.dynamics and (given := numbers(velocities, 3)).any():
        if reading.velocity_unit is None:
            raise ValueError(
                f"its column {velocities} does not state a unit; set md.velocity_unit to "
                f"{listed(units.SPEED.sizes)}."
            )
        atoms.set_velocities(given * units.SPEED.sizes[reading.velocity_unit])
    if name := next((name for name in _FREE_FLAGS if name in columns), ""):
        if len(columns[name]) not in (1, 3):
            raise ValueError(f"in Properties, {name} must have 1 or 3 columns; correct it.")
        flags = np.array([[logical(row.words[at]) for at in columns[name]] for row in rows])
        axes = atoms.cell.complete().array if name == "selective_dynamics" else np.eye(3)
        atoms.set_constraint(constraints((flags != _FREE_FLAGS[name]) & np.ones(3, bool), axes))
    atoms.constraints += constraints_of_header(header.pairs, len(atoms))
    return atoms


def _check_extra_columns(rows: list[Row], atoms: Atoms, reading: Reading) -> None:
    """Refuse unnamed columns that seem to come before x, y and z. Others are ignored."""
    if not all(len(row.words) > 4 and units.NUMBER.fullmatch(row.words[4]) for row in rows):
        return
    charges = len(rows) > 1 and np.array_equal(atoms.positions[:, 0], atoms.numbers)
    flags = all(row.words[1] in ("0", "-1") and "." in row.words[2] for row in rows)
    counted = len(rows) > 2 and np.array_equal(atoms.numbers, 1 + np.arange(len(rows)))
    if charges or flags or counted:
        raise rows[0].error(
            "the second column looks like an atomic number or a flag, not like x; "
            "leave only the element and x, y, z on each line."
        )
    if reading.dynamics and len(rows[0].words) >= 7:
        reading.warnings.append(
            "its extra columns are not taken for velocities, since no Properties= names them."
        )
