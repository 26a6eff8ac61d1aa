"""Tripos's mol2 files."""

from __future__ import annotations

import numpy as np
from ase import Atoms

from kspy.input.structures import molecular_graph as graph
from kspy.input.structures.charge_and_spin import add_up_partial_charges
from kspy.input.structures.labels import check_real, force_field_label, labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    cell_from_parameters,
    check_count,
    split_rows,
    truncated,
)
from kspy.input.words import ELEMENTS

_MARK = "@<TRIPOS>"
_ORDERS = {"2": 2.0, "3": 3.0, "ar": 1.5}


def _records(lines: list[str], start: int, stop: int) -> dict[str, list[Row]]:
    """The rows of one molecule, by the name of their record. Its name, a line, is left out."""
    records: dict[str, list[Row]] = {"MOLECULE": []}
    rows = records["MOLECULE"]
    for row in split_rows(enumerate(lines[start + 2 : stop], start + 3)):
        if row.words and row.words[0].upper().startswith(_MARK):
            rows = records.setdefault(row.words[0].upper().removeprefix(_MARK), [])
        elif row.words and not row.words[0].startswith("#"):
            rows.append(row)
    return records


def _label(row: Row) -> str:
    """The element of a SYBYL type such as C.ar. Other types, as GAFF's ca, leave it to the name."""
    if len(row.words) < 6:
        raise row.error("it has no atom type; the line is truncated.")
    check_real(row.words[1:2], free_names=True)
    kind = row.words[5].partition(".")[0]
    if kind in ELEMENTS or kind in ("Du", "LP"):
        return kind
    return force_field_label(row.words[1])


def read_mol2(text: str, reading: Reading) -> Atoms:
    lines = text.split("\n")
    starts = [at for at, line in enumerate(lines) if line.strip().upper() == f"{_MARK}MOLECULE"]
    index = reading.select_frame(len(starts))
    records = _records(lines, *[*starts, len(lines)][index : index + 2])
    if not records.get("MOLECULE"):
        raise truncated("it has no counts of atoms and bonds")
    counts, rows, links = records["MOLECULE"][0], records.get("ATOM", []), records.get("BOND", [])
    check_count(count := counts.integer(0))
    bond_count = counts.integer(1) if len(counts.words) > 1 else len(links)
    if not rows or len(rows) != count or len(links) < bond_count:
        raise truncated(f"it has {len(rows)} of {count} atoms, {len(links)} of {bond_count} bonds")
    cell = None
    for row in records.get("CRYSIN", [])[:1]:
        if len(row.words) > 6 and row.integer(6) != 1:
            raise row.error("in this space group the file holds only part of the cell; use P 1.")
        cell = cell_from_parameters(row.numbers(0, 6))
    positions = np.array([row.numbers(2) for row in rows])
    atoms = labelled_atoms([*map(_label, rows)], positions, cell, reading.notes, site_names=True)
    indices = {row.words[0]: index for index, row in enumerate(rows)}
    bonds = []
    for row in links:
        if len(row.words) < 4 or not indices.keys() >= set(row.words[1:3]):
            raise row.error("this bond is truncated, or does not join two of the atoms.")
        order = _ORDERS.get(row.words[3].lower(), 1.0)
        bonds.append(graph.Bond(indices[row.words[1]], indices[row.words[2]], order))
    graph.check_not_drawn(atoms, bonds)
    # Formal charges are not stated, and orders are often all 1, so only a bare skeleton is sure.
    if bonds and 1 not in atoms.numbers:
        lacking = graph.open_valences(atoms, bonds, np.zeros(len(atoms), int))
        for index in np.flatnonzero((lacking > 0) & (atoms.numbers == 6)).tolist():
            raise graph.hydrogens_error(atoms, index)
    formal = [row for row in records.get("UNITY_ATOM_ATTR", []) if row.words[0] == "charge"]
    if formal:
        atoms.info["charge"] = sum(row.integer(1) for row in formal)
    elif all(len(row.words) > 8 for row in rows):
        add_up_partial_charges(atoms, (row.numbers(8, 1)[0] for row in rows), reading)
    return atoms
