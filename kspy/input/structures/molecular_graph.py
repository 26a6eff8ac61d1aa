"""Checks on files that list bonds, which may be drawings and may leave out hydrogens."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

#: The bonds that a neutral atom forms; a charge moves it to its neighbour in the periodic table.
_VALENCES = {5: 3, 6: 4, 7: 3, 8: 2, 9: 1, 14: 4, 15: 3, 16: 2, 17: 1, 34: 2, 35: 1, 53: 1}
_ADVICE = "Make a 3D geometry with all hydrogens, as `obabel -h --gen3d` does."


class Bond(NamedTuple):
    #: Atoms' indices, from 0.
    first: int
    second: int
    #: The bond order, which is 1.5 in an aromatic ring.
    order: float


def drawing_error(cause: str) -> ValueError:
    return ValueError(f"it is a 2D drawing, not a geometry: {cause}. {_ADVICE}")


def hydrogens_error(atoms: Atoms, index: int) -> ValueError:
    return ValueError(
        f"atom {index + 1}, {atoms.symbols[index]}, has implicit hydrogens, which have no "
        f"positions. {_ADVICE} If it is a radical or an ion, mark it so or use XYZ."
    )


def _lengths(atoms: Atoms, bonds: Sequence[Bond]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each bond: its two atoms, its length, and the usual length of a single bond."""
    pairs = np.array([bond[:2] for bond in bonds], int).reshape(-1, 2)
    lengths = np.linalg.norm(np.diff(atoms.positions[pairs], axis=1)[:, 0], axis=1)
    return pairs, lengths, covalent_radii[atoms.numbers[pairs]].sum(axis=1)


def check_not_drawn(atoms: Atoms, bonds: Sequence[Bond]) -> None:
    """Refuse atoms in the plane z = 0 whose bonds no flat molecule has."""
    if atoms.positions[:, 2].any():
        return
    pairs, lengths, usual = _lengths(atoms, bonds)
    degrees = np.bincount(pairs.ravel(), minlength=len(atoms))
    if np.any((degrees >= 4) & np.isin(atoms.numbers, (5, 6, 7, 14))):
        raise drawing_error("an atom with four bonds lies flat")
    if len(pairs) > 1 and np.ptp(lengths) < 0.01 and np.ptp(usual) > 0.2:
        raise drawing_error("it is flat, and its different bonds are all equally long")


def open_valences(atoms: Atoms, bonds: Sequence[Bond], charges: np.ndarray) -> np.ndarray:
    """For each atom, how many more bonds its element and formal charge call for."""
    orders = np.zeros(len(atoms))
    for bond in bonds:
        orders[[bond.first, bond.second]] += bond.order
    sites = zip(atoms.numbers.tolist(), charges.tolist(), strict=True)
    wanted = [_VALENCES.get(z - charge, 0) if z in _VALENCES else 0 for z, charge in sites]
    lacking = np.floor(wanted - orders).clip(0)
    # Some programs write every bond as a single one. A short bond then shows a multiple one.
    if 1 in atoms.numbers and all(bond.order == 1 for bond in bonds):
        pairs, lengths, usual = _lengths(atoms, bonds)
        heavy = (atoms.numbers[pairs] > 1).all(axis=1)
        lacking[pairs[heavy & (lengths < 0.95 * usual)]] = 0
    return lacking
