"""Units, labels and keywords that ASE's readers pass over in CASTEP's, NWChem's and other files."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from kspy.input import units
from kspy.input.structures.ase_process import Request, read_with_limits
from kspy.input.structures.labels import check_real, force_field_label, labelled_atoms
from kspy.input.structures.reading import Row, check_count, filled_rows, truncated
from kspy.input.words import quoted

_FLAGS = re.IGNORECASE | re.MULTILINE
_CASTEP_UNITS = ("ang", "bohr", "m", "cm", "nm", "pm")


def read_castep_cell(request: Request, text: str) -> Atoms:
    """CASTEP's .cell file. ASE takes any unit that it does not know, such as a0, for Angstrom."""
    request.text = text = re.sub(r"^[ \t]*a0[ \t]*(?=$|[!#])", "bohr", text, flags=_FLAGS)
    block = ""
    for row in filled_rows(text, "!#;"):
        if row.words[0].startswith("%"):
            block = " ".join(row.words).lower().removeprefix("%block ")
        elif block.startswith(("lattice_", "positions_")):
            if len(row.words) == 1 and row.words[0].lower() not in _CASTEP_UNITS:
                raise row.error(f"the unit {quoted(row.words[0])} is not known; use ang or bohr.")
            if any(word.lower().startswith("mixture") for word in row.words):
                raise row.error("a MIXTURE is a partial occupancy; choose one whole atom.")
            check_real(row.words[:1])
    if block and not block.startswith("%endblock"):
        raise truncated("its last block has no %ENDBLOCK")
    return read_with_limits(request)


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
        return labelled_atoms(labels, positions * _nwchem_unit(head), None, reading.notes)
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
    return atoms


def _nwchem_unit(head: Row) -> float:
    """The length unit that a `geometry` or `system` line names, in Angstrom."""
    if not (found := re.search(r"\bunits? (\S+)", " ".join(head.words).lower())):
        return 1.0
    sizes = {"an": 1.0, "au": Bohr, "a.": Bohr, "at": Bohr, "bo": Bohr, "nm": 10.0, "na": 10.0}
    if (size := (sizes | {"pm": 0.01, "pi": 0.01}).get(found[1][:2])) is None:
        raise head.error(f"the unit {quoted(found[1])} is not known; use angstrom or au.")
    return size


def read_abinit(request: Request, text: str) -> Atoms:
    """ABINIT's input. ASE ignores scalecart, the unit after xcart, and nm after acell."""
    words = [word.lower() for row in filled_rows(text, "#!") for word in row.words]
    for name in {"scalecart", "natrd", "spgroup", "nobj", "mixalch"}.intersection(words):
        raise ValueError(f"{name} is not read; give the whole cell by acell, rprim and xred.")
    request.text = " ".join(words)
    atoms = read_with_limits(request)

    def unit_after(name: str, count: int) -> float:
        word = "".join(words[words.index(name) + count + 1 :][:1])
        return 1.0 if word.startswith("angs") else units.LENGTH.size(word) or Bohr

    fractional = "xred" in words
    if "nm" in words[words.index("acell") + 4 :][:1]:
        atoms.set_cell(atoms.cell * unit_after("acell", 3) / Bohr, scale_atoms=fractional)
    if "xcart" in words and not fractional:
        atoms.positions *= unit_after("xcart", 3 * len(atoms)) / Bohr
    return atoms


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
