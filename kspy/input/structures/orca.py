"""ORCA's inputs: the block that begins with `* xyz`, `* xyzfile`, `* int` or `* gzmt`."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from kspy.input import units
from kspy.input.structures.constraints import hold_listed
from kspy.input.structures.files import contents, plain_text
from kspy.input.structures.labels import atoms_with_ghosts, fractional_nucleus_error, ghost_error
from kspy.input.structures.reading import (
    Reading,
    Row,
    check_count,
    filled_rows,
    set_isotopes,
    truncated,
)
from kspy.input.structures.xyz import read_xyz
from kspy.input.structures.zmatrix import zmatrix_positions
from kspy.input.words import quoted

_BOHRS = re.compile(r"^(!.*\bbohrs?\b|.*\bunits bohrs?\b)", re.IGNORECASE)
_COORDINATE_TYPES = ("xyz", "xyzfile", "int", "internal", "gzmt")


def read_orca(text: str, reading: Reading) -> Atoms:
    rows = filled_rows(text.replace("*", " * "), "#")
    starts = [
        at
        for at, row in enumerate(rows)
        if row.words[0] == "*" and "".join(row.words[1:2]).lower() in _COORDINATE_TYPES
    ]
    start = starts[reading.select_frame(len(starts))]
    head = rows[start]
    breaks = [at for at, row in enumerate(rows) if row.words[0].lower() == "$new_job"]
    first = max((at for at in breaks if at < start), default=0)
    job = rows[first : min((at for at in breaks if at > start), default=len(rows))]
    bohrs = any(_BOHRS.match(" ".join(row.words)) for row in job)
    if head.words[1].lower() == "xyzfile":
        name = "".join(head.words[4:5])
        try:
            atoms = read_xyz(plain_text(contents(reading.folder / name)), Reading())
        except ValueError as error:
            raise head.error(f"{quoted(name)}: {error}") from None
        if bohrs:
            raise head.error(
                "with `! Bohrs` the unit of the XYZ file is not clear; name that file."
            )
    else:
        stop = next((at for at in range(start + 1, len(rows)) if rows[at].words[-1] == "*"), None)
        if stop is None:
            raise truncated("the * that ends its coordinates is missing")
        sites = [
            Row(row.line, [w for w in row.words if w != "*"]) for row in rows[start + 1 : stop + 1]
        ]
        atoms = _atoms([row for row in sites if row.words], head.words[1].lower(), bohrs, reading)
    atoms.info.update(charge=head.integer(2), multiplicity=head.integer(3))
    _constrain(atoms, " ".join(word for row in job for word in row.words), reading)
    return atoms


def _constrain(atoms: Atoms, job: str, reading: Reading) -> None:
    """Apply the constraints of %geom, such as {C 0 C}, {C 2:5 C} and {B 0 1 C}."""
    frozen: dict[str, list[str]] = {}
    for kind, inside in re.findall(r"\{ ?([A-Z]) ([^{}]*) C ?\}", job.upper()):
        if kind == "C" and (span := re.fullmatch("([0-9]{1,6}) ?: ?([0-9]{1,6})", inside)):
            frozen |= {f"C {at}": [str(at)] for at in range(int(span[1]), int(span[2]) + 1)}
        else:
            frozen[f"{kind} {inside}"] = inside.split() if kind in "CB" else []
    if re.search(r"\binvertconstraints true", job, re.IGNORECASE):
        reading.warn_of_constraints(["InvertConstraints"])
    else:
        hold_listed(atoms, frozen, 0, reading)


def _atoms(rows: list[Row], coordinate_type: str, bohrs: bool, reading: Reading) -> Atoms:
    check_count(len(rows))
    if not rows:
        raise ValueError("there are no atoms in it; check that it is not truncated.")
    for row in rows:
        line = " ".join(row.words)
        if ":" in line.replace(row.words[0], "", 1) or ">" in line:
            raise row.error(ghost_error(quoted(line)))
        if re.search(r"\bZ ?=", line, re.IGNORECASE):
            raise row.error(fractional_nucleus_error("Z ="))
    if coordinate_type == "xyz":
        positions = np.array([row.numbers(1) for row in rows])
    elif coordinate_type == "gzmt":
        positions = zmatrix_positions(rows, {})
    else:  # the three atoms come first, then the length and the two angles
        for row in rows:
            row.numbers(1, 6)
        order = (0, 1, 4, 2, 5, 3, 6)
        zmatrix = [
            Row(r.line, [r.words[k] for k in order[: 1 + 2 * i]]) for i, r in enumerate(rows)
        ]
        positions = zmatrix_positions(zmatrix, {})
    labels = [row.words[0] for row in rows]
    atoms = atoms_with_ghosts(labels, positions * (Bohr if bohrs else 1), None, reading.notes)
    masses = [re.search(r" M ?= ?([0-9.]+)", " ".join(row.words), re.IGNORECASE) for row in rows]
    set_isotopes(atoms, {at: units.number(mass[1]) for at, mass in enumerate(masses) if mass})
    return atoms
