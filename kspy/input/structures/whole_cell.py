"""The whole cell of a file that lists an asymmetric unit, with a note on what was added."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ase import Atoms

from kspy.input.structures.checks import check_atoms, check_cell
from kspy.input.structures.reading import Reading

if TYPE_CHECKING:
    from kspy.input.structures.symmetry import Symmetry


def by_name(unit: Atoms, name: str, reading: Reading) -> Atoms:
    """The atoms that the space group of this symbol or number makes of the listed ones."""
    if name.replace(" ", "").upper() in ("", "P1", "1"):
        return unit
    from kspy.input.structures.space_groups import from_name  # gemmi is slow to import

    check_cell(unit.cell.array)
    return by_operations(unit, from_name(name, unit.cell.array), reading)


def by_operations(unit: Atoms, symmetry: Symmetry, reading: Reading) -> Atoms:
    """The atoms that these operations make of the listed ones, each with its arrays."""
    from kspy.input.structures.symmetry import expand

    check_atoms(unit)
    atoms = expand(unit, unit.get_scaled_positions(wrap=False), symmetry)
    if len(atoms) != len(unit):
        reading.notes.append(f"its symmetry makes {len(atoms)} atoms of the {len(unit)} listed.")
    return atoms
