"""What ASE's readers of LAMMPS's data and dump files leave out: units, counts and elements."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers

from kspy.input import units
from kspy.input.structures.ase_process import Request, read_with_limits
from kspy.input.structures.labels import check_real
from kspy.input.structures.reading import HEAVY_HYDROGENS, Row, check_count, filled_rows, truncated
from kspy.input.words import quoted

_STYLES = ("metal", "real", "si", "cgs", "electron", "micro", "nano")
#: United atoms: CH, CH2, CH3 and CH4. The second weighs nearly as much as nitrogen.
_UNITED = (13.019, 14.027, 15.035, 16.043)


def no_elements_error() -> ValueError:
    return ValueError("it has atom types but no elements; add its masses or elements.")


def _read(request: Request, style: str | None) -> Atoms:
    """The atoms in the unit style that the file states, or else in Angstrom."""
    if style is not None and style not in _STYLES:
        raise ValueError(f"its units are {quoted(style)}, which have no size; convert it.")
    request.options["units"] = style or "metal"
    atoms, reading = read_with_limits(request), request.reading
    if style is None and reading.dynamics and atoms.get_momenta().any():
        speeds = units.SPEED.sizes
        if reading.velocity_unit:
            factor = speeds[reading.velocity_unit] / speeds["Ang/ps"]
            atoms.set_momenta(atoms.get_momenta() * factor)
        else:
            reading.warnings.append(
                "it states no units. Reading velocities in Ang/ps, as for `units metal`; "
                "for `units real`, set md.velocity_unit to Ang/fs."
            )
    return atoms


def _section(rows: list[Row], name: str) -> list[Row]:
    """The rows of numbers under a heading."""
    start = next((at + 1 for at, row in enumerate(rows) if row.words == [name]), len(rows))
    stop = (at for at in range(start, len(rows)) if len(rows[at].words) == 1 or _titled(rows[at]))
    return rows[start : next(stop, len(rows))]


def _titled(row: Row) -> bool:
    """Whether a row is a heading of several words, such as Pair Coeffs."""
    return row.words[0][0].isalpha() and row.words[-1] in ("Coeffs", "Labels")


def read_data(request: Request, text: str) -> Atoms:
    """A data file, with its counts checked and its types named by their masses."""
    title, _, body = text.partition("\n")
    rows = filled_rows("\n" + body, "#")
    counts = {row.words[1]: row for row in reversed(rows) if len(row.words) == 2}
    if "atoms" not in counts:
        raise truncated("its header does not say how many atoms there are")
    check_count(counts["atoms"].integer(0))
    for name, heading in (("atoms", "Atoms"), ("bonds", "Bonds"), ("atoms", "Velocities")):
        found, stated = (
            len(_section(rows, heading)),
            counts[name].integer(0) if name in counts else 0,
        )
        if found > stated:
            raise ValueError(f"it has {found} lines of {heading}, but states {stated} {name}.")
        if found < stated and (heading == "Atoms" or [heading] in (row.words for row in rows)):
            raise truncated(f"it has {found} of {stated} lines of {heading}")
    if not any(row.words[-1] in ("xhi", "avec") for row in rows):
        raise ValueError("it has no box; add the lines that end in xlo xhi, ylo yhi and zlo zhi.")
    style = re.search(r"\bunits\s*[= ]\s*(lj|" + "|".join(_STYLES) + r")\b", title)
    atoms = _read(request, style[1] if style else None)
    if not atoms.has("masses"):
        if "Atom Type Labels" not in text or np.array_equal(atoms.arrays["type"], atoms.numbers):
            raise no_elements_error()
        return atoms
    _name_by_mass(atoms, text, _section(rows, "Masses"))
    return atoms


def _name_by_mass(atoms: Atoms, text: str, masses: list[Row]) -> None:
    """Give each type the element in the comment on its mass or, failing that, of its mass."""
    lines = text.split("\n")
    for row in masses:
        members = atoms.arrays["type"] == row.integer(0)
        if not members.any():
            continue
        mass = atoms.get_masses()[members][0]
        comment = lines[row.line - 1].partition("#")[2].split()[:1]
        check_real(comment, free_names=True)
        misfits = np.abs(atomic_masses[1:] - mass)
        number, named = 1 + int(misfits.argmin()), atomic_numbers.get("".join(comment), 0)
        if named and abs(atomic_masses[named] - mass) < 2.1 + 0.03 * mass:  # an isotope
            number = named
        elif np.isclose(mass, list(HEAVY_HYDROGENS.values()), atol=0.02).any():
            number = 1
        elif misfits.min() > 0.1 + 0.004 * mass or np.isclose(mass, _UNITED, atol=0.006).any():
            raise row.error(
                f"no element has the mass {mass:g}: it may be a united atom, a dummy or an "
                "isotope. For an isotope, name the element in a comment, as in `2 13.003 # C`."
            )
        atoms.numbers[members] = number


def read_dump(request: Request, text: str) -> Atoms:
    """A text dump, which must have a column of elements or masses."""
    last = text.rpartition("ITEM: TIMESTEP")[2]
    stated = re.search(r"ITEM: NUMBER OF ATOMS\s+([0-9]{1,18})", last)
    found = len(filled_rows(last.partition("ITEM: ATOMS")[2])) - 1
    wanted = request.reading.frame or 0
    if not stated or found < int(stated[1]):
        if not 0 < wanted < text.count("ITEM: TIMESTEP"):
            raise truncated("its last frame lacks atoms")
        request.text = text.rpartition("ITEM: TIMESTEP")[0]
    style = re.search(r"ITEM: UNITS\s+(\w+)", text)
    if style and request.text:
        request.text = re.sub(r"ITEM: UNITS\s+\w+\n", "", request.text)
    atoms = _read(request, style[1] if style else None)
    if not re.search(r"ITEM: ATOMS.* (element|mass)\b", text):
        raise no_elements_error()
    return atoms
