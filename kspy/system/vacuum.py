"""Where a periodic cell has no atoms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from ase.units import Bohr

#: In bohr: the least width at which a gap between planes of atoms counts as vacuum.
VACUUM = 5.0 / Bohr


class Gaps(NamedTuple):
    """The widest empty layer along each cell vector.

    Widths are measured at right angles to the two faces that the vector joins.
    """

    #: The distance between the faces.
    widths: np.ndarray
    #: The width of the widest layer without an atom.
    empty: np.ndarray
    #: The fractional coordinate of that layer's middle.
    middles: np.ndarray
    #: The atoms' fractional coordinates, from those middles.
    fractions: np.ndarray


def find_gaps(positions: np.ndarray, cell: np.ndarray) -> Gaps:
    inverse = np.linalg.inv(cell)
    fractions = positions @ inverse % 1
    ordered = np.sort(fractions, axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + 1)
    middles = (ordered + gaps / 2)[gaps.argmax(axis=0), range(3)]
    widths = 1 / np.linalg.norm(inverse, axis=0)
    return Gaps(widths, widths * gaps.max(axis=0), middles, (fractions - middles) % 1)
