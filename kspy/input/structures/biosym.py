"""The .car and .arc files of Materials Studio and DMol3.

ASE's readers stop at the first molecule's `end`, and pass over the space group.
"""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms

from kspy.input.structures import whole_cell
from kspy.input.structures.charge_and_spin import add_up_partial_charges
from kspy.input.structures.files import contents, plain_text
from kspy.input.structures.labels import check_real, labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    cell_from_parameters,
    check_count,
    split_rows,
)

#: The words of an atom's line: name, x, y, z, residue, its number, type, element and charge.
_COLUMNS = 9


def read_biosym(text: str, reading: Reading) -> Atoms:
    if reading.path.suffix.lower() == ".xtd":  # its frames are in the .arc file beside it
        archive = reading.path.with_suffix(".arc")
        if not archive.is_file():
            raise ValueError(f"its frames are in {archive.name}, which is not beside it.")
        text = plain_text(contents(archive))
    if found := re.search(r"^(PBC=2D|HELIX)\b", text, re.MULTILINE):
        raise ValueError(f"{found[1]} is not read; export it with a cell of three vectors.")
    lines = text.split("\n")
    starts = [at for at, line in enumerate(lines) if line.startswith("!DATE")]
    index = reading.select_frame(len(starts))
    first, last = starts[index] + 1, [*starts, len(lines)][index + 1]
    rows = [row for row in split_rows(enumerate(lines[first:last], first + 1)) if row.words]
    ends = [row.words[0].lower() == "end" for row in rows]
    stop = next((at for at in range(1, len(rows)) if ends[at - 1] and ends[at]), None)
    if stop is None:
        raise ValueError(
            "the file is truncated: it lacks its two closing lines `end`; copy it again."
        )
    rows = [row for row, end in zip(rows[:stop], ends, strict=False) if not end]
    lattice = rows.pop(0) if rows and rows[0].words[0] == "PBC" else None
    if lattice is None and re.search("^PBC=ON", text, re.MULTILINE):
        raise ValueError("it says PBC=ON, but has no line PBC with the cell; add one.")
    check_count(len(rows))
    cell = cell_from_parameters(lattice.numbers(1, 6)) if lattice else None
    positions = np.array([row.numbers(1) for row in rows]).reshape(-1, 3)
    check_real((row.words[0] for row in rows), free_names=True)
    elements, charges = zip(*map(_element_and_charge, rows), strict=True) if rows else ((), ())
    atoms = labelled_atoms(elements, positions, cell, reading.notes)
    atoms.new_array("partial", np.array(charges, float))
    if lattice:
        atoms = whole_cell.by_name(atoms, "".join(lattice.words[7:]).strip("()"), reading)
    add_up_partial_charges(atoms, atoms.arrays.pop("partial").tolist(), reading)
    return atoms


def _element_and_charge(row: Row) -> tuple[str, float]:
    """They end the line, where a long residue or type may have run into its neighbour."""
    if len(row.words) < _COLUMNS - 2:
        raise row.error("it lacks the columns of the element and the charge; add them.")
    if row.words[-1].isalpha():
        return row.words[-1], 0.0
    at = min(len(row.words), _COLUMNS) - 1
    return row.words[at - 1], row.numbers(at, 1)[0]
