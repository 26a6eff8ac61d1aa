"""Fixed coordinates and bonds as ASE's constraints, in which each is named once."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms

from kspy.input.structures.reading import Reading
from kspy.input.words import listed, quoted


def constraints(fixed: np.ndarray, axes: np.ndarray) -> list[Any]:
    """ASE's constraints for a mask, where `fixed[atom, i]` forbids motion along `axes[i]`.

    An atom moves in the span of its free axes, which in a skewed cell is a line or a plane. Forces
    are projected onto it at right angles, which conserves energy, where ASE's FixScaled projects
    along the cell's vectors.
    """
    if not fixed.any():
        return []
    from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane  # slow to import

    made: list[Any] = []
    for mask in np.unique(fixed[fixed.any(axis=1)], axis=0):
        members, free = np.flatnonzero((fixed == mask).all(axis=1)), axes[~mask]
        fixed_axes = np.all(np.abs(free) < 1e-9, axis=0)
        if mask.all():
            made.append(FixAtoms(members))
        elif fixed_axes.sum() == mask.sum():
            made.append(FixCartesian(members, fixed_axes))
        elif len(free) == 1:
            made.append(FixedLine(members, free[0]))
        else:
            made.append(FixedPlane(members, np.cross(free[0], free[1])))
    return made


def fixed_bonds(pairs: list[tuple[int, int]], count: int) -> list[Any]:
    """ASE's constraint on the distances of these pairs of atoms, which are counted from 1."""
    if not pairs:
        return []
    from ase.constraints import FixBondLengths  # slow to import

    for first, second in pairs:
        if first == second or not 0 < min(first, second) <= max(first, second) <= count:
            raise ValueError(f"the fixed bond {first}-{second} joins no two of its {count} atoms.")
    return [FixBondLengths(np.subtract(pairs, 1))]


def hold_listed(atoms: Atoms, frozen: dict[str, list[str]], first: int, reading: Reading) -> None:
    """Add constraints for frozen internal coordinates, and warn of those that are no atom or bond.

    Each is given by its text and its words, which are atoms' numbers counted from `first`.
    """
    held, pairs, others = np.zeros((len(atoms), 3), bool), [], []
    for line, words in frozen.items():
        numbers = [int(word) + 1 - first for word in words if word.isdecimal() and len(word) < 10]
        if len(numbers) != len(words) or len(numbers) not in (1, 2):
            others.append(quoted(line))
        elif len(numbers) == 2:
            pairs.append((numbers[0], numbers[1]))
        elif 0 < numbers[0] <= len(atoms):
            held[numbers[0] - 1] = True
        else:
            raise ValueError(f"{quoted(line)} names an atom that is not there; remove it.")
    atoms.constraints += constraints(held, np.eye(3)) + fixed_bonds(pairs, len(atoms))
    reading.warn_of_constraints(others)


def independent_constraints(atoms: Atoms) -> list[Any]:
    """The constraints on single atoms, as FixAtoms, FixCartesian, FixedLine and FixedPlane."""
    forbidden: dict[int, list[np.ndarray]] = {}
    for each in atoms.constraints:
        if (directions := _forbidden_directions(each, atoms)) is not None and len(directions):
            for index in each.index % len(atoms):
                forbidden.setdefault(int(index), []).append(directions)
    return along_directions(forbidden, len(atoms))


def coupling_constraints(atoms: Atoms) -> list[Any]:
    """The constraints that tie atoms to each other, or add a force."""
    return [each for each in atoms.constraints if _forbidden_directions(each, atoms) is None]


def describe_constraints(atoms: Atoms) -> str:
    """A sentence for the log on what the constraints hold; empty if there are none."""
    held: dict[str, list[int]] = {}
    for each in independent_constraints(atoms):
        held.setdefault(_manner(each), []).extend(each.index.tolist())
    parts = [
        f"{len(members)} of {len(atoms)} atoms "
        f"({atoms.symbols[sorted(members)].get_chemical_formula()}){manner}"
        for manner, members in sorted(held.items())
    ]
    for each in coupling_constraints(atoms):
        if (kind := type(each).__name__) == "FixBondLengths":
            symbols = atoms.get_chemical_symbols()
            bonds = [f"{symbols[a]}{a + 1}-{symbols[b]}{b + 1}" for a, b in each.pairs]
            lengths = "1 bond length" if len(bonds) == 1 else f"{len(bonds)} bond lengths"
            parts.append(f"{lengths} ({listed(bonds, 'and', most=4)})")
        else:
            parts.append("the centre of mass" if kind == "FixCom" else f"what ASE's {kind} says")
    return f"Constraints hold {listed(dict.fromkeys(parts), 'and')}." if parts else ""


