"""FHI-aims's geometry.in."""

from __future__ import annotations

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.structures.charge_and_spin import FREE
from kspy.input.structures.constraints import constraints
from kspy.input.structures.files import rows_beside
from kspy.input.structures.labels import ghost_error, labelled_atoms
from kspy.input.structures.reading import Reading, Row, check_count, filled_rows
from kspy.input.words import listed, quoted

_SITES = ("atom", "atom_frac")
#: What a relaxation leaves in geometry.in.next_step, which says nothing of the structure.
_OF_THE_OPTIMISER = (
    "trust_radius",
    "hessian_block",
    "hessian_block_lv",
    "hessian_block_lv_atom",
    "hessian_file",
)
_OF_AN_ATOM = ("constrain_relaxation", "velocity", "initial_moment", "initial_charge")


def read_aims(text: str, reading: Reading) -> Atoms:
    reading.select_frame(1)
    rows = filled_rows(text, "#")
    vectors: list[Row] = []
    sites: list[Row] = []
    properties: list[tuple[int, Row]] = []
    ignored: dict[str, None] = {}
    after_atom = False
    for row in rows:
        if (keyword := row.words[0]) in ("empty", "pseudocore"):
            raise row.error(ghost_error(f"`{keyword}`"))
        if keyword in _SITES or keyword == "lattice_vector":
            after_atom = keyword in _SITES
            (sites if after_atom else vectors).append(row)
        elif keyword in _OF_AN_ATOM and after_atom:
            properties.append((len(sites) - 1, row))
        elif row is rows[-1] and len(row.words) == 1 and not text.endswith("\n"):
            raise row.error(f"the file is truncated at {quoted(keyword)}; copy it again.")
        elif keyword not in _OF_THE_OPTIMISER:
            ignored[quoted(keyword)] = None
    check_count(len(sites))
    if not sites:
        raise ValueError("it has no atoms of FHI-aims. It is truncated, or needs its `format`.")
    if len(vectors) > 3:
        raise vectors[3].error("there are more than three lattice vectors; remove this one.")
    cell = np.array([row.numbers(1) for row in vectors] + [[0.0] * 3] * (3 - len(vectors)))
    positions = np.array([row.numbers(1) for row in sites])
    fractional = np.array([row.words[0] == "atom_frac" for row in sites])
    if fractional.any() and len(vectors) < 3:
        raise ValueError("it has atom_frac but not three lattice vectors; is it truncated?")
    positions[fractional] = positions[fractional] @ cell
    for row in sites:
        if len(row.words) < 5:
            raise row.error("it names no species; the line is truncated.")
    labels = [row.words[4] for row in sites]
    atoms = labelled_atoms(labels, positions, cell if vectors else None, reading.notes)
    atoms.pbc = cell.any(axis=1)
    _set_properties(atoms, properties)
    if ignored:
        reading.warnings.append(f"its keywords {listed(ignored, 'and')} are ignored.")
    _read_control(atoms, reading)
    return atoms


def _read_control(atoms: Atoms, reading: Reading) -> None:
    """Take the charge and the spin from the control.in beside a geometry.in."""
    if not reading.path.name.startswith("geometry.in"):
        return
    rows = {row.words[0]: row for row in rows_beside(reading.folder / "control.in", "#")}
    stated: dict[str, float | str] = {}
    if "charge" in rows:
        stated["charge"] = rows["charge"].numbers(1, 1)[0]
    if "fixed_spin_moment" in rows:
        stated["multiplicity"] = 1 + abs(rows["fixed_spin_moment"].numbers(1, 1)[0])
    elif "spin" in rows and "collinear" in rows["spin"].words:
        stated["multiplicity"] = FREE
    if stated:
        atoms.info.update(stated)
        reading.notes.append(f"control.in beside it gives the {listed(stated, 'and')}.")


def _set_properties(atoms: Atoms, properties: list[tuple[int, Row]]) -> None:
    """Set velocities, moments, charges and constraints from rows, each with its atom's index."""
    fixed, velocities = np.zeros((len(atoms), 3), bool), np.zeros((len(atoms), 3))
    values = {name: np.zeros(len(atoms)) for name in ("initial_moment", "initial_charge")}
    for index, row in properties:
        if row.words[0] == "velocity":
            velocities[index] = row.numbers(1)
        elif row.words[0] in values:
            values[row.words[0]][index] = row.numbers(1, 1)[0]
        else:
            word = "".join(row.words[1:]).lower()
            axes = {".true.": "xyz", ".false.": ""}.get(word, word)
            if not word or set(axes) - set("xyz"):
                raise row.error("expected .true., .false., x, y or z; is the line truncated?")
            fixed[index] |= [axis in axes for axis in "xyz"]
    if velocities.any():
        atoms.set_velocities(velocities * units.SPEED.sizes["Ang/ps"])
    if values["initial_moment"].any():
        atoms.set_initial_magnetic_moments(values["initial_moment"])
    if values["initial_charge"].any():
        atoms.set_initial_charges(values["initial_charge"])
    atoms.set_constraint(constraints(fixed, np.eye(3)))
