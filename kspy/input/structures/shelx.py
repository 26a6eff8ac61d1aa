"""SHELX's .res and .ins files, also as AIRSS writes them.

ASE's reader passes over LATT, SYMM and occupancies, and takes an atom's name for its element.
"""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.structures import symmetry, whole_cell
from kspy.input.structures.checks import check_cell
from kspy.input.structures.labels import check_real, labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    cell_from_parameters,
    check_count,
    check_occupancies,
    filled_rows,
    truncated,
)

#: The instructions whose first argument may be a whole number, as an atom's is.
_INSTRUCTIONS = re.compile(
    r"ABIN|ACTA|AFIX|BASF|BUMP|CELL|CGLS|CHIV|DAMP|DANG|DEFS|DELU|DFIX|EXTI|FLAT|FMAP|FVAR|GRID|"
    r"HFIX|ISOR|L\.S\.|LATT|LIST|MERG|MOLE|MORE|MPLA|NCSY|OMIT|PART|PLAN|REM|RESI|RIGU|SADI|SAME|"
    r"SHEL|SIMU|SIZE|SPEC|STIR|SUMP|SWAT|SYMM|TEMP|TITL|TWIN|UNIT|WGHT|WIGL|WPDB|ZERR"
)
#: By the size of LATT, which stands for P, I, R, F, A, B and C: the centring vectors in sixths.
_CENTRINGS = {
    1: [],
    2: [(3, 3, 3)],
    3: [(4, 2, 2), (2, 4, 4)],
    4: [(0, 3, 3), (3, 0, 3), (3, 3, 0)],
    5: [(0, 3, 3)],
    6: [(3, 0, 3)],
    7: [(3, 3, 0)],
}


def read_shelx(text: str, reading: Reading) -> Atoms:
    structures = _structures(text, reading)
    named: dict[str, list[Row]] = {}
    sites = []
    for row in structures[reading.select_frame(len(structures))]:
        named.setdefault(word := row.words[0].upper().partition("_")[0], []).append(row)
        if word in ("FRAG", "MOVE"):
            raise row.error(f"{word} is not read; export the structure as CIF.")
        if word == "HKLF":  # only the peaks of the difference map follow
            break
        atom = len(row.words) > 4 and row.words[1].isdecimal() and not re.fullmatch("Q[0-9]+", word)
        if atom and not _INSTRUCTIONS.fullmatch(word):
            sites.append(row)
    if "CELL" not in named or not sites:
        raise ValueError("it lacks CELL or atoms; complete it.")
    check_count(len(sites))
    check_cell(cell := cell_from_parameters(named["CELL"][0].numbers(2, 6)))
    check_real(names := [row.words[0] for row in sites], free_names=True)
    fractional = np.array([[_value(row, at, named) for at in (2, 3, 4)] for row in sites])
    unit = labelled_atoms(_elements(sites, named), fractional @ cell, cell, reading.notes)
    # AIRSS writes a moment where a refinement has its displacement parameter.
    if not named.keys() & {"UNIT", "FVAR", "ZERR"} and all(_has_moment(row) for row in sites):
        unit.set_initial_magnetic_moments([row.numbers(6, 1)[0] for row in sites])
    unit.new_array("site", np.arange(len(unit)))
    operations = _symmetry(named, cell)
    atoms = whole_cell.by_operations(unit, operations, reading)
    # On a special position SHELX's occupancy has the site's symmetry divided out; AIRSS's has not.
    shares = np.bincount(atoms.arrays.pop("site"), minlength=len(sites)) / len(operations.rotations)
    stated = np.array([_value(row, 5, named) if len(row.words) > 5 else 1.0 for row in sites])
    whole = np.isclose(stated, 1) | (np.abs(stated - shares) < 1e-4) | (shares == 0)
    check_occupancies(np.where(whole, 1, stated / shares.clip(1e-9)).tolist(), names)
    return atoms


def _structures(text: str, reading: Reading) -> list[list[Row]]:
    """The rows of each structure, with continued lines joined."""
    structures: list[list[Row]] = []
    ended, continued = True, False
    for row in filled_rows(text, "!"):
        word = row.words[0].upper()
        if ended and (word in ("TITL", "CELL") or not structures):
            structures.append([])
            ended = False
        if continued:
            structures[-1][-1].words[-1:] = row.words
        elif not ended:
            structures[-1].append(row)
        ended |= word in ("END", "HKLF")
        continued = not ended and row.words[-1] == "=" and word not in ("REM", "TITL")
    if not (ended or 0 < (reading.frame or 0) < len(structures)):
        raise truncated("it has no END")
    return structures


def _has_moment(row: Row) -> bool:
    return len(row.words) == 7 and row.numbers(5, 1) == [1]


def _value(row: Row, at: int, named: dict[str, list[Row]]) -> float:
    """A parameter 10 m + p: p itself if m is 0 or 1, or else p times the free variable m."""
    coded = row.numbers(at, 1)[0]
    variable = round(coded / 10)
    part = coded - 10 * variable
    if abs(variable) <= 1:
        return part
    free = [word for line in named.get("FVAR", []) for word in line.words[1:]]
    if abs(variable) > len(free):
        raise row.error(f"{coded:g} needs a free variable that FVAR lacks; correct it.")
    return part * (units.number(free[abs(variable) - 1]) - (variable < 0))


def _elements(sites: list[Row], named: dict[str, list[Row]]) -> list[str]:
    words = [word for row in named.get("SFAC", []) for word in row.words[1:]]
    symbols = [word.lstrip("$").capitalize() for word in words if not units.NUMBER.match(word)]
    for row in sites:
        if not 0 < row.integer(1) <= len(symbols):
            raise row.error(f"SFAC has no element {row.integer(1)}; add it.")
    return [symbols[row.integer(1) - 1] for row in sites]


def _symmetry(named: dict[str, list[Row]], cell: np.ndarray) -> symmetry.Symmetry:
    """The operations of SYMM, times LATT's centring and, if it is positive, the inversion."""
    lattice = named["LATT"][0].integer(1) if "LATT" in named else 1
    if abs(lattice) not in _CENTRINGS:
        raise named["LATT"][0].error("LATT must be from 1 to 7, or the negative of that.")
    triplets = ["x,y,z", *("".join(row.words[1:]).lower() for row in named.get("SYMM", []))]
    centres = np.array([(0, 0, 0), *_CENTRINGS[abs(lattice)]]) / 6
    operations = [
        (sign * np.array(rotation), sign * np.array(shift) + centre)
        for centre in centres
        for sign in ((1, -1) if lattice > 0 else (1,))
        for rotation, shift in map(symmetry.parse_operation, triplets)
    ]
    rotations, translations = map(np.array, zip(*operations, strict=True))
    return symmetry.checked(rotations, translations, cell)
