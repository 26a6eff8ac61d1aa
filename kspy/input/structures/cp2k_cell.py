"""The cell and the periodicity that a CP2K input states."""

from __future__ import annotations

import math

import numpy as np
from ase import units as ase_units
from ase.geometry import cell_to_cellpar

from kspy.input.structures.cp2k_syntax import Section
from kspy.input.structures.keyword_lines import Line, named_file
from kspy.input.structures.reading import Reading, cell_from_parameters, filled_rows
from kspy.input.words import quoted

#: CP2K's units, in Angstrom and in degrees.
LENGTHS = {"angstrom": 1.0, "bohr": ase_units.Bohr, "nm": 10.0, "pm": 0.01, "m": 1e10}
_ANGLES = {"deg": 1.0, "rad": math.degrees(1)}
#: For each SYMMETRY, the lengths that it makes equal and the angles that it makes right ones.
_SYMMETRIES = {
    "CUBIC": ("abc", "abc"),
    "TETRAGONAL": ("ab", "abc"),
    "TETRAGONAL_AB": ("ab", "abc"),
    "TETRAGONAL_AC": ("ac", "abc"),
    "TETRAGONAL_BC": ("bc", "abc"),
    "ORTHORHOMBIC": ("", "abc"),
    "MONOCLINIC": ("", "ac"),
    "MONOCLINIC_GAMMA_AB": ("ab", "ab"),
    "RHOMBOHEDRAL": ("abc", ""),
    "HEXAGONAL": ("ab", "ab"),
    "HEXAGONAL_GAMMA_60": ("ab", "ab"),
    "HEXAGONAL_GAMMA_120": ("ab", "ab"),
}


def unit_cell(section: Section, reading: Reading) -> np.ndarray | None:
    """The vectors of &CELL in Angstrom, before MULTIPLE_UNIT_CELL. None if it gives none."""
    vectors = [section.keyword(name) for name in "ABC"]
    lengths, angles = section.keyword("ABC"), section.keyword("ALPHA_BETA_GAMMA", "ANGLES")
    cells = []
    if any(vectors):
        if not all(vectors):
            raise ValueError("&CELL lacks one of the vectors A, B and C; give all three.")
        cells.append(np.array([line.numbers(3, LENGTHS) for line in vectors if line]))
    if lengths:
        degrees = angles.numbers(3, _ANGLES) if angles else [90.0] * 3
        cells.append(cell_from_parameters([*lengths.numbers(3, LENGTHS), *degrees]))
    if name := section.keyword("CELL_FILE_NAME"):
        cells = [_cell_file(name, section.keyword("CELL_FILE_FORMAT"), reading)]
    if len(cells) > 1 and not np.allclose(cells[0], cells[1], atol=1e-4):
        raise ValueError("&CELL gives one cell by A, B and C, and another by ABC; keep one.")
    if cells and (symmetry := section.keyword("SYMMETRY")):
        _check_symmetry(cells[0], symmetry)
    return cells[0] if cells else None


def _cell_file(name: Line, form: Line | None, reading: Reading) -> np.ndarray:
    """The last cell of CP2K's own .cell file or of NAMD's XSC file, or that of a CIF file."""
    file_format, text = form.value().upper() if form else "CP2K", named_file(name, reading.folder)
    try:
        if file_format == "CIF":
            from kspy.input.structures.cif import cif_cell

            return cif_cell(text)
        if file_format not in ("CP2K", "XSC") or not (rows := filled_rows(text, "#")):
            raise ValueError("no cell can be read from it; give A, B and C in &CELL.")
        rows[-1].numbers(0, 12 if file_format == "CP2K" else 11)  # a number follows the cell's nine
        return np.reshape(rows[-1].numbers(2 if file_format == "CP2K" else 1, 9), (3, 3))
    except ValueError as error:
        raise name.error(f"{quoted(name.value())}: {error}") from None


def _check_symmetry(cell: np.ndarray, symmetry: Line) -> None:
    """CP2K bends a cell to its SYMMETRY, so the two must agree for the cell to be the one used."""
    name, parameters = symmetry.value().upper(), cell_to_cellpar(cell)
    equal, right = (["abc".index(x) for x in each] for each in _SYMMETRIES.get(name, ("", "")))
    misfits = [*np.diff(parameters[equal]), *(parameters[3:][right] - 90)]
    if name.startswith("HEXAGONAL"):
        misfits.append(abs(parameters[5] - 90) - 30)
    if name == "RHOMBOHEDRAL":
        misfits += list(np.diff(parameters[3:]))
    if np.abs(misfits).max(initial=0) > 2e-3:
        raise symmetry.error(
            f"the cell is not {name}, and CP2K would change it to be so. Give its real lengths "
            "and angles, or remove SYMMETRY."
        )


def periodicity(force_eval: Section, notes: list[str]) -> np.ndarray:
    """The directions that are periodic both in &CELL and, if that says anything, in &POISSON."""
    paths = [("SUBSYS", "CELL"), ("DFT", "POISSON"), ("MM", "POISSON")]
    stated = [force_eval.section(*path).keyword("PERIODIC") for path in paths]
    words = [line.value().upper() for line in stated if line]
    for line in filter(None, stated):
        if line.value().upper() not in ("NONE", "X", "Y", "Z", "XY", "XZ", "YZ", "XYZ"):
            raise line.error(f"PERIODIC {quoted(line.value())} is not known; use XYZ, XY or NONE.")
    pbc = np.array([all(axis in word for word in words) for axis in "XYZ"])
    if len({*words, *([] if stated[0] else ["XYZ"])}) > 1:
        both = "".join(np.array(list("XYZ"))[pbc]) or "NONE"
        notes.append(f"&CELL and &POISSON differ in PERIODIC. Using {both}.")
    return pbc
