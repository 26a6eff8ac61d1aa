"""What the readers of structure files share. They raise ValueError with the line and the fix."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from kspy.input import limits, units
from kspy.input.words import listed, quoted

#: The masses of deuterium and tritium, in amu.
HEAVY_HYDROGENS = {"D": 2.01410177812, "T": 3.0160492779}
#: By mass number. From carbon on, that number is itself the mass to a part in a thousand.
_HYDROGEN_MASSES: dict[float, float] = {
    1: 1.00782503,
    2: HEAVY_HYDROGENS["D"],
    3: HEAVY_HYDROGENS["T"],
}
_DECIMALS = re.compile(r"\.([0-9]*)")


@dataclass
class Reading:
    """What the input asks of a reader, and what the reader has to tell the user."""

    #: The wanted frame, from 1 or from -1 backwards. Of several, the reader sets the one it used.
    frame: int | None = None
    #: Whether the job will use velocities, and their unit where the file does not state it.
    dynamics: bool = False
    velocity_unit: str | None = None
    notes: list[str] = field(default_factory=list)
    #: The file's format, as `formats.format_name` gives it. By default it is detected.
    format: str | None = None
    #: Where the files are that the structure file names.
    folder: Path = Path()
    #: What may make the result wrong. Unlike the notes, these survive --quiet and are stored.
    warnings: list[str] = field(default_factory=list)
    #: Whether the atoms will move, so that constraints matter.
    moving: bool = False
    #: Whether the input gives a cell.
    cell_given: bool = False
    #: The structure file, for formats that keep a part of it in another with the same name.
    path: Path = Path()

    def warn_of_constraints(self, names: Iterable[str]) -> None:
        """Warn that the file's constraints of these names are dropped, if the atoms will move."""
        if self.moving and (distinct := list(dict.fromkeys(names))):
            self.warnings.append(
                f"its constraints by {listed(distinct, 'and')} are not applied. `fixed` holds "
                "atoms still, and the calculator takes any of ASE's constraints."
            )

    def select_frame(self, count: int) -> int:
        """The index of the frame that the input asks for, in a file with `count` of them.

        A format with one frame calls this too, so that any other `frame` is refused.
        """
        if count == 0:
            raise ValueError("there are no atoms in it; check that it is not truncated.")
        if self.frame is not None and not 0 < abs(self.frame) <= count:
            raise ValueError(
                f"there is no frame {self.frame}; give a `frame` from 1 to {count}, "
                "or -1 for the last."
            )
        index = range(count)[self.frame - 1 if self.frame and self.frame > 0 else self.frame or -1]
        if count > 1:
            which = "" if self.frame else ", the last; `frame` chooses another"
            self.notes.append(f"it has {count} frames. Using frame {index + 1}{which}.")
            self.frame = index + 1
        return index


class Row(NamedTuple):
    """A line's number and its words."""

    line: int
    words: list[str]

    def error(self, message: object) -> ValueError:
        return ValueError(f"line {self.line}: {message}")

    def numbers(self, start: int = 0, count: int = 3) -> list[float]:
        """`count` numbers, from the word with the index `start` on."""
        try:
            found = [units.number(word) for word in self.words[start : start + count]]
        except ValueError as error:
            raise self.error(error) from None
        if len(found) < count:
            raise self.error(
                f"{quoted(' '.join(self.words))} has {len(self.words)} of {start + count} "
                "columns; complete it, and check that the file is not truncated."
            )
        return found

    def integer(self, at: int) -> int:
        """The whole number in the word with this index."""
        if not (value := self.numbers(at, 1)[0]).is_integer() or abs(value) > 1e18:
            raise self.error(f"{quoted(self.words[at])} is not a whole number; give one.")
        return int(value)


def split_rows(lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
    """Numbered lines as rows. Words take far more memory than their text, so they are counted."""
    left = limits.STRUCTURE_WORDS
    for at, line in lines:
        words = line.split(maxsplit=left)
        if (left := left - max(len(words), 1)) < 0:
            raise ValueError(f"it is over the limit of {limits.STRUCTURE_WORDS:,} words.")
        yield Row(at, words)


def filled_rows(text: str, comment: str = "") -> list[Row]:
    """The rows of a text that are not blank. Any character in `comment` begins a comment."""
    bare = re.sub(f"[{comment}].*", "", text) if comment else text
    return [row for row in split_rows(enumerate(bare.split("\n"), 1)) if row.words]


def truncated(cause: str) -> ValueError:
    return ValueError(f"the file is truncated: {cause}; copy it again.")


def check_count(count: int) -> None:
    """Refuse a number of atoms that is over the limit, before memory is taken for them."""
    if count > limits.ATOMS:
        shown = f"{count:,}" if count < 10**18 else "so many"
        raise ValueError(f"{shown} atoms are over the limit of {limits.ATOMS:,}; use fewer.")


def check_last_number(text: str, rows: Sequence[Row]) -> None:
    """Refuse a file that is cut inside its last number, which has fewer decimals than above."""
    if len(rows) < 2 or text[-1].isspace() or rows[-1].line <= text.count("\n"):
        return
    end = len(rows[-1].words)
    above, last = {_decimals(row.words[:end]) for row in rows[:-1]}, _decimals(rows[-1].words)
    alike = any(row[-2:-1] == last[-2:-1] for row in above)  # so not typed by hand
    if alike and all(len(row) == end and row[-1] > max(last[-1], 2) for row in above):
        raise rows[-1].error(
            f"the file looks truncated, since it stops at {quoted(rows[-1].words[-1])} with no "
            "line break. Copy it again or, if that number is whole, end the line."
        )


def _decimals(words: list[str]) -> tuple[int, ...]:
    """The number of digits after each word's decimal point."""
    return tuple(len(found[1]) if (found := _DECIMALS.search(word)) else 0 for word in words)


def check_occupancies(occupancies: Sequence[float], labels: Sequence[str]) -> None:
    """Refuse any site whose occupancy is not 1."""
    for index in np.flatnonzero(np.abs(np.subtract(occupancies, 1)) > 1e-3).tolist():
        raise ValueError(
            f"atom {index + 1}, {quoted(labels[index])}, has a partial occupancy of "
            f"{occupancies[index]:g}. A calculation needs whole atoms; choose one ordered "
            "arrangement, in a supercell if need be."
        )


def set_isotopes(atoms: Atoms, masses: Mapping[int, float]) -> None:
    """Give the atoms with these indices their masses, or mass numbers."""
    if masses:
        weights = atoms.get_masses()
        for index, mass in masses.items():
            weights[index] = _HYDROGEN_MASSES.get(mass, mass) if atoms.numbers[index] == 1 else mass
        atoms.set_masses(weights)


def cell_from_parameters(parameters: Sequence[float]) -> np.ndarray:
    """The cell of a, b, c, alpha, beta, gamma (degrees), with a along x and b in the xy plane."""
    from ase.geometry import cellpar_to_cell

    cosines = np.cos(np.radians(parameters[3:]))
    if min(parameters) <= 0 or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-10:
        raise ValueError("the cell is flat: its lengths and angles span no volume; correct them.")
    return cellpar_to_cell(parameters)
