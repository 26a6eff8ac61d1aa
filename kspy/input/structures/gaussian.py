"""Gaussian's inputs: Cartesian coordinates or a Z-matrix, in the units of the route section."""

from __future__ import annotations

import itertools
import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from kspy.input import units
from kspy.input.structures.constraints import constraints, hold_listed
from kspy.input.structures.labels import (
    atoms_with_ghosts,
    check_real,
    fractional_nucleus_error,
)
from kspy.input.structures.reading import (
    Reading,
    Row,
    check_count,
    check_last_number,
    set_isotopes,
    split_rows,
    truncated,
)
from kspy.input.structures.zmatrix import zmatrix_positions

_CHARGE_AND_SPIN = re.compile(r"[-+]?[0-9]+ [0-9]+( [-+]?[0-9]+ [-+]?[0-9]+)*")
_UNITS = re.compile(r"(?<![\w=(])units?\s*(?:=?\s*\(([^()]*)\)|[= ]\s*(\w+))")


def _jobs(text: str) -> list[list[Row]]:
    """The lines of each job, blank ones too, without comments and Link 0 commands."""
    jobs: list[list[Row]] = [[]]
    bare = re.sub(r"(?<=[^\s!])[ \t]*+!.*", "", text)
    for row in split_rows(enumerate(bare.split("\n"), 1)):
        first = "".join(row.words[:1])
        if first.lower() == "--link1--":
            jobs.append([])
        elif not first.startswith(("!", "%")):
            jobs[-1].append(row)
    return jobs


def _fields(row: Row) -> Row:
    """Commas, slashes and equals signs separate too, outside a label's brackets."""
    line = re.sub(r" ?\([^()]*\)", lambda found: found[0].replace(" ", ""), " ".join(row.words))
    return Row(row.line, re.findall(r"(?:\([^()]*\)|[^\s,/=])+", line))


def _sections(job: list[Row]) -> tuple[str, list[list[Row]]]:
    """The route in lower case, and the sections from the charge and multiplicity on."""
    groups = itertools.groupby(job, lambda row: bool(row.words))
    sections = [list(rows) for filled, rows in groups if filled]
    routed = bool(sections) and sections[0][0].words[0].startswith("#")
    route = " ".join(word for row in sections[0] for word in row.words).lower() if routed else ""
    for at, section in enumerate(sections):
        for start, row in enumerate(section[:-1]):
            if _CHARGE_AND_SPIN.fullmatch(" ".join(_fields(row).words)):
                rest = [section[start:], *sections[at + 1 :]]
                return route, [[*map(_fields, each)] for each in rest]
    return route, []


def _label(row: Row) -> tuple[str, str | None]:
    """An atom's label without its force-field type and options, and its isotope if it has one."""
    label, _, options = row.words[0].partition("(")
    if label.lower().endswith("-bq") and "(" not in row.words[0]:
        return label, None
    check_real([label, row.words[0]])
    if "znuc" in options.lower():
        raise row.error(fractional_nucleus_error("Znuc"))
    isotope = re.search(r"\biso=([0-9.]+)", options, re.IGNORECASE)
    return label.partition("-")[0], isotope[1] if isotope else None


def _variables(rows: list[Row]) -> dict[str, float]:
    pairs = [row for row in rows if len(row.words) > 1 and units.NUMBER.fullmatch(row.words[1])]
    return {row.words[0].lower(): row.numbers(1, 1)[0] for row in pairs}


def _freeze(atoms: Atoms, rows: list[Row], reading: Reading) -> None:
    """Apply ModRedundant's frozen atoms and bonds, such as `X 1 F` and `B 1 2 F`."""
    lines = [" ".join(row.words).upper() for row in rows]
    frozen = [line for line in lines if re.fullmatch(r"([XBADL] )?[-0-9.* ]+ F", line)]
    hold_listed(atoms, {line: line.lstrip("XBADL ").split()[:-1] for line in frozen}, 1, reading)


def read_gaussian(text: str, reading: Reading) -> Atoms:
    jobs = [job for job in map(_sections, _jobs(text)) if job[1]]
    if not jobs:
        raise ValueError(
            "it has no line of charge and multiplicity with atoms below it. It is truncated, or "
            "its geometry is in a checkpoint file."
        )
    route, ((charge_and_spin, *rows), *later) = jobs[reading.select_frame(len(jobs))]
    stated = re.findall(r"\w+", " ".join(map(" ".join, _UNITS.findall(route))))
    length = Bohr if any(word.startswith(("au", "bohr")) for word in stated) else 1.0
    heading = re.compile("(variables|constants):?", re.IGNORECASE)
    end = next((at for at, r in enumerate(rows) if heading.match("".join(r.words))), len(rows))
    rows, variables = rows[:end], _variables([*itertools.chain(*later[:2]), *rows[end:]])
    rows = [row for row in rows if row.words]
    vectors = [row for row in rows if row.words[0].upper() == "TV"]
    sites = [row for row in rows if row.words[0].upper() != "TV"]
    check_count(len(sites))
    if not sites or len(vectors) > 3:
        raise truncated("it has no atoms, or not a cell's three Tv at most")
    labels, isotopes = zip(*map(_label, sites), strict=True)
    frozen = np.zeros(len(sites), bool)
    if len(sites[0].words) == 1:
        radians = any(word.startswith("rad") for word in stated)
        positions = zmatrix_positions(sites, variables, radians)
    else:
        coded = [len(row.words) > 4 and row.words[1] in ("0", "-1") for row in sites]
        for row, code in zip(sites, coded, strict=True):
            if len(row.words) > 4 + code and units.NUMBER.fullmatch(row.words[4 + code]):
                raise row.error("expected an element and x, y, z; is there a decimal comma?")
        frozen = np.array(coded) & [row.words[1:2] == ["-1"] for row in sites]
        positions = np.array([r.numbers(1 + code) for r, code in zip(sites, coded, strict=True)])
        check_last_number(text, rows)
    if len(vectors) in (1, 2):
        raise vectors[-1].error(
            "a cell needs three Tv, with vacuum around a sheet or a wire; is the file truncated?"
        )
    cell = np.array([row.numbers(1) for row in vectors] + [[0.0] * 3] * (3 - len(vectors))) * length
    atoms = atoms_with_ghosts(labels, positions * length, cell if vectors else None, reading.notes)
    atoms.pbc = cell.any(axis=1)
    atoms.set_constraint(constraints(np.outer(frozen, np.ones(3, bool)), np.eye(3)))
    atoms.info.update(charge=charge_and_spin.integer(0), multiplicity=charge_and_spin.integer(1))
    set_isotopes(atoms, {at: units.number(mass) for at, mass in enumerate(isotopes) if mass})
    if re.search(r"modred|addred", route):
        _freeze(atoms, [*itertools.chain(*later)], reading)
    if rows[-1].line >= text.count("\n"):
        reading.warnings.append(
            f"it lacks the blank line that ends a geometry, so it may be truncated. Check that its "
            f"{len(atoms)} atoms are all there are."
        )
    return atoms
