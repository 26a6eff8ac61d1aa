"""Units, labels and keywords that ASE's readers pass over in NWChem's, cube and GROMOS files."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from kspy.input.structures.ase_process import Request, read_with_limits
from kspy.input.structures.constraints import hold_listed
from kspy.input.structures.labels import force_field_label, labelled_atoms
from kspy.input.structures.reading import Reading, Row, check_count, filled_rows, truncated
from kspy.input.words import quoted


def read_nwchem(request: Request, text: str) -> Atoms:
    """NWChem's input. ASE ignores its units, and drops atoms whose tags are more than symbols."""
    rows, reading = filled_rows(text, "#"), request.reading
    starts = [at for at, row in enumerate(rows) if row.words[0].lower() == "geometry"]
    head, *rest = rows[starts[reading.select_frame(len(starts))] :]
    sites, crystal = [], list[Row]()
    remaining = iter(rest)
    for row in remaining:
        if (word := row.words[0].lower()) == "end":
            break
        if word == "system":
            crystal = [row]
            while crystal[-1].words[0].lower() != "end" and (line := next(remaining, None)):
                crystal.append(line)
        elif word in ("zmatrix", "zcoord", "load") or (
            word == "symmetry" and "c1" not in map(str.lower, row.words)
        ):
            raise row.error(f"`{word}` is not read; list all atoms in Cartesian coordinates.")
        elif word != "symmetry":
            sites.append(row)
    else:
        raise truncated("its geometry has no end")
    check_count(len(sites))
    labels = [row.words[0] for row in sites]
    positions = np.array([row.numbers(1) for row in sites]).reshape(-1, 3)
    if not crystal:
        atoms = labelled_atoms(labels, positions * _nwchem_unit(head), None, reading.notes)
        return _nwchem_constrained(atoms, rows, reading)
    # Only the cell is left to ASE, which is given it with plain hydrogens.
    lines = [" ".join(row.words) for row in crystal] + [f"H {x} {y} {z}" for x, y, z in positions]
    request.text = "\n  ".join(["geometry", *lines]) + "\nend\n\n"
    frame, reading.frame = reading.frame, None
    placed = read_with_limits(request)
    reading.frame = frame
    if not placed.pbc.any():
        raise crystal[0].error("no cell is found in this system; give its lattice_vectors.")
    unit = _nwchem_unit(crystal[0] if "units" in map(str.lower, crystal[0].words) else head)
    atoms = labelled_atoms(labels, placed.positions * unit, placed.cell.array * unit, reading.notes)
    atoms.pbc = placed.pbc
    return _nwchem_constrained(atoms, rows, reading)


def _nwchem_constrained(atoms: Atoms, rows: list[Row], reading: Reading) -> Atoms:
    """The atoms, with those held that lines such as `fix atom 1 3:5` name."""
    frozen: dict[str, list[str]] = {}
    for row in rows:
        if [word.lower() for word in row.words[:2]] == ["fix", "atom"]:
            for first, last in re.findall("([0-9]{1,6})(?::([0-9]{1,6}))?", " ".join(row.words)):
                span = range(int(first), int(last or first) + 1)
                frozen |= {f"fix atom {number}": [str(number)] for number in span}
    hold_listed(atoms, frozen, 1, reading)
    return atoms


def _nwchem_unit(head: Row) -> float:
    """The length unit that a `geometry` or `system` line names, in Angstrom."""
    if not (found := re.search(r"\bunits? (\S+)", " ".join(head.words).lower())):
        return 1.0
    sizes = {"an": 1.0, "au": Bohr, "a.": Bohr, "at": Bohr, "bo": Bohr, "nm": 10.0, "na": 10.0}
    if (size := (sizes | {"pm": 0.01, "pi": 0.01}).get(found[1][:2])) is None:
        raise head.error(f"the unit {quoted(found[1])} is not known; use angstrom or au.")
    return size


def read_cube(request: Request, text: str) -> Atoms:
    """A cube file. A negative count of points means Angstrom, which ASE does not know."""
    lines = text.split("\n", 6)
    if len(lines) < 7 or not any(line.lstrip().startswith("-") for line in lines[3:6]):
        return read_with_limits(request)
    lines[3:6] = [line.lstrip().removeprefix("-") for line in lines[3:6]]
    request.text = "\n".join(lines)
    atoms = read_with_limits(request)
    atoms.set_cell(atoms.cell / Bohr, scale_atoms=True)
    request.reading.notes.append("its counts of points are negative, so lengths are in Angstrom.")
    return atoms


def read_gromos(request: Request, text: str) -> Atoms:
    """A GROMOS file. ASE takes the element from the first letter of a name such as CL or NA."""
    atoms, rows = read_with_limits(request), filled_rows(text, "#")
    starts = [at for at, row in enumerate(rows) if row.words == ["POSITION"]]
    if not starts:
        raise ValueError("it has no block POSITION, which names the atoms.")
    if len(starts) > 1:
        raise ValueError(f"it has {len(starts)} frames; put the one that you want into a file.")
    sites = rows[starts[0] + 1 :][: len(atoms)]
    labels = [force_field_label("".join(row.words[2:3])) for row in sites]
    cell = atoms.cell.array if atoms.cell.any() else None
    return labelled_atoms(labels, atoms.positions, cell, request.reading.notes, site_names=True)
