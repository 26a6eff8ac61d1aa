"""What ASE's reader passes over in CASTEP's .cell files: units, constraints, charge and spin."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms

from kspy.input.structures.ase_process import Request, read_with_limits
from kspy.input.structures.charge_and_spin import FREE
from kspy.input.structures.constraints import along_directions
from kspy.input.structures.files import rows_beside
from kspy.input.structures.labels import check_real
from kspy.input.structures.reading import Reading, Row, filled_rows, truncated
from kspy.input.words import listed, quoted

_UNITS = ("ang", "bohr", "m", "cm", "nm", "pm")
_FOR_ASE = ("lattice_cart", "lattice_abc", "positions_abs", "positions_frac", "species_mass")
_TRUE = ("t", "true", ".true.")
#: A word of `fix: all unfix: H C 2 N{1,3-5}`, with the numbers that follow a species.
_SHORT_FORM = re.compile(
    r" ?(?:(fix|unfix) ?:|([a-z]+(?::\w+)?)((?: [0-9]+)*| ?\{[-0-9, ]+\})(?= |$))"
)


def read_cell(request: Request, text: str) -> Atoms:
    """ASE is given only the blocks of the cell, the atoms and their masses, in its spelling."""
    blocks, keywords = _blocks(text)
    lines = []
    for name, rows in blocks.items():
        if name in _FOR_ASE:
            lines += [f"%block {name}", *(_spelt(row, name) for row in rows), f"%endblock {name}"]
    if len({name.partition("_")[0] for name in blocks if name in _FOR_ASE} - {"species"}) < 2:
        raise ValueError("it lacks the block of its lattice or its positions; is it truncated?")
    request.text = "\n".join(lines) + "\n"
    request.options["calculator_args"] = {"keyword_tolerance": 3}  # or ASE looks for CASTEP
    atoms, reading = read_with_limits(request), request.reading
    species = np.char.lower(atoms.arrays.get("castep_custom_species", list(atoms.symbols)))
    forbidden = _forbidden(blocks.get("ionic_constraints", []), species, reading)
    if keywords.get("fix_all_ions") in _TRUE:
        forbidden = {index: [np.eye(3)] for index in range(len(atoms))}
    atoms.set_constraint(along_directions(forbidden, len(atoms)))
    reading.warn_of_constraints(["NONLINEAR_CONSTRAINTS"] * ("nonlinear_constraints" in blocks))
    if reading.dynamics and "ionic_velocities" in blocks:
        reading.warnings.append("its IONIC_VELOCITIES are not used; new ones are drawn.")
    _read_param(atoms, reading)
    return atoms


def _blocks(text: str) -> tuple[dict[str, list[Row]], dict[str, str]]:
    """The rows of each block, and the value of each keyword, all in lower case."""
    blocks: dict[str, list[Row]] = {}
    keywords, rows = {}, None
    for row in filled_rows(text.lower(), "!#;"):
        if row.words[0] == "%block":
            rows = blocks.setdefault("".join(row.words[1:]), [])
        elif row.words[0] == "%endblock":
            rows = None
        elif rows is not None:
            rows.append(row)
        else:
            words = re.split("[ :=]+", " ".join(row.words))
            keywords[words[0]] = words[-1]
    if rows is not None:
        raise truncated("its last block has no %ENDBLOCK")
    return blocks, keywords


def _spelt(row: Row, block: str) -> str:
    """A line as ASE needs it, which takes any unit that it does not know for Angstrom."""
    first, *rest = row.words
    if not rest:
        if (unit := {"a0": "bohr"}.get(first, first)) not in _UNITS and block != "species_mass":
            raise row.error(f"the unit {quoted(first)} is not known; use ang or bohr.")
        return unit
    if any(word.startswith("mixture") for word in rest):
        raise row.error("a MIXTURE is a partial occupancy; choose one whole atom.")
    if block.startswith("lattice_"):
        return " ".join(row.words)
    check_real([first])
    return " ".join([first.capitalize(), *map(str.upper, rest)])


def _forbidden(
    rows: list[Row], species: np.ndarray, reading: Reading
) -> dict[int, list[np.ndarray]]:
    """The directions in which IONIC_CONSTRAINTS fixes each atom."""
    held = np.zeros(len(species), bool)
    terms: dict[int, list[tuple[int, list[float]]]] = {}
    for row in rows:
        if row.words[0].isdecimal():
            vector = row.numbers(3)
            (index,) = _members(row, species, row.words[1], [row.integer(2)])
            terms.setdefault(row.integer(0), []).append((index, vector))
        else:
            _apply_short_form(row, species, held)
    forbidden = {index: [np.eye(3)] for index in np.flatnonzero(held).tolist()}
    for (index, vector), *others in terms.values():
        if not others and any(vector):
            forbidden.setdefault(index, []).append(np.array([vector]))
    coupled = any(len(each) > 1 for each in terms.values())
    reading.warn_of_constraints(["IONIC_CONSTRAINTS that couple atoms"] * coupled)
    return forbidden


def _apply_short_form(row: Row, species: np.ndarray, held: np.ndarray) -> None:
    line, fixing = " ".join(row.words), True
    if not line.startswith(("fix", "unfix")) or _SHORT_FORM.sub("", line):
        raise row.error(f"the constraint {quoted(line)} is not read; write it like `fix: C 1`.")
    for verb, name, numbers in _SHORT_FORM.findall(line):
        if verb:
            fixing = verb == "fix"
        elif name == "all":
            held[:] = fixing
        else:
            spans = re.findall("([0-9]{1,6})(?:-([0-9]{1,6}))?", numbers)
            wanted = [each for a, b in spans for each in range(int(a), int(b or a) + 1)]
            held[_members(row, species, name, wanted)] = fixing


def _members(row: Row, species: np.ndarray, name: str, numbers: list[int]) -> list[int]:
    """The indices of the atoms with these numbers within a species; of all, for no numbers."""
    members: list[int] = np.flatnonzero(species == name).tolist()
    if not members or not all(0 < number <= len(members) for number in numbers):
        raise row.error(f"it names an atom of {quoted(name)} that is not there; correct it.")
    return [members[number - 1] for number in numbers] or members


def _read_param(atoms: Atoms, reading: Reading) -> None:
    """Take the charge and the spin from the .param file of the same name.

    Its SPIN is only where the total starts, unless SPIN_FIX is negative or occupancies are fixed.
    """
    path = reading.path.with_suffix(".param")
    rows = {row.words[0]: row for row in rows_beside(path, "!#;")}
    flags = {name for name, row in rows.items() if row.words[-1] in _TRUE}
    values = {k: rows[k].numbers(1, 1)[0] for k in ("charge", "spin", "spin_fix") if k in rows}
    stated: dict[str, float | str] = {k: v for k, v in values.items() if k == "charge"}
    if values.get("spin") or flags & {"spin_polarized", "spin_polarised"}:
        fixed = "spin" in values and (values.get("spin_fix", 0) < 0 or "fix_occupancy" in flags)
        stated["multiplicity"] = 1 + abs(values["spin"]) if fixed else FREE
    if stated:
        atoms.info.update(stated)
        reading.notes.append(f"{path.name} beside it gives the {listed(stated, 'and')}.")