def _manner(constraint: Any) -> str:
    """How a constraint on single atoms holds them, as the end of a phrase."""
    if (kind := type(constraint).__name__) == "FixCartesian":
        return f" fixed along {listed(np.array(list('xyz'))[constraint.mask], 'and')}"
    return {"FixedLine": " on a line", "FixedPlane": " in a plane"}.get(kind, "")


def merge_constraints(atoms: Atoms) -> None:
    """Leave each fixed coordinate in one constraint, and drop constraints that fix nothing.

    ASE counts the degrees of freedom by adding up what each constraint removes, so a coordinate
    that is named twice would raise the temperature that the same momenta stand for.
    """
    if not atoms.constraints:
        return
    from ase.constraints import FixBondLengths

    simple, others = [], []
    forbidden: dict[int, list[np.ndarray]] = {}
    for each in atoms.constraints:
        if (directions := _forbidden_directions(each, atoms)) is None:
            others.append(each)
        elif len(directions) and len(each.index):
            if not -len(atoms) <= each.index.min() <= each.index.max() < len(atoms):
                raise ValueError("a constraint names an atom that is not there; remove it.")
            simple.append(each)
            for index in each.index % len(atoms):
                forbidden.setdefault(int(index), []).append(directions)
    if any(len(each) > 1 for each in forbidden.values()):
        simple = along_directions(forbidden, len(atoms))
    frozen = {i for each in simple if type(each).__name__ == "FixAtoms" for i in each.index}
    bonds: set[frozenset[int]] = set()
    for each in [each for each in others if isinstance(each, FixBondLengths)]:
        kept = []
        for at, pair in enumerate(map(frozenset, each.pairs.tolist())):
            kept += [] if pair <= frozen or pair in bonds else [at]
            bonds.add(pair)
        each.pairs = each.pairs[kept]
        if each.bondlengths is not None:
            each.bondlengths = np.asarray(each.bondlengths)[kept]
        if not kept:
            others.remove(each)
    atoms.set_constraint(simple + others)


def _forbidden_directions(constraint: Any, atoms: Atoms) -> np.ndarray | None:
    """The directions, as rows, in which a constraint's atoms are fixed; None if it couples them."""
    match type(constraint).__name__:
        case "FixAtoms":
            return np.eye(3)
        case "FixCartesian":
            return np.eye(3)[constraint.mask]
        case "FixScaled":
            return np.linalg.pinv(atoms.cell.complete()).T[constraint.mask]
        case "FixedPlane":
            return np.array([constraint.dir])
        case "FixedLine":
            return np.linalg.svd([constraint.dir])[2][1:]
    return None


def along_directions(forbidden: dict[int, list[np.ndarray]], count: int) -> list[Any]:
    """Constraints that forbid to each atom the span of all its forbidden directions."""
    alike: dict[bytes, list[int]] = {}
    for index, directions in forbidden.items():
        alike.setdefault(np.vstack(directions).tobytes(), []).append(index)
    cartesian, oblique = np.zeros((count, 3), bool), []
    for members in alike.values():
        _, sizes, axes = np.linalg.svd(np.vstack(forbidden[members[0]]))
        mask = np.arange(3) < np.sum(sizes > 1e-6 * sizes[0])
        along_xyz = np.all(np.abs(axes[~mask]) < 1e-9, axis=0)
        if along_xyz.sum() == mask.sum():
            cartesian[members] = along_xyz
        else:
            oblique += constraints(np.outer(np.isin(np.arange(count), members), mask), axes)
    return constraints(cartesian, np.eye(3)) + oblique
