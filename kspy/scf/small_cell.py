"""Whether a cell is too small for the Gamma point alone."""

from __future__ import annotations

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from kspy.grid.space import Box
from kspy.system.neighbours import find_pairs
from kspy.system.vacuum import find_gaps

_NARROWEST_CELL = 8.0 / Bohr  # below this, the Gamma point alone samples a solid badly
_WIDEST_BOND = 3.0 / Bohr  # a narrower gap between atomic planes is never vacuum
#: Bands form between atoms closer than the first times their covalent radii, plus the second.
_CONTACT = 1.35, 1.6 / Bohr


def filled_extent(box: Box) -> np.ndarray:
    """The cell's widths without their vacuum."""
    widths, gaps, *_ = find_gaps(box.structure.positions, box.cell)
    return widths - np.maximum(gaps - _WIDEST_BOND, 0)


def small_cell_warning(box: Box) -> str | None:
    """A direction counts unless a gap across it parts the atoms from their images."""
    widths, gaps, _, fractions = find_gaps(box.structure.positions, box.cell)
    if box.structure.cell is None or widths.min() >= _NARROWEST_CELL:
        return None
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in box.structure.symbols]] / Bohr
    pairs = find_pairs(box.structure, 2 * _CONTACT[0] * radii.max() + _CONTACT[1])
    reach = _CONTACT[0] * (radii[pairs.first] + radii[pairs.second]) + _CONTACT[1]
    pairs = pairs[pairs.distances < reach]
    crossed = np.floor(fractions[pairs.first] + pairs.vectors @ np.linalg.inv(box.cell)).any(axis=0)
    joined = crossed | (gaps < _WIDEST_BOND)
    repeat = np.where(joined, np.ceil(_NARROWEST_CELL / widths), 1).astype(int)
    if repeat.max() == 1:
        return None
    return (
        f"The cell is only {widths[repeat > 1].min() * Bohr:.1f} Angstrom across, too small "
        f"for the Gamma point alone. Enlarge it, as with `repeat: {repeat.tolist()}`"
        + (", or with more vacuum." if any((repeat > 1) & (gaps >= _WIDEST_BOND)) else ".")
    )
