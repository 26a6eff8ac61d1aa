"""MDL's molfiles, in V2000 or V3000, and SD files, which hold several."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from kspy.input.structures import molecular_graph as graph
from kspy.input.structures.labels import labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    check_count,
    set_isotopes,
    split_rows,
    truncated,
)

#: The format allows 80 characters, and 200 in the data that follow a molecule.
_LONGEST_LINE = 1000
_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, 4: 1.5}
#: By the code of a radical: the valences that it takes up, and its unpaired electrons.
_RADICALS = {1: (2, 0), 2: (1, 1), 3: (2, 2)}


@dataclass
class _ConnectionTable:
    """A connection table, with atoms counted from 0."""

    labels: list[str] = field(default_factory=list)
    positions: list[list[float]] = field(default_factory=list)
    bonds: list[graph.Bond] = field(default_factory=list)
    #: By V3000's names CHG, RAD, VAL and MASS, then by atom.
    properties: dict[str, dict[int, int]] = field(
        default_factory=lambda: {name: {} for name in ("CHG", "RAD", "VAL", "MASS")}
    )

    def index(self, row: Row, at: int) -> int:
        if not 0 < (number := row.integer(at)) <= len(self.labels):
            raise row.error(f"there is no atom {number}; check the counts.")
        return number - 1


def _records(text: str) -> list[list[tuple[int, str]]]:
    """The numbered lines of each record."""
    records: list[list[tuple[int, str]]] = [[]]
    for at, line in enumerate(text.split("\n"), 1):
        if line.startswith("$$$$"):
            records.append([])
        else:
            records[-1].append((at, line[:_LONGEST_LINE].rstrip()))
    return [record for record in records if any(line for _, line in record)]


def _columns(at: int, line: str, count: int) -> Row:
    """Whole numbers in fields of three columns, or else between spaces."""
    fields = [line[start : start + 3].strip() for start in range(0, 3 * count, 3)]
    return Row(at, fields if all(map(str.isdecimal, fields)) else line.split())


def _v2000(lines: list[tuple[int, str]]) -> _ConnectionTable:
    counts, table = _columns(*lines[3], 2), _ConnectionTable()
    atoms, bonds = counts.integer(0), counts.integer(1)
    if len(lines) < 4 + atoms + bonds or min(atoms, bonds) < 0:
        raise truncated(f"it has fewer than its {atoms} atoms and {bonds} bonds")
    for index, (at, line) in enumerate(lines[4 : 4 + atoms]):
        aligned = line[5:26:10] == "..." and line[30:31] == " "
        fields = [line[:10], line[10:20], line[20:30], *line[30:].split()]
        row = Row(at, fields if aligned else line.split())
        table.positions.append(row.numbers())
        table.labels.append("".join(row.words[3:4]))
        code, valence = (row.integer(k) if len(row.words) > k else 0 for k in (5, 9))
        if code:
            table.properties["RAD" if code == 4 else "CHG"][index] = 2 if code == 4 else 4 - code
        table.properties["VAL"][index] = valence
    for row in (_columns(*line, 3) for line in lines[4 + atoms : 4 + atoms + bonds]):
        order = _ORDERS.get(row.integer(2), 1.0)
        table.bonds.append(graph.Bond(table.index(row, 0), table.index(row, 1), order))
    rest = list(split_rows(lines[4 + atoms + bonds :]))
    rest = [row for row in rest if row.words[:2] in (["M", x] for x in ("CHG", "RAD", "ISO"))]
    if any(row.words[1] != "ISO" for row in rest):  # these supersede the atoms' own column
        table.properties |= {"CHG": {}, "RAD": {}}
    for row in rest:
        for at in range(3, len(row.words), 2):
            name = row.words[1].replace("ISO", "MASS")
            table.properties[name][table.index(row, at)] = row.integer(at + 1)
    return table


def _v3000(lines: list[tuple[int, str]]) -> _ConnectionTable:
    table, block, carried, stated = _ConnectionTable(), "", "", 0
    indices: dict[str, int] = {}
    for at, line in lines[4:]:
        if not line.startswith("M  V30 "):
            continue
        if (content := carried + line[7:]).endswith("-"):
            carried = content[:-1][:_LONGEST_LINE]
            continue
        row, carried = Row(at, content.split()), ""
        if row.words[0] in ("BEGIN", "END"):
            block = " ".join(row.words)
        elif row.words[0] == "COUNTS":
            check_count(stated := row.integer(1))
        elif block == "BEGIN ATOM":
            index = indices[row.words[0]] = len(table.labels)
            table.positions.append(row.numbers(2))
            table.labels.append(row.words[1])
            for name, value in re.findall(r"\b(CHG|RAD|VAL|MASS)=(-?[0-9]{1,3})", content):
                table.properties[name][index] = int(value)
        elif block == "BEGIN BOND":
            ends = [indices[word] for word in row.words[2:4] if word in indices]
            if len(ends) < 2:
                raise row.error("this bond does not join two of the atoms; correct it.")
            table.bonds.append(graph.Bond(ends[0], ends[1], _ORDERS.get(row.integer(1), 1.0)))
    if len(table.labels) != stated:
        raise truncated(f"it has {len(table.labels)} of its {stated} atoms")
    return table


def read_sdf(text: str, reading: Reading) -> Atoms:
    records = _records(text)
    lines = records[reading.select_frame(len(records))]
    ended = any(re.match(r"M\s+END", line) for _, line in lines)
    versioned = len(lines) > 3 and re.search("V[23]000", lines[3][1].upper())
    if len(lines) < 4 or (not ended and (versioned or not text.endswith("\n"))):
        raise truncated("its last line, M  END, is missing")
    table = _v3000(lines) if "V3000" in lines[3][1].upper() else _v2000(lines)
    if not table.labels:
        raise ValueError("there are no atoms in it; check its line of counts.")
    atoms = labelled_atoms(table.labels, np.array(table.positions), None, reading.notes)
    marked_flat = lines[1][1][20:22].upper() == "2D" or re.search(r"[0-9 ]2D$", lines[1][1])
    if marked_flat and len(atoms) > 1 and not atoms.positions[:, 2].any():
        raise graph.drawing_error("its second line says 2D")
    graph.check_not_drawn(atoms, table.bonds)
    charges = np.array([table.properties["CHG"].get(index, 0) for index in range(len(atoms))])
    radicals = {at: _RADICALS.get(code, (0, 0)) for at, code in table.properties["RAD"].items()}
    # A file of several atoms and no bonds only holds coordinates, as ASE's do.
    if table.bonds or len(atoms) == 1:
        lacking = graph.open_valences(atoms, table.bonds, charges)
        for index in np.flatnonzero(lacking).tolist():
            stated = table.properties["VAL"].get(index, 0)
            if not stated and lacking[index] > radicals.get(index, (0, 0))[0]:
                raise graph.hydrogens_error(atoms, index)
    if charges.any():
        atoms.info["charge"] = int(charges.sum())
    if any(taken for taken, _ in radicals.values()):
        atoms.info["multiplicity"] = 1 + sum(unpaired for _, unpaired in radicals.values())
    set_isotopes(atoms, table.properties["MASS"])
    return atoms
