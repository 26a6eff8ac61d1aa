"""The constraints that extended XYZ has no column for, as keys of its comment line.

`fixed_bonds="1 2 1 3"` lists pairs of atoms, counted from 1. `fixed_lines` and `fixed_planes` list
an atom and then the line's direction or the plane's normal. To ASE these keys are plain data.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.structures.constraints import (
    along_directions,
    coupling_constraints,
    fixed_bonds,
    independent_constraints,
)

_KEYS = {"FixBondLengths": "fixed_bonds", "FixedLine": "fixed_lines", "FixedPlane": "fixed_planes"}


def header_of_constraints(atoms: Atoms) -> dict[str, list[float]]:
    """The numbers of each key that these atoms need."""
    header: dict[str, list[float]] = {}
    for each in independent_constraints(atoms) + coupling_constraints(atoms):
        if (key := _KEYS.get(type(each).__name__)) == "fixed_bonds":
            header.setdefault(key, []).extend((each.pairs.ravel() % len(atoms) + 1).tolist())
        elif key:
            for index in each.index.tolist():
                header.setdefault(key, []).extend([index + 1, *each.dir.tolist()])
    return header


def unwritable_constraints(atoms: Atoms) -> list[str]:
    """The names of the constraints that neither a column nor a key can hold."""
    return sorted({type(each).__name__ for each in coupling_constraints(atoms)} - _KEYS.keys())


def constraints_of_header(pairs: Mapping[str, str], count: int) -> list[Any]:
    """ASE's constraints for the keys of a comment line, on `count` atoms."""
    forbidden: dict[int, list[np.ndarray]] = {}
    for key in ("fixed_lines", "fixed_planes"):
        for number, *vector in _groups(pairs, key, 4):
            if not (number.is_integer() and 0 < number <= count and any(vector)):
                raise ValueError(f"{key} needs an atom from 1 to {count}, and then a vector.")
            axes = np.linalg.svd([vector])[2]
            directions = axes[1:] if key == "fixed_lines" else axes[:1]
            forbidden.setdefault(int(number) - 1, []).append(directions)
    bonds = [(units.integer(a), units.integer(b)) for a, b in _groups(pairs, "fixed_bonds", 2)]
    return along_directions(forbidden, count) + fixed_bonds(bonds, count)


def _groups(pairs: Mapping[str, str], key: str, width: int) -> list[list[float]]:
    numbers = [units.number(word) for word in units.NUMBER.findall(pairs.get(key, ""))]
    if len(numbers) % width:
        raise ValueError(f"{key} has {len(numbers)} numbers; give them in groups of {width}.")
    return [numbers[at : at + width] for at in range(0, len(numbers), width)]
