"""SIESTA's block Geometry.Constraints."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from kspy.input.structures.constraints import along_directions
from kspy.input.structures.fdf_syntax import bare
from kspy.input.structures.keyword_lines import Line
from kspy.input.structures.reading import Reading
from kspy.input.words import quoted

_WHOLE = "([-+]?[0-9]{1,9})"
_FROM = re.compile(rf"from {_WHOLE} (to|plus|minus) {_WHOLE}(?: step {_WHOLE})?")
_ITEM = re.compile(rf"{_WHOLE}(?: -- {_WHOLE}(?: step {_WHOLE})?)?(?: |$)")
_OF_THE_CELL = ("stress", "cellangle", "cellvector", "cellside")
#: SIESTA takes atomic numbers and species' numbers up to this.
_MOST_SPECIES = 1000


def fdf_constraints(
    lines: list[Line], species: np.ndarray, numbers: np.ndarray, reading: Reading
) -> list[Any]:
    """ASE's constraints, on atoms with these species and atomic numbers."""
    held: list[tuple[set[int], np.ndarray]] = []
    for line in lines:
        kind = bare(line.words[0])
        words, directions = _split_direction(line)
        if kind in ("atom", "position"):
            held.append(({number - 1 for number in _listed(line, words, len(species))}, directions))
        elif kind in ("z", "speciesi"):
            among = np.isin(
                numbers if kind == "z" else species, _listed(line, words, _MOST_SPECIES)
            )
            held.append((set(np.flatnonzero(among).tolist()), directions))
        elif kind in ("clear", "clearprev", "clearprevious"):
            for members, _ in held if kind == "clear" else held[-1:]:
                members -= {number - 1 for number in _listed(line, words, len(species))}
        elif kind in _OF_THE_CELL:
            reading.warn_of_constraints([line.words[0]])
        elif reading.moving:
            raise line.error(
                f"the constraint {quoted(line.words[0])} is not read, only atom, Z, species-i and "
                "clear; remove it."
            )
    forbidden: dict[int, list[np.ndarray]] = {}
    for members, directions in held:
        for index in sorted(members):
            forbidden.setdefault(index, []).append(directions)
    return along_directions(forbidden, len(species))


def _split_direction(line: Line) -> tuple[list[str], np.ndarray]:
    """The words that list atoms, and the directions to fix: that of three reals, or else all."""
    words = line.words[1:]
    if not any("." in word for word in words):
        return words, np.eye(3)
    if len(words) < 3 or not all(re.search("[.eEdD]", word) for word in words[-3:]):
        raise line.error("a direction needs three numbers with decimal points, as in 0. 0. 1.")
    if not any(direction := Line(line.place, words[-3:]).numbers(start=0)):
        raise line.error("its direction is zero; correct it.")
    return words[:-3], np.array([direction]) / np.linalg.norm(direction)


def _listed(line: Line, words: list[str], last: int) -> list[int]:
    """The numbers of `1 2`, `[1 -- 9 step 2, 12]`, `from 1 to 4` or `all`; -1 is the `last`."""
    text = " ".join(re.sub(r"[][,]", " ", " ".join(words).lower().replace("--", " -- ")).split())
    if text == "all":
        return list(range(1, last + 1))
    if found := _FROM.fullmatch(text):
        start, other = int(found[1]), int(found[3])
        stop = {"to": other, "plus": start + other - 1, "minus": start - other + 1}[found[2]]
        spans = [(start, stop, int(found[4] or 1))]
    elif text and not _ITEM.sub("", text):
        spans = [(int(a), int(b or a), int(step or 1)) for a, b, step in _ITEM.findall(text)]
    else:
        raise line.error(f"{quoted(text)} lists no atoms; write it like [1 -- 4, 7].")
    numbers: list[int] = []
    for *ends, step in spans:
        start, stop = (end + last + 1 if end < 0 else end for end in ends)
        if not (0 < start <= last and 0 < stop <= last and step):
            raise line.error(f"{quoted(text)} is not among the numbers from 1 to {last}.")
        sign = 1 if stop >= start else -1
        numbers += range(start, stop + sign, sign * abs(step))
    return numbers
