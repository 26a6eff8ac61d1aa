"""The inputs of Quantum ESPRESSO's pw.x."""

from __future__ import annotations

import ast
import math
import operator
import re

import numpy as np
from ase import Atoms
from ase.data import atomic_masses
from ase.units import Bohr

from kspy.input import units
from kspy.input.structures.charge_and_spin import FREE, hund_moments
from kspy.input.structures.constraints import constraints
from kspy.input.structures.labels import check_real, fractional_nucleus_error, labelled_atoms
from kspy.input.structures.reading import (
    Reading,
    Row,
    cell_from_parameters,
    check_count,
    check_last_number,
    filled_rows,
    set_isotopes,
    truncated,
)
from kspy.input.words import quoted

_SYSTEM = re.compile(r"""&system\b((?:'[^'\n]*'|"[^"\n]*"|[^/&])*+)(/|&end)?""", re.IGNORECASE)
_PAIR = re.compile(r"""(?<!\w)(\w+(?: ?\([0-9, ]*\))?)\s*=\s*('[^']*'|"[^"]*"|[^\s,]+)""")
_CARD = re.compile(
    r"(ATOMIC_[A-Z]+|K_POINTS|CELL_PARAMETERS|CONSTRAINTS|OCCUPATIONS|HUBBARD|SOLVENTS|"
    r"ADDITIONAL_K_POINTS)\b(?! ?=)\W*(\w*(?: ?= ?[0-9.]+)?)",
    re.IGNORECASE,
)
#: The vectors of the centred lattices by `ibrav`, in halves of a, b and c.
_CENTRED = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
#: What stands for no fixed total, in older and in newer versions.
_NO_TOTAL_MAGNETIZATION = (-1, -10000)
_ISOLATING = ("makov-payne", "m-p", "mp", "martyna-tuckerman", "m-t", "mt")


class _PwInput:
    """The namelist &system, by keys in lower case, and the cards."""

    def __init__(self, text: str) -> None:
        if not (found := _SYSTEM.search(re.sub("[!#].*", "", text))) or not found[2]:
            raise truncated("it lacks &system, or the / that ends it")
        pairs = _PAIR.findall(found[1])
        self.system = {key.lower().replace(" ", ""): v.strip("'\"").lower() for key, v in pairs}
        self._cards: dict[str, tuple[str, list[Row]]] = {}
        rows: list[Row] = []
        for row in filled_rows(text, "!#"):
            if card := _CARD.match(" ".join(row.words)):
                if card[1].upper() in self._cards:
                    raise row.error(f"{card[1]} is given twice; keep one.")
                self._cards[card[1].upper()] = card[2].lower(), (rows := [])
            else:
                rows.append(row)

    def number(self, key: str) -> float:
        if key not in self.system:
            raise ValueError(f"&system lacks {key}; add it.")
        try:
            return units.number(self.system[key])
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None

    def card(self, name: str, count: int) -> tuple[str, list[Row]]:
        """The option of a card, and its `count` lines."""
        option, rows = self._cards.get(name, ("", []))
        if len(rows) < count or count < 1:
            raise truncated(f"{name} has {len(rows)} of {count} lines")
        if name == "ATOMIC_POSITIONS" and rows[count:] and len(rows[count].words) in (4, 7):
            raise rows[count].error(f"there are more positions than nat = {count}; match them.")
        return option, rows[:count]

    def has_card(self, name: str) -> bool:
        return name in self._cards

    def alat(self) -> float | None:
        """The lattice parameter in Angstrom, if &system gives one."""
        stated = [
            (key, unit) for key, unit in (("celldm(1)", Bohr), ("a", 1)) if key in self.system
        ]
        return next(filter(None, (self.number(key) * unit for key, unit in stated)), None)

    def ratio(self, index: int, other_name: str) -> float:
        """celldm(index), or the same from B, C or a cosine."""
        if "a" not in self.system:
            return self.number(f"celldm({index})")
        return self.number(other_name) / ((self.alat() or 1) if index < 4 else 1)


