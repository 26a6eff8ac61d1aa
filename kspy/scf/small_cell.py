"""Whether a cell is too small for its k-points, or for the Gamma point alone."""

from __future__ import annotations

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from kspy.grid.space import Box
from kspy.scf.adaptation import all_metals
from kspy.scf.model import Model
from kspy.system.neighbours import find_pairs
from kspy.system.structure import Structure
from kspy.system.vacuum import find_gaps

_NARROWEST_CELL = 8.0 / Bohr  # below this, the Gamma point alone samples a solid badly
#: The width of the supercell that suggested k-points match: in general, and for a metal.
_AMPLE, _AMPLE_FOR_METALS = 18.0 / Bohr, 30.0 / Bohr
_WIDEST_BOND = 3.0 / Bohr  # a narrower gap between atomic planes is never vacuum
#: Two atoms form bands if they are closer than the first number times the sum of their covalent
#: radii, plus the second.
_CONTACT = 1.35, 1.6 / Bohr


def filled_extent(box: Box) -> np.ndarray:
    """The cell's widths without their vacuum."""
    widths, gaps, *_ = find_gaps(box.structure.positions, box.cell)
    return widths - np.maximum(gaps - _WIDEST_BOND, 0)


def _joined(structure: Structure, cell: np.ndarray) -> np.ndarray:
    """For each cell vector, whether no gap across it parts the atoms from their images."""
    _, gaps, _, fractions = find_gaps(structure.positions, cell)
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in structure.elements]] / Bohr
    pairs = find_pairs(structure, 2 * _CONTACT[0] * radii.max() + _CONTACT[1])
    reach = _CONTACT[0] * (radii[pairs.first] + radii[pairs.second]) + _CONTACT[1]
    pairs = pairs[pairs.distances < reach]
    crossed = np.floor(fractions[pairs.first] + pairs.vectors @ np.linalg.inv(cell)).any(axis=0)
    return crossed | (gaps < _WIDEST_BOND)


def small_cell_warning(model: Model, structure: Structure, box: Box) -> str | None:
    """A warning with a remedy if the cell is too narrow for its k-points, and else None.

    The box's cell may be a less skewed one than the user's, to which the k-points refer.
    """
    if structure.cell is None:
        return None
    gamma, shape = model.kpoints.is_gamma, np.array(model.kpoints.shape)
    cell = box.cell if gamma else structure.cell
    widths, gaps, *_ = find_gaps(structure.positions, cell)
    narrow = widths * shape < _NARROWEST_CELL
    if not narrow.any() or not (narrow := narrow & _joined(structure, cell)).any():
        return None
    ample = _AMPLE_FOR_METALS if all_metals(structure) else _AMPLE
    own = find_gaps(structure.positions, structure.cell).widths
    kpoints = np.where(_joined(structure, structure.cell), np.ceil(ample / own), 1).astype(int)
    repeat = np.where(narrow, np.ceil(_NARROWEST_CELL / widths), 1).astype(int)
    size = f"The cell is only {widths[narrow].min() * Bohr:.1f} Angstrom across, too small for"
    if not gamma:
        return f"{size} so few k-points. Use `kpoints: {np.maximum(kpoints, shape).tolist()}`."
    return (
        f"{size} the Gamma point alone. Add `kpoints: {kpoints.tolist()}`. Or enlarge it, as with "
        f"`repeat: {repeat.tolist()}`"
        + (", or with more vacuum." if any(narrow & (gaps >= _WIDEST_BOND)) else ".")
    )
