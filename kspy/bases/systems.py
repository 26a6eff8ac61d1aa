"""The systems that an element's basis is optimised for. They follow from its bond lengths."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from kspy.adaptive.sizes import NONMETALS
from kspy.system.structure import Structure

#: The elements that an element is combined with. They have the default potentials and bases.
PARTNERS = "H", "O", "Mg"
_FCC = (1 - np.eye(3)) / np.sqrt(2)
_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
#: In Angstrom. Small atoms are never packed as closely as they pair up.
_LEAST_BONDS = {"dimer": 0.87, "sc": 1.5, "fcc": 2.0, "rock salt": 2.0}
#: In bohr: a molecule's distance from its periodic images.
_VACUUM = 13.0
#: The search for a bond goes by this factor, so many times at most.
_STEP, _MOST_STEPS = 1.1, 4
_NOBLE_GASES = 2, 10, 18, 36, 54, 86, 118


class System(NamedTuple):
    """A reference system. The element's own atoms come first in it."""

    structure: Structure
    weight: float
    is_crystal: bool = False
    charge: int = 0

    @property
    def is_like_free_atoms(self) -> bool:
        """Whether free atoms side by side give its density: it is an atom, or a simple crystal."""
        return len(self.structure) == 1


#: Gives the pressure of a crystal.
Pressure = Callable[[System], float]


def _bond(first: str, second: str, shape: str = "") -> float:
    """The sum of two covalent radii in bohr, or the shape's least bond."""
    radii = covalent_radii[[atomic_numbers[first], atomic_numbers[second]]]
    return max(radii.sum(), _LEAST_BONDS.get(shape, 0)) / Bohr


def _molecule(symbols: list[str], positions: np.ndarray, weight: float, charge: int = 0) -> System:
    positions = positions - positions.min(axis=0) + _VACUUM / 2
    cell = np.diag(positions.max(axis=0) + _VACUUM / 2)
    return System(Structure(tuple(symbols), positions, cell), weight, charge=charge)


def _diatomic(first: str, second: str, length: float) -> System:
    return _molecule([first, second], np.outer([0, length], [0, 0, 1]), 0.6)


def _hydride(own: str, centre: str, bonds: int, weight: float, charge: int = 0) -> System:
    """So many hydrogen atoms about a centre, at a tetrahedron's corners."""
    positions = np.vstack([np.zeros(3), _bond(centre, "H") * _TETRAHEDRON[:bonds]])
    order = slice(None, None, 1 if own == centre else -1)
    return _molecule([centre, *"H" * bonds][order], positions[order], weight, charge)


def _crystal(symbols: tuple[str, ...], shape: str, bond: float, weight: float) -> System:
    cell = bond * {"sc": np.eye(3), "fcc": _FCC, "rock salt": np.sqrt(2) * _FCC}[shape]
    positions = np.outer([0, bond], [1, 1, 1])[: len(symbols)]
    return System(Structure(symbols, positions, cell), weight, is_crystal=True)


def _equilibrium_bond(symbols: tuple[str, ...], shape: str, pressure: Pressure) -> float:
    """The bond at which a crystal's pressure vanishes, within a few steps of the covalent one."""
    bonds = [1.04 * _bond(symbols[0], symbols[-1], shape)]
    pressures = [pressure(_crystal(symbols, shape, bonds[0], 0))]
    while pressures[0] * pressures[-1] > 0:
        if len(bonds) > _MOST_STEPS:
            return bonds[-1]
        bonds.append(bonds[-1] * _STEP ** np.sign(pressures[0]))
        pressures.append(pressure(_crystal(symbols, shape, bonds[-1], 0)))
    # Times the bond to a high power, the pressure is nearly linear in the bond.
    before, after = np.array(pressures[-2:]) * np.array(bonds[-2:]) ** 8
    return float(bonds[-2] + (bonds[-1] - bonds[-2]) * before / (before - after))


def _free_atom(symbol: str) -> System:
    return _molecule([symbol], np.zeros((1, 3)), 1.0)


def first_systems(symbol: str) -> list[System]:
    """The atom and three crystals, from the covalent radius alone."""
    shapes = ("sc", 0.95), ("fcc", 0.95), ("fcc", 1.2)
    crystals = (_crystal((symbol,), own, x * _bond(symbol, symbol, own), 1) for own, x in shapes)
    return [_free_atom(symbol), *crystals]


def elemental_systems(symbol: str, pressure: Pressure) -> Iterator[System]:
    """The atom, three crystals and two dimers.

    Most crystals are compressed. A basis's error in the energy grows as a crystal shrinks, which
    makes volumes too large, unless the basis is at its best below the equilibrium volume.
    """
    yield _free_atom(symbol)
    bonds = {shape: _equilibrium_bond((symbol,), shape, pressure) for shape in ("sc", "fcc")}
    for shape, multiple, weight in ("sc", 0.85, 1.0), ("fcc", 0.88, 1.0), ("fcc", 1.1, 0.3):
        yield _crystal((symbol,), shape, multiple * bonds[shape], weight * _solidity(symbol))
    for multiple in 0.85, 1.05:
        yield _diatomic(symbol, symbol, multiple * min(_bond(symbol, symbol, "dimer"), bonds["sc"]))


def compounds(symbol: str, pressure: Pressure) -> Iterator[System]:
    """A hydride and two oxides; for a nonmetal also an anion, alone and in a salt.

    The anion gives the functions the tails that hydrogen bonds need.
    """
    number = atomic_numbers[symbol]
    missing = next(full for full in _NOBLE_GASES if full >= number) - number
    if symbol == "H":
        yield _hydride(symbol, "O", 2, weight=3.0)
    elif symbol not in NONMETALS:
        yield _hydride(symbol, symbol, 2, weight=0.6)
    elif missing:
        count = min(missing, 8 - missing)
        yield _hydride(symbol, symbol, count, weight=1.5)
        yield _hydride(symbol, symbol, count - 1, weight=0.4, charge=-1)
    if symbol in NONMETALS and missing:
        bond = _equilibrium_bond((symbol, "Mg"), "rock salt", pressure)
        yield _crystal((symbol, "Mg"), "rock salt", 0.98 * bond, 0.7)
    if symbol not in ("H", "O"):
        bond = _equilibrium_bond((symbol, "O"), "rock salt", pressure)
        yield _crystal((symbol, "O"), "rock salt", 0.9 * bond, 1.5 * _solidity(symbol))
        yield _diatomic(symbol, "O", 0.85 * min(_bond(symbol, "O", "dimer"), bond))


def _solidity(symbol: str) -> float:
    """What dense crystals count. The nonmetals of the first two rows seldom form them."""
    return 0.3 if symbol in NONMETALS and atomic_numbers[symbol] <= 10 else 1.0