def _vector(row: Row, start: int) -> list[float]:
    """Three numbers, which may be expressions such as 1/3 or 1/2*3^(-1/2)."""
    words = row.words[start : start + 3]
    if len(words) < 3 or not any(re.search("[/*^(]|[0-9][-+]", word) for word in words):
        return row.numbers(start)
    try:
        return [_arithmetic(word) for word in words]
    except (ValueError, SyntaxError, ArithmeticError, TypeError):
        raise row.error(f"{quoted(' '.join(words))} cannot be worked out; give numbers.") from None


def _arithmetic(word: str) -> float:
    """The value of + - * / and ^ on numbers. Nothing else is evaluated."""

    def value(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.UnaryOp(op=ast.USub()):
                return -value(node.operand)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return float(_OPERATORS[type(node.op)](value(node.left), value(node.right)))
        raise ValueError(word)

    if len(word) > 100:
        raise ValueError(word)
    return value(ast.parse(word.lower().replace("d", "e").replace("^", "**"), mode="eval").body)


def _cell(given: _PwInput, text: str) -> np.ndarray:
    ibrav, alat = int(given.number("ibrav")), given.alat()
    if ibrav == 0:
        option, rows = given.card("CELL_PARAMETERS", 3)
        check_last_number(text, rows)
        unit = {"bohr": Bohr, "angstrom": 1.0, "alat": alat, "": alat or Bohr}.get(option)
        if "=" in option:  # as pasted from an output: (alat= 10.2)
            unit = units.number(option.partition("=")[2]) * Bohr
        if unit is None:
            raise ValueError("CELL_PARAMETERS needs bohr, angstrom, or alat with celldm(1) or A.")
        return np.array([_vector(row, 0) for row in rows]) * unit
    if ibrav not in (1, 4, 5, -5, 6, 8, 12, -12, 14, *_CENTRED) or alat is None:
        raise ValueError(f"ibrav = {ibrav} is not read, or lacks celldm(1); use CELL_PARAMETERS.")
    if abs(ibrav) == 5:
        return alat * _rhombohedral(given.ratio(4, "cosab"), around_z=ibrav > 0)
    b = given.ratio(2, "b") if abs(ibrav) >= 8 else 1
    lengths = alat * np.array([1, b, given.ratio(3, "c") if abs(ibrav) >= 4 else 1])
    if ibrav in _CENTRED:
        return np.array(_CENTRED[ibrav]) * lengths / 2
    cosines = [0.0, 0.0, -0.5 if ibrav == 4 else 0.0]
    if ibrav == 12:
        cosines[2] = given.ratio(4, "cosab")
    elif ibrav == -12:
        cosines[1] = given.ratio(5, "cosac")
    elif ibrav == 14:
        cosines = [given.ratio(4 + at, f"cos{pair}") for at, pair in enumerate(("bc", "ac", "ab"))]
    angles = [math.degrees(math.acos(min(max(cosine, -1), 1))) for cosine in cosines]
    return cell_from_parameters([*lengths, *angles])


def _rhombohedral(cosine: float, around_z: bool) -> np.ndarray:
    """Three unit vectors with this cosine between any two, around z or else around [111]."""
    if not -0.5 < cosine < 1:
        raise ValueError("a rhombohedral cell needs a cosine between -0.5 and 1; correct it.")
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if around_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + math.sqrt(2) * y * (1 - 3 * np.eye(3))) / math.sqrt(3)


