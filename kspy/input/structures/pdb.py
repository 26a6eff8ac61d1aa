"""The Protein Data Bank's format, which has fixed columns.

gemmi reads the records on symmetry, but not the atoms: it would regroup them by residue, take a
garbled number for zero, and stop at the first END of a trajectory.
"""

from __future__ import annotations

import re
from itertools import pairwise

import numpy as np
from ase import Atoms

from kspy.input.structures.checks import check_atoms, check_cell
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

#: A line's number and its text.
_Record = tuple[int, str]

_CELL_COLUMNS = (6, 15, 24, 33, 40, 47, 54)
_OTHER_RECORD = re.compile(r"[A-Z]{3}|(?i:remark|title|ter|conect)|\s*(#|$)")


def _fields(line: _Record, edges: tuple[int, ...]) -> list[float]:
    """The numbers between these columns of a record."""
    at, text = line
    row = Row(at, [text[start:stop] for start, stop in pairwise(edges)])
    if len(text) < edges[-1]:
        raise row.error(f"it is truncated, or its numbers do not end in column {edges[-1]}.")
    # A number that has slipped runs over the edge of its field, and would be read without it.
    before, after = text[6 : edges[0]][-1:], text[edges[-1] :][:1]
    if re.search("[-0-9]", before) or after.isdigit():
        raise row.error(f"its numbers are not in columns {edges[0] + 1} to {edges[-1]}; align it.")
    return row.numbers(count=len(row.words))


def _models(text: str, reading: Reading) -> list[tuple[list[_Record], _Record | None]]:
    """Each model's ATOM and HETATM records, and the last CRYST1 before its end."""
    models: list[tuple[list[_Record], _Record | None]] = []
    atoms: list[_Record] = []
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
        reading.warnings.append(f"it has no END. Check that it has only {len(atoms)} atoms.")
        models.append((atoms, cell))
    return models


def _cell(line: _Record | None) -> np.ndarray | None:
    """The cell of a CRYST1 record; None if there is none, or its lengths are zero."""
    if line is None or not any((parameters := _fields(line, _CELL_COLUMNS))[:3]):
        return None
    return cell_from_parameters(parameters)


def _whole_cell(unit: Atoms, cryst1: _Record, text: str, reading: Reading) -> Atoms:
    """The atoms that the space group of CRYST1 makes of the listed ones."""
    name = cryst1[1][55:66].strip()
    if name.replace(" ", "").upper() in ("", "P1", "P11"):
        return unit
    import gemmi

    from kspy.input.structures import space_groups, symmetry

    check_atoms(unit)
    check_cell(unit.cell.array)
    records = [cryst1[1], *re.findall(r"^(?:SCALE|MTRIX)[123].*", text, re.MULTILINE)]
    try:
        if not name[0].isalpha():
            raise ValueError("the name of its space group does not begin in column 56; align it.")
        header = gemmi.read_pdb_string("\n".join(records) + "\n")
        if not all(copy.given for copy in header.ncs):
            raise ValueError("it leaves out the copies that MTRIX makes; list all atoms.")
        # SCALE may turn the cell and move its origin.
        to_fractional = np.array(header.cell.frac.mat.tolist()).T
        sites = unit.positions @ to_fractional + header.cell.frac.vec.tolist()
        turn = to_fractional @ unit.cell.array
        if not np.allclose(turn @ turn.T, np.eye(3), atol=2e-3) or np.linalg.det(turn) < 0:
            raise ValueError("SCALE does not match this cell; correct or delete its three lines.")
        atoms = symmetry.expand(unit, sites, space_groups.from_name(name, unit.cell.array))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"line {cryst1[0]}: {error}") from None
    reading.notes.append(
        f"its space group {quoted(name)} makes {len(atoms)} atoms of the {len(unit)} listed. For "
        "those alone write P 1 in the CRYST1 line or, for a molecule, delete that line."
    )
    return atoms


def _label(text: str) -> str:
    """An atom's element from its column, or else a label from the atom's name."""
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
    lines, cryst1 = models[reading.select_frame(len(models))]
    check_count(len(lines))
    positions = np.array([_fields(line, (30, 38, 46, 54)) for line in lines])
    labels = [_label(line) for _, line in lines]
    occupancies = [Row(at, [line[54:60].strip() or "1"]).numbers(count=1)[0] for at, line in lines]
    # Simulation programs write zeros here, or use the column for their own marks.
    check_occupancies([occupancy if 0 < occupancy < 1 else 1 for occupancy in occupancies], labels)
    if len(locations := {line[16] for _, line in lines} - {" "}) > 1:
        raise ValueError(
            f"it has the alternate locations {', '.join(sorted(locations))}, which are partial "
            "occupancies; keep the atoms of one."
        )
    atoms = labelled_atoms(labels, positions, _cell(cryst1), reading.notes, site_names=True)
    formal = [re.fullmatch("([0-9])([-+])|([-+][0-9])", line[78:80]) for _, line in lines]
    charges = [int(each[3] or each[2] + each[1]) if each else 0 for each in formal]
    atoms.new_array("formal", np.array(charges))
    if cryst1 and atoms.pbc.any():
        atoms = _whole_cell(atoms, cryst1, text, reading)
    charge = int(atoms.arrays.pop("formal").sum())
    if any(formal):
        atoms.info["charge"] = charge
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
        for at, line in models[reading.select_frame(len(models))][0]
    ]
