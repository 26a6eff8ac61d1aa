"""ABINIT's inputs.

ASE's reader knows no defaults, repeats, fractions, units, angles or fixed atoms.
"""

from __future__ import annotations

import math
import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from kspy.input import units
from kspy.input.structures.charge_and_spin import FREE
from kspy.input.structures.constraints import constraints
from kspy.input.structures.labels import fractional_nucleus_error
from kspy.input.structures.reading import (
    Reading,
    cell_from_parameters,
    check_count,
    filled_rows,
    set_isotopes,
)
from kspy.input.words import quoted

_UNREAD = (
    "natrd",
    "nobj",
    "mixalch",
    "structure",
    "xyzfile",
    "include",
    "supercell_latt",
    "spgroup",
)
#: The variables of the structure, which a suffix would give to one dataset alone.
_OF_A_DATASET = re.compile(
    r"(acell|rprim|angdeg|scalecart|natom|ntypat|typat|znucl|xred|xcart|xangst)[0-9?:+*]+"
)
_VALUE = re.compile(r"[-+*.0-9]|sqrt\(")
#: The value of spinmagntarget that leaves the total moment free.
_NO_TARGET = -99.99


class _Variables:
    """The words that follow each variable's name."""

    def __init__(self, text: str) -> None:
        self.words: dict[str, list[str]] = {}
        values: list[str] = []
        for row in filled_rows(text.lower().replace("=", " "), "#!"):
            for word in row.words:
                if _VALUE.match(word) or _length_unit(word):
                    values.append(word)
                else:
                    values = self.words.setdefault(word, [])

    def __contains__(self, name: str) -> bool:
        return name in self.words

    def numbers(self, name: str, count: int, default: str = "") -> np.ndarray:
        """`count` numbers, with 3*1.5 written out and *1.5 filling the rest."""
        found: list[float] = []
        for word in self.words.get(name, default.split()):
            if len(found) >= count or _length_unit(word):
                break
            times, star, value = word.rpartition("*")
            try:
                repeats = units.integer(times) if times else count if star else 1
                found += [_number(value)] * min(repeats, count - len(found))
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        if len(found) < count:
            raise ValueError(f"{name} has {len(found)} of its {count} numbers; complete it.")
        return np.array(found)

    def count(self, name: str, default: str) -> int:
        check_count(count := units.integer(self.numbers(name, 1, default)[0]))
        return max(count, 0)

    def lengths(self, name: str, count: int, default: str = "") -> np.ndarray:
        """Numbers in Angstrom. They are given in bohr, unless a unit follows them."""
        stated = filter(None, map(_length_unit, self.words.get(name, [])))
        return self.numbers(name, count, default) * next(stated, 1.0 if name == "xangst" else Bohr)


def _length_unit(word: str) -> float | None:
    return 1.0 if word.startswith("angstr") else units.LENGTH.size(word) if word[1:] else None


def _number(word: str) -> float:
    """A number, a fraction, or a root such as -sqrt(3/4)."""
    if root := re.fullmatch(r"([-+]?)sqrt\(([^-].*)\)", word):
        return math.sqrt(abs(units.fraction(root[2]))) * (-1 if root[1] == "-" else 1)
    return units.fraction(word)


def read_abinit(text: str, reading: Reading) -> Atoms:
    reading.select_frame(1)
    given = _Variables(text)
    for name in given.words:
        if name in _UNREAD or _OF_A_DATASET.fullmatch(name):
            raise ValueError(
                f"{quoted(name)} is not read; give one whole cell by acell, rprim and xred."
            )
    count, kinds = given.count("natom", "1"), given.count("ntypat", "1")
    types = _indices(given, "typat", count, kinds, "*1" if kinds == 1 else "")
    charges = given.numbers("znucl", kinds)
    if not np.array_equal(charges, np.rint(charges).clip(-999, 999)):
        raise fractional_nucleus_error("znucl")
    cell = _cell(given)
    if name := next((name for name in ("xcart", "xangst") if name in given), ""):
        if "xred" in given:
            raise ValueError(f"it has both xred and {name}; keep one.")
        positions = given.lengths(name, 3 * count).reshape(-1, 3)
    else:
        positions = given.numbers("xred", 3 * count, "0 0 0").reshape(-1, 3) @ cell
    atoms = Atoms(charges.astype(int)[types], positions, cell=cell, pbc=True)
    if "amu" in given:
        set_isotopes(atoms, dict(enumerate(given.numbers("amu", kinds)[types].tolist())))
    fixed = np.zeros((count, 3), bool)
    for suffix in ("", "x", "y", "z"):
        members = _indices(given, f"iatfix{suffix}", given.count(f"natfix{suffix}", "0"), count)
        fixed[members] |= [suffix in ("", axis) for axis in "xyz"]
    atoms.set_constraint(constraints(fixed, cell))
    reading.warn_of_constraints(["wtatcon"] if "wtatcon" in given else [])
    _state_charge_and_spin(atoms, given)
    return atoms


def _indices(given: _Variables, name: str, count: int, last: int, default: str = "") -> np.ndarray:
    """The numbers of a variable that counts from 1 to `last`, less one."""
    numbers = given.numbers(name, count, default)
    if not np.isin(numbers, np.arange(1, last + 1)).all():
        raise ValueError(f"{name} needs whole numbers from 1 to {last}; correct it.")
    return numbers.astype(int) - 1


def _cell(given: _Variables) -> np.ndarray:
    if "angdeg" in given and "rprim" not in given:
        vectors = _unit_vectors(given.numbers("angdeg", 3))
    else:
        vectors = given.numbers("rprim", 9, "1 0 0 0 1 0 0 0 1").reshape(3, 3)
    scales = given.lengths("scalecart", 3, "*1") / Bohr
    return given.lengths("acell", 3, "*1")[:, None] * vectors * scales


def _unit_vectors(angles: np.ndarray) -> np.ndarray:
    """ABINIT puts three vectors at equal angles around z, unless those are right ones."""
    vectors = cell_from_parameters([1, 1, 1, *angles])
    if np.ptp(angles) > 1e-12 or angles[0] == 90:
        return vectors
    radius = math.sqrt(2 / 3 * (1 - math.cos(math.radians(angles[0]))))
    turns = 2 * np.pi / 3 * np.arange(3)
    return np.column_stack(
        [radius * np.cos(turns), radius * np.sin(turns), np.full(3, math.sqrt(1 - radius**2))]
    )


def _state_charge_and_spin(atoms: Atoms, given: _Variables) -> None:
    for name in {"charge", "cellcharge"} & given.words.keys():
        atoms.info["charge"] = given.numbers(name, 1)[0]
    if given.count("nsppol", "1") == 2:
        target = given.numbers("spinmagntarget", 1, str(_NO_TARGET))[0]
        atoms.info["multiplicity"] = FREE if target == _NO_TARGET else 1 + abs(target)
    elif (components := given.count("nspden", "1")) == 1:
        return
    elif components == 2:  # an antiferromagnet
        atoms.info["multiplicity"] = 1
    if "spinat" in given:
        moments = given.numbers("spinat", 3 * len(atoms)).reshape(-1, 3)
        atoms.set_initial_magnetic_moments(moments if moments[:, :2].any() else moments[:, 2])