def read_espresso(text: str, reading: Reading) -> Atoms:
    reading.select_frame(1)
    given = _PwInput(text)
    check_count(count := int(given.number("nat")))
    option, rows = given.card("ATOMIC_POSITIONS", count)
    cell = _cell(given, text)
    alat = given.alat() or float(np.linalg.norm(cell[0]))
    sizes = {"": alat, "alat": alat, "bohr": Bohr, "angstrom": 1.0}
    if option not in (*sizes, "crystal") or given.system.get("space_group", "0") != "0":
        raise ValueError(f"ATOMIC_POSITIONS {quoted(option)} is not read; list all the atoms.")
    positions = np.array([_vector(row, 1) for row in rows])
    positions = positions @ cell if option == "crystal" else positions * sizes[option]
    check_last_number(text, rows)
    species = given.card("ATOMIC_SPECIES", int(given.number("ntyp")))[1]
    names = [row.words[0] for row in rows]
    check_real(dict.fromkeys(names))
    for row in species:
        potential = "".join(row.words[2:3])
        if row.words[0] in names and re.match(r"H[-_.]?[01]?\.[0-9]*[1-9]", potential):
            raise row.error(fractional_nucleus_error(f"the pseudopotential {quoted(potential)}"))
    # Species such as Feu and Fed, which tell two spins apart, are named by their first letters.
    labels = [name[:2] if name.isalpha() and name[:2].istitle() else name for name in names]
    atoms = labelled_atoms(labels, positions, cell, reading.notes)
    fixed = np.array([row.numbers(4) if len(row.words) > 4 else [1] * 3 for row in rows]) == 0
    atoms.set_constraint(constraints(fixed, np.eye(3)))
    isolation = given.system.get("assume_isolated", "none")
    if isolation in (*_ISOLATING, "2d", "esm"):
        reading.notes.append(f"it has assume_isolated = {isolation}.")
        atoms.pbc = False if isolation in _ISOLATING else (True, True, False)
    _state_charge_and_spin(atoms, given, [row.words[0] for row in species], names)
    masses = {row.words[0]: row.numbers(1, 1)[0] for row in species}
    _set_masses(atoms, np.array([masses.get(name, 0) for name in names]), reading)
    if reading.dynamics and given.has_card("ATOMIC_VELOCITIES"):
        reading.warnings.append("its ATOMIC_VELOCITIES are not used; new ones are drawn.")
    if given.has_card("CONSTRAINTS"):
        reading.warn_of_constraints(["the card CONSTRAINTS"])
    return atoms


def _state_charge_and_spin(
    atoms: Atoms, given: _PwInput, species: list[str], names: list[str]
) -> None:
    if "tot_charge" in given.system:
        atoms.info["charge"] = given.number("tot_charge")
    if given.system.get("nspin") == "1":
        return
    total = given.number("tot_magnetization") if "tot_magnetization" in given.system else -1
    if total not in _NO_TOTAL_MAGNETIZATION:
        atoms.info["multiplicity"] = 1 + abs(total)
    elif given.system.get("nspin") == "2":
        atoms.info["multiplicity"] = FREE
    keys = {name: f"starting_magnetization({at})" for at, name in enumerate(species, 1)}
    stated = {name: given.number(key) for name, key in keys.items() if key in given.system}
    moments = np.array([stated.get(name, 0.0) for name in names])
    if np.abs(moments).max() <= 1:  # fractions of the valence; larger ones are moments already
        most = np.maximum(hund_moments(atoms), 1)
        moments = np.clip(moments * _outer_electrons(atoms.numbers), -most, most)
    if moments.any():
        atoms.set_initial_magnetic_moments(moments)


def _outer_electrons(numbers: np.ndarray) -> np.ndarray:
    """The electrons outside a noble gas's shells, which stand in for the unknown valence."""
    cores = np.array([0, 2, 10, 18, 36, 54, 86])
    return numbers - cores[np.searchsorted(cores, numbers) - 1]


def _set_masses(atoms: Atoms, stated: np.ndarray, reading: Reading) -> None:
    """Take the masses of isotopes. Others are mostly fillers, as only dynamics needs them."""
    usual = atomic_masses[atoms.numbers]
    differs = (stated > 0) & (abs(stated - usual) > 0.5)
    isotope = differs & (abs(stated - usual) < 2.1 + 0.03 * usual)
    set_isotopes(atoms, {index: stated[index] for index in np.flatnonzero(isotope).tolist()})
    if reading.dynamics and (differs & ~isotope).any():
        reading.warnings.append("its masses are no isotopes', and are not used; give `masses`.")
