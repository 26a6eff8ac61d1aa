"""What the comment of an XYZ file says in free words: the unit, a cell, the charge and the spin."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.structures.charge_and_spin import FREE, fits_electrons
from kspy.input.structures.reading import Reading, cell_from_parameters

_NUMBER = units.NUMBER.pattern
#: Each key of `atoms.info`, other programs' names for it, and what to add to their value.
_CHARGE_AND_SPIN_KEYS = (
    ("charge", "(?:total_|tot_|net_|molecular_)?charge|chrg", 0),
    ("multiplicity", "(?:spin_?)?(?:multiplicity|mult|multip)", 0),
    ("multiplicity", "uhf|unpaired|nupdown", 1),
    ("spin", "spin", 0),
)
#: What does not follow a whole value: more of a word, or the rest of a list in quotes.
_VALUE_ENDS = r"""(?!\w|\.\w| +[-+.0-9][-+.0-9eE ]*+["'])"""
_SPIN_STATES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
_ANGSTROM = re.compile(r"\b(angs\w*|ang|ångs\w*|å)\b")
#: A unit of length where it is none of the coordinates: 450 nm, Ha/bohr, from bohr, Bohr magneton.
_OTHER_USE = re.compile(
    r"(?:[0-9] ?|/|\b(?:from|not|per) )(?:bohrs?|nm|a\.u\.|atomic units)|bohr (?:magneton|radi)"
)
_BOHR = re.compile(r"\bbohrs?\b")
_NANOMETRE = re.compile(r"(?:\bin |[(\[]|^)(?:nm|nanomet(?:er|re)s?)(?:[)\].,;]|$)")
_ATOMIC_UNITS = re.compile(r"\batomic units\b|\ba\.u\b|\bin au\b|\(au\)")
_OTHER_QUANTITY = re.compile(r"energ|\be ?[=:]|force|gradient|dipole|veloc|time")
_CELL_WORD = r"\b(?:unit_?)?(?:cell|lattice|box|abc)(?:_?(?:size|lengths?|param\w*|vectors?))?\b"
#: A cell's word, a few others such as `(abcABC):` or `size in bohr`, and then its numbers.
_CELL = re.compile(
    rf"{_CELL_WORD}[^0-9;]{{0,24}}?(?<![\w.])((?:{_NUMBER}[][\s,x×*()\"']{{0,9}}){{1,10}})(a\.u\.?|\w*)"
)
_CELL_PARAMETERS = ("a", "b", "c", "alpha", "beta", "gamma")
#: In Angstrom^3: no solid is as dense, so such numbers count copies, as in `cell 2x2x2`.
_LEAST_VOLUME_PER_ATOM = 4.0


def state_charge_and_spin(atoms: Atoms, comment: str) -> None:
    """Read `charge=1 mult=2`, `charge: 1`, `triplet`, or `1 2` alone into `atoms.info`."""
    if bare := re.fullmatch(r"\s*([-+]?[0-9])[ \t,]+([1-9])\s*", comment):
        if fits_electrons(atoms, int(bare[2]), int(bare[1])):  # or else they count something
            atoms.info.update(charge=int(bare[1]), multiplicity=int(bare[2]))
        return
    for key, names, offset in _CHARGE_AND_SPIN_KEYS:
        lead = rf"""(?<![\w.])(?:{names})"?\s{{0,9}}([=:\s])[\s"']{{0,9}}"""
        if found := re.search(rf"{lead}({_NUMBER})([-+]?){_VALUE_ENDS}", comment, re.IGNORECASE):
            value = units.number(found[2]) * (-1 if found[3] == "-" else 1)
            if value.is_integer() or found[1] in "=:":  # and not `a partial charge 0.4`
                atoms.info.setdefault(key, value + offset)
        elif key == "multiplicity" and re.search(rf"{lead}{FREE}\b", comment, re.IGNORECASE):
            atoms.info[key] = FREE
    words = set(re.findall("[a-z]+", comment.lower()))
    named = [count for count, name in enumerate(_SPIN_STATES, 1) if name in words]
    if len(named) == 1 and fits_electrons(atoms, named[0], atoms.info.get("charge", 0)):
        atoms.info.setdefault("multiplicity", named[0])


def named_unit(comment: str, reading: Reading) -> str | None:
    """The unit of length that a comment names for the coordinates, if it is not Angstrom."""
    words = re.sub(r"\bAu\b", "gold", comment).lower()
    if (cell := _CELL.search(words)) and (size := units.LENGTH.size(cell[2])):
        return None if size == 1 else cell[2]
    words = _OTHER_USE.sub(" ", words)
    atomic = _ATOMIC_UNITS.search(words) and not _OTHER_QUANTITY.search(words)
    unit = "bohr" if _BOHR.search(words) or atomic else "nm" if _NANOMETRE.search(words) else None
    if unit and _ANGSTROM.search(re.sub(r"\b(from|not) \w+", "", words)):
        reading.warnings.append(
            f"its comment names both Angstrom and {unit}, and Angstrom is used. Write "
            f"`units={unit}` or `units=angstrom` there."
        )
        return None
    return unit


def named_cell(comment: str, unit: float, count: int, reading: Reading) -> np.ndarray | None:
    """The cell in Angstrom of a comment like `box 9 9 12`, on `count` atoms with lengths in `unit`.

    It may be three lengths, those and three angles, three vectors, or the edge of a cube.
    """
    words = comment.lower()
    # With no word for a cell, capitals are rather a molecule's rotational constants.
    spelt = words if re.search(rf"{_CELL_WORD}|alpha|gamma", words) else comment
    named = dict(re.findall(rf"\b({'|'.join(_CELL_PARAMETERS)}) ?= ?({_NUMBER})", spelt))
    if named.keys() >= set("abc"):
        given = [named.get(name, "90") for name in _CELL_PARAMETERS]
    elif not re.search(_CELL_WORD, words):
        return None
    else:
        given = units.NUMBER.findall(found[1]) if (found := _CELL.search(words)) else []
        if len(given) == 1 and re.search(rf"\bcub(e|ic)\b|(box|cell) ?[=:] ?{_NUMBER}", words):
            given *= 3
    if own := re.search(r"\bcell\{(\w+)\}", words):  # i-PI's
        unit = units.LENGTH.size(own[1].replace("atomic_unit", "bohr")) or unit
    cell = _cell_of([units.number(word) for word in given]) * unit
    if "cell(h)" in words or not abs(np.linalg.det(cell)) > _LEAST_VOLUME_PER_ATOM * count:
        reading.warnings.append(
            "its comment speaks of a cell, but gives none that can be read, so the atoms are a "
            'molecule. For a periodic system, give `cell` in the input or Lattice="..." there.'
        )
        return None
    reading.notes.append("using the cell that its comment gives.")
    return cell


def _cell_of(numbers: list[float]) -> np.ndarray:
    """The vectors of three, six or nine numbers; zeros if they are no cell."""
    if len(numbers) == 9:
        return np.reshape(numbers, (3, 3))
    parameters = [*numbers, 90, 90, 90] if len(numbers) == 3 else numbers
    if len(parameters) == 6 and min(parameters) > 0 and min(parameters[3:]) >= 10:
        return cell_from_parameters(parameters)
    return np.zeros((3, 3))
