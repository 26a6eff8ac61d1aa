"""From a file's flags for each coordinate to ASE's constraints."""

from __future__ import annotations

from typing import Any

import numpy as np


def constraints(held: np.ndarray, axes: np.ndarray) -> list[Any]:
    """`held[atom, i]` forbids motion along `axes[i]`; the atom moves in the span of the others.

    In a skewed cell this is a line or a plane. Forces are projected onto it at right angles, which
    conserves energy, where ASE's FixScaled projects along the cell's vectors.
    """
    if not held.any():
        return []
    from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane  # slow to import

    made: list[Any] = []
    for mask in np.unique(held[held.any(axis=1)], axis=0):
        members, free = np.flatnonzero((held == mask).all(axis=1)), axes[~mask]
        unreached = np.all(np.abs(free) < 1e-9, axis=0)
        if mask.all():
            made.append(FixAtoms(members))
        elif unreached.sum() == mask.sum():
            made.append(FixCartesian(members, unreached))
        elif len(free) == 1:
            made.append(FixedLine(members, free[0]))
        else:
            made.append(FixedPlane(members, np.cross(free[0], free[1])))
    return made
