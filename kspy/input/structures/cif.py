"""Crystallographic information files, CIF and mmCIF: what their tags say of the structure."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
from ase import Atoms

from kspy.input.structures import cif_moments, space_groups, symmetry
from kspy.input.structures.checks import check_atoms, check_cell, check_distinct, is_filler
from kspy.input.structures.cif_syntax import OPERATION_TAGS, Block, column, numbers, parse_cif
from kspy.input.structures.labels import check_real, ghost_error, labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    cell_from_parameters,
    check_count,
    check_last_number,
    check_occupancies,
    truncated,
)
from kspy.input.words import quoted

_CELL_TAGS = (
    *(f"_cell_length_{axis}" for axis in "abc"),
    *(f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")),
)
_GROUP_TAGS = (
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_it_number",
    "_symmetry_int_tables_number",
)
_HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_SETTING_TAGS = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
#: Superspace groups list their operations under tags of their own.
_OTHER_OPERATIONS = re.compile(r"_space_group_symop_(magn_)?ssg_")


def _structures(text: str, last_needed: bool = False) -> list[Block]:
    """The data blocks that have atoms."""
    blocks = parse_cif(text)
    found = [each for each in blocks if each.keys() & {"_atom_site_fract_x", "_atom_site_cartn_x"}]
    # The last block may be a cut copy of a structure, which has only tags that those before have.
    cut = found and blocks[-1] is not found[-1] and blocks[-1].keys() <= found[-1].keys()
    if cut and last_needed:
        raise truncated("its last block has no atoms")
    return found


def _symmetry(block: Block, cell: np.ndarray, reading: Reading) -> symmetry.Symmetry:
    """The listed operations, or else those of the named space group, or else P 1."""
    if triplets := column(block, *OPERATION_TAGS):
        return symmetry.from_triplets(triplets, cell)
    name, code, hall = (
        "".join(column(block, *tags)[:1]) for tags in (_GROUP_TAGS, _SETTING_TAGS, _HALL_TAGS)
    )
    if not (name or hall) and any(block[tag][1:] for tag in filter(_OTHER_OPERATIONS.match, block)):
        raise ValueError("its superspace group is not read; list all atoms, in P 1.")
    magnetic = "".join(column(block, "_space_group_magn_name_bns", "_space_group_magn_number_bns"))
    if not (name or hall) and magnetic.replace(" ", "") not in ("", "P1", "1.1"):
        raise ValueError("it names a magnetic group, but lacks its operations; list them.")
    if (name or hall).replace(" ", "").upper() in ("", "P1", "1"):
        return symmetry.from_triplets(["x,y,z"], cell)
    reading.notes.append(f"it lists no symmetry operations. Using those of {quoted(name or hall)}.")
    return space_groups.from_name(name, cell, code, hall)


def _check_formula(block: Block, atoms: Atoms) -> None:
    """Refuse atoms that miss the stated formula, as in a cut file or one with no hydrogens."""
    formula = " ".join(column(block, "_chemical_formula_sum"))
    if not re.fullmatch(r"([A-Z][a-z]?([1-9][0-9]{0,6})? *)+", formula):
        return
    stated: Counter[str] = Counter()
    for symbol, count in re.findall(r"([A-Z][a-z]?)([0-9]*)", formula):
        stated["H" if symbol == "D" else symbol] += int(count or 1)
    found = Counter(atoms.get_chemical_symbols())
    ratios = {found[symbol] / count for symbol, count in stated.items()}
    least = next((int(z) for z in column(block, "_cell_formula_units_z") if z.isdecimal()), 1)
    # pymatgen's formula is that of the whole cell, and so holds Z already.
    whole_cell = ratios == {1} and all(count % max(least, 1) == 0 for count in stated.values())
    enough = whole_cell or min(ratios) >= least
    if found.keys() != stated.keys() or len(ratios) > 1 or not enough:
        raise ValueError(
            f"its atoms make {atoms.get_chemical_formula()}, but it states {least} x "
            f"{quoted(formula)}. It is truncated or lacks atoms; if that is meant, delete "
            "_chemical_formula_sum."
        )


def _check_sites(block: Block) -> None:
    """Refuse sites that are dummies, belong to several models, or lack their copies."""
    check_real(column(block, "_atom_site_label"), free_names=True)
    if "dum" in column(block, "_atom_site_calc_flag"):
        raise ghost_error("_atom_site_calc_flag dum")
    if len(models := set(column(block, "_atom_site_pdbx_pdb_model_num"))) > 1:
        raise ValueError(f"it has {len(models)} models; keep one, or use the PDB file and `frame`.")
    if "generate" in column(block, "_struct_ncs_oper_code"):
        raise ValueError("it leaves out the copies that _struct_ncs_oper makes; list all atoms.")


def _check_last_row(text: str) -> None:
    """Refuse a file that is cut inside the last number of a loop."""
    rows = [Row(at, line.split()) for at, line in enumerate(text.split("\n"), 1)][-4:]
    if len(rows[-1].words) >= 4:
        check_last_number(text, [row for row in rows if len(row.words) == len(rows[-1].words)])


def _cell(block: Block) -> np.ndarray:
    return cell_from_parameters([numbers(block, tag)[0] for tag in _CELL_TAGS])


def cif_cell(text: str) -> np.ndarray:
    """The cell of the last structure in a CIF file."""
    blocks = _structures(text)
    return _cell(blocks[Reading().select_frame(len(blocks))])


def read_cif(text: str, reading: Reading) -> Atoms:
    blocks = _structures(text, last_needed=(reading.frame or 0) <= 0)
    block = blocks[reading.select_frame(len(blocks))]
    _check_last_row(text)
    labels = column(block, "_atom_site_type_symbol", "_atom_site_label")
    check_count(len(labels))
    _check_sites(block)
    fractional = "_atom_site_fract_x" in block
    columns = [
        numbers(block, f"_atom_site_{'fract' if fractional else 'cartn'}_{x}") for x in "xyz"
    ]
    if any(len(each) != len(labels) for each in columns):
        raise ValueError("its sites do not each have a label and three coordinates; complete them.")
    sites = np.transpose(columns)
    if column(block, "_atom_site_occupancy"):
        check_occupancies(numbers(block, "_atom_site_occupancy", unknown="1"), labels)
    cell = _cell(block) if fractional or column(block, "_cell_length_a") else None
    if cell is None or (is_filler(cell) and not fractional):  # the input's `cell` may replace it
        atoms = labelled_atoms(labels, sites, cell, reading.notes)
        owners = np.arange(len(atoms))
    else:
        check_cell(cell)
        sites = sites if fractional else sites @ np.linalg.inv(cell)
        unit = labelled_atoms(labels, sites @ cell, cell, reading.notes)
        atoms, owners = _whole_cell(unit, sites, block, reading)
    _check_formula(block, atoms)
    if len(column(block, "_atom_site_pdbx_formal_charge")) == len(labels):
        atoms.info["charge"] = np.take(
            numbers(block, "_atom_site_pdbx_formal_charge", "0"), owners
        ).sum()
    return atoms


def _whole_cell(
    unit: Atoms, sites: np.ndarray, block: Block, reading: Reading
) -> tuple[Atoms, np.ndarray]:
    """All atoms of the cell with their moments, and the index of each one's site."""
    check_atoms(unit)
    check_distinct(unit)
    cell = unit.cell.array
    group = cif_moments.magnetic_group(block, cell)
    operations = group[0] if group else _symmetry(block, cell, reading)
    unit.new_array("site", np.arange(len(unit)))
    atoms = symmetry.expand(unit, sites, operations)
    owners = atoms.arrays.pop("site")
    if (moments := cif_moments.listed_moments(block, len(sites))).any():
        if not group and len(atoms) > len(sites):
            raise ValueError("it has moments but no magnetic group; list all atoms, in P 1.")
        group = group or (operations, np.ones(len(operations.rotations)))
        images = zip(owners, atoms.get_scaled_positions(), strict=True)
        atoms.set_initial_magnetic_moments(
            [cif_moments.moment_of_image(moments[i], sites[i], at, group, cell) for i, at in images]
        )
    return atoms, owners
