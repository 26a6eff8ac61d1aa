"""Crystallographic information files. ASE splits the text, and the meaning is checked here."""

from __future__ import annotations

import io
import re
import warnings
from collections import Counter, deque
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.cif import CIFBlock, parse_cif

from kspy.input import units
from kspy.input.structures import symmetry
from kspy.input.structures.checks import check_atoms, check_cell, check_distinct
from kspy.input.structures.labels import check_real, ghost_error, labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    cell_from_parameters,
    check_count,
    check_ending,
    check_occupancies,
    split_rows,
    truncated,
)
from kspy.input.words import quoted

Tags = Mapping[str, Any]

_OPERATIONS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_GROUP = (
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_it_number",
    "_symmetry_int_tables_number",
    "_space_group_name_hall",
    "_symmetry_space_group_name_hall",
)
_ORIGIN = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
_UNKNOWN = ("?", ".", "")


def _column(tags: Tags, *names: str) -> list[str]:
    """The values of the first of these tags that has any."""
    for name in names:
        given = tags.get(name, [])
        values = [str(each) for each in (given if isinstance(given, list) else [given])]
        values = [re.split(r"\s#", value)[0].strip().strip("'\"") for value in values]
        if any(value not in _UNKNOWN for value in values):
            return values
    return []


def _numbers(tags: Tags, name: str, unknown: str = "?") -> list[float]:
    if not (values := _column(tags, name)):
        raise ValueError(f"it lacks {name}; add it, and check that the file is not truncated.")
    try:
        return [units.number(unknown if v in _UNKNOWN else v.partition("(")[0]) for v in values]
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _blocks(text: str, last_needed: bool = False) -> list[Tags]:
    deque(split_rows(enumerate(text.split("\n"), 1)), maxlen=0)  # ASE will keep every word
    filled = "\n".join(line.strip() for line in text.split("\n") if line.strip())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Wrong number")  # where ASE would drop an atom
        try:
            blocks = list(parse_cif(io.StringIO(filled)))
        except (AssertionError, IndexError, RuntimeError, ValueError, Warning) as error:
            raise ValueError(
                f"it is truncated or not valid CIF ({str(error)[:120]!r}); copy it again."
            ) from None
    every = [{name.replace(".", "_"): value for name, value in b.items()} for b in blocks]
    sited: list[Tags] = [
        tags for tags in every if tags.keys() & {"_atom_site_fract_x", "_atom_site_cartn_x"}
    ]
    # The last block may be a cut copy of a structure, which has only tags that those before have.
    cut = sited and every[-1] is not sited[-1] and every[-1].keys() <= sited[-1].keys()
    if cut and last_needed:
        raise truncated("its last block has no atoms")
    return sited


def _symmetry(tags: Tags, cell: np.ndarray, reading: Reading) -> symmetry.Symmetry:
    if operations := _column(tags, *_OPERATIONS):
        return symmetry.from_operations(operations, cell)
    name = (_column(tags, *_GROUP) or ["P 1"])[0]
    if name.replace(" ", "").upper() in ("P1", "1"):
        return symmetry.from_operations(["x,y,z"], cell)
    reading.notes.append(f"it lists no symmetry operations. Using those of {quoted(name)}.")
    return symmetry.from_name(name, "".join(_column(tags, *_ORIGIN)), cell)


def _check_formula(tags: Tags, atoms: Atoms) -> None:
    """Atoms are missing from a truncated file, and hydrogens from many an X-ray structure."""
    formula = " ".join(_column(tags, "_chemical_formula_sum"))
    if not re.fullmatch(r"([A-Z][a-z]?([1-9][0-9]{0,6})? *)+", formula):
        return
    stated: Counter[str] = Counter()
    for symbol, count in re.findall(r"([A-Z][a-z]?)([0-9]*)", formula):
        stated["H" if symbol == "D" else symbol] += int(count or 1)
    found = Counter(atoms.get_chemical_symbols())
    ratios = {found[symbol] / count for symbol, count in stated.items()}
    least = next((int(z) for z in _column(tags, "_cell_formula_units_z") if z.isdecimal()), 1)
    if found.keys() != stated.keys() or len(ratios) > 1 or min(ratios) < least:
        raise ValueError(
            f"its atoms make {atoms.get_chemical_formula()}, but it states {least} x "
            f"{quoted(formula)}. It is truncated or lacks atoms; if that is meant, delete "
            "_chemical_formula_sum."
        )


def _check_ending(text: str) -> None:
    rows = [Row(at, line.split()) for at, line in enumerate(text.split("\n"), 1)][-4:]
    if len(rows[-1].words) >= 4:
        check_ending(text, [row for row in rows if len(row.words) == len(rows[-1].words)])


def _cell(tags: Tags) -> np.ndarray:
    return cell_from_parameters([_numbers(tags, name)[0] for name in CIFBlock.cell_tags])


def cif_cell(text: str) -> np.ndarray:
    """The cell of the last structure in a CIF file."""
    blocks = _blocks(text)
    return _cell(blocks[Reading().pick(len(blocks))])


def read_cif(text: str, reading: Reading) -> Atoms:
    blocks = _blocks(text, last_needed=(reading.frame or 0) <= 0)
    tags = blocks[reading.pick(len(blocks))]
    _check_ending(text)
    labels = _column(tags, "_atom_site_type_symbol", "_atom_site_label")
    check_count(len(labels))
    check_real(_column(tags, "_atom_site_label"), free_names=True)
    if "dum" in _column(tags, "_atom_site_calc_flag"):
        raise ghost_error("_atom_site_calc_flag dum")
    fractional = "_atom_site_fract_x" in tags
    columns = [
        _numbers(tags, f"_atom_site_{'fract' if fractional else 'cartn'}_{x}") for x in "xyz"
    ]
    if any(len(column) != len(labels) for column in columns):
        raise ValueError("its sites do not each have a label and three coordinates; complete them.")
    sites = np.transpose(columns)
    if _column(tags, "_atom_site_occupancy"):
        check_occupancies(_numbers(tags, "_atom_site_occupancy", unknown="1"), labels)
    if not fractional and not _column(tags, "_cell_length_a"):
        atoms = labelled_atoms(labels, sites, None, reading.notes)
        _check_formula(tags, atoms)
        return atoms
    cell = _cell(tags)
    check_cell(cell)
    sites = sites if fractional else sites @ np.linalg.inv(cell)
    listed = labelled_atoms(labels, sites @ cell, cell, reading.notes)
    check_atoms(listed)
    check_distinct(listed)
    group = _symmetry(tags, cell, reading)
    positions, owners = symmetry.expand(sites, listed.get_chemical_symbols(), group, cell)
    atoms = listed[owners]
    atoms.positions = positions @ cell
    _check_formula(tags, atoms)
    return atoms
