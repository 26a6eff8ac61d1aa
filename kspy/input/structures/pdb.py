"""The Protein Data Bank's format, which has fixed columns."""

from __future__ import annotations

import re
from itertools import pairwise

import numpy as np
from ase import Atoms

from kspy.input.structures.labels import check_real, labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    cell_from_parameters,
    check_count,
    check_occupancies,
    truncated,
)
from kspy.input.words import ELEMENTS, quoted

Line = tuple[int, str]

_CELL_COLUMNS = (6, 15, 24, 33, 40, 47, 54)
_OTHER_RECORD = re.compile(r"[A-Z]{3}|(?i:remark|title|ter|conect)|\s*(#|$)")


def _fields(line: Line, edges: tuple[int, ...]) -> list[float]:
    at, text = line
    row = Row(at, [text[start:stop] for start, stop in pairwise(edges)])
    if len(text) < edges[-1]:
        raise row.error(f"it is truncated, or its numbers do not end in column {edges[-1]}.")
    # A number that has slipped runs over the edge of its field, and would be read without it.
    before, after = text[6 : edges[0]][-1:], text[edges[-1] :][:1]
    if re.search("[-0-9]", before) or after.isdigit():
        raise row.error(f"its numbers are not in columns {edges[0] + 1} to {edges[-1]}; align it.")
    return row.numbers(count=len(row.words))


def _models(text: str, reading: Reading) -> list[tuple[list[Line], Line | None]]:
    """The atoms of each, and the last CRYST1 before its end."""
    models: list[tuple[list[Line], Line | None]] = []
    atoms: list[Line] = []
    cell, opened = None, False
    for at, line in enumerate(text.split("\n"), 1):
        record = line[:6].upper().rstrip()
        if record == "HETATM" or record.startswith("ATOM"):
            atoms.append((at, line.rstrip()))
        elif record == "CRYST1":
            cell = at, line.rstrip()
        elif record in ("MODEL", "ENDMDL", "END"):
            models += [(atoms, cell)] if atoms else []
            atoms, opened = [], record == "MODEL"
        elif not _OTHER_RECORD.match(line):
            raise ValueError(
                f"line {at}: {quoted(line)} is no record; begin it in column 1 with ATOM or REMARK."
            )
    if opened and models and not atoms and (reading.frame or 0) <= 0:
        raise truncated("its last MODEL has no atoms")
    if atoms and not 0 < (reading.frame or 0) <= len(models):
        if opened or models or len(text.rpartition("\n")[2].rstrip()) in range(1, len(atoms[0][1])):
            raise ValueError(
                f"line {atoms[-1][0]}: the file is truncated, as the last model has no END; "
                "copy it again."
            )
        reading.notes.append(f"it has no END. Check that its {len(atoms)} atoms are all there are.")
        models.append((atoms, cell))
    return models


def _cell(line: Line | None) -> np.ndarray | None:
    if line is None or not any((parameters := _fields(line, _CELL_COLUMNS))[:3]):
        return None
    group = line[1][55:66].strip()
    if group.replace(" ", "").upper() not in ("", "P1", "P11"):
        raise ValueError(
            f"line {line[0]}: in the space group {quoted(group)} the file holds only part of the "
            "cell. Expand it to P 1 or use the CIF file; for one molecule, delete the CRYST1 line."
        )
    return cell_from_parameters(parameters)


def _label(text: str) -> str:
    """The element's column, or else what the atom's name says."""
    element, name = text[76:78].strip().capitalize(), text[12:16]
    check_real([name.strip()], free_names=True)
    if element in ELEMENTS or element == "D":
        return element
    # By the format, ' CA ' is an alpha carbon and 'CA  ' calcium; many writers do not keep to it,
    # so only a name that cannot be an ion of its own is cut down to its first letter.
    letters = re.sub("[^A-Za-z]", "", name)
    residue = text[17:20].strip()
    if len(letters) > 2 and name[0] in " H0123456789" and letters[0] in "HCNO":
        return letters if residue.startswith(letters) else letters[0]
    return name.strip()


def read_pdb(text: str, reading: Reading) -> Atoms:
    models = _models(text, reading)
    lines, cell = models[reading.pick(len(models))]
    check_count(len(lines))
    positions = np.array([_fields(line, (30, 38, 46, 54)) for line in lines])
    labels = [_label(line) for _, line in lines]
    shares = [Row(at, [line[54:60].strip() or "1"]).numbers(count=1)[0] for at, line in lines]
    # Simulation programs write zeros here, or use the column for their own marks.
    check_occupancies([share if 0 < share < 1 else 1 for share in shares], labels)
    if len(places := {line[16] for _, line in lines} - {" "}) > 1:
        raise ValueError(
            f"it has the alternate locations {', '.join(sorted(places))}, which are partial "
            "occupancies; keep the atoms of one."
        )
    atoms = labelled_atoms(labels, positions, _cell(cell), reading.notes, site_names=True)
    formal = [line[78:80] for _, line in lines if re.fullmatch("[0-9][-+]", line[78:80])]
    if formal:
        atoms.info["charge"] = sum(int(each[::-1]) for each in formal)
    return atoms


def cp2k_sites(text: str, reading: Reading) -> list[list[str]]:
    """Each atom's kind, x, y, z and molecule. CP2K's kind is the last column, or else the name."""
    models = _models(text, reading)
    return [
        [
            next(iter(line[76:].split()), line[12:16].strip()) or "X",
            *map(repr, _fields((at, line), (30, 38, 46, 54))),
            line[72:76].strip() or line[17:20].strip(),
        ]
        for at, line in models[reading.pick(len(models))][0]
    ]
