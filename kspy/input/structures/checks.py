"""What any atoms must satisfy, wherever they come from. Each raises ValueError with the fix."""

from __future__ import annotations

import logging

import numpy as np
from ase import Atoms

from kspy.input import limits
from kspy.input.structures.reading import check_count
from kspy.input.words import ELEMENTS, listed
from kspy.system.vacuum import find_gaps

log = logging.getLogger(__name__)

#: In Angstrom: the thinnest cell, and the least vacuum that a direction without pbc must have.
_THINNEST, _LEAST_VACUUM = 0.2, 4.0
#: In Angstrom: across less vacuum, the orbitals of two faces overlap.
_SAFE_VACUUM = 6.0


def check_atoms(atoms: Atoms) -> None:
    """Refuse no or too many atoms, dummies, and impossible positions, velocities or masses."""
    if len(atoms) == 0:
        raise ValueError("there are no atoms; give at least one.")
    check_count(len(atoms))
    for index in np.flatnonzero((atoms.numbers < 1) | (atoms.numbers > len(ELEMENTS))):
        raise ValueError(f"atom {index + 1} is a ghost or a dummy, X, and no element; remove it.")
    faults = {
        "has a coordinate that is NaN or infinite; correct it": ~np.isfinite(atoms.positions),
        f"lies beyond the limit of {limits.LENGTH:,.0f} Ang; check the units": (
            np.abs(atoms.positions) > limits.LENGTH
        ),
        "has a velocity that is NaN or infinite; correct it": ~np.isfinite(atoms.get_momenta()),
        "has a mass that is not positive; correct it": ~(atoms.get_masses() > 0),
    }
    for fault, found in faults.items():
        if found.any():
            raise ValueError(f"atom {np.nonzero(found)[0][0] + 1} {fault}.")


def is_filler(cell: np.ndarray) -> bool:
    """Whether the cell is the 1 Angstrom cube that the PDB format prescribes for having none."""
    return np.allclose(cell, np.eye(3), atol=1e-6)


def check_cell(cell: np.ndarray) -> None:
    """Refuse a cell that is not finite, too large, a filler or flat."""
    if not np.isfinite(cell).all():
        raise ValueError("the cell holds NaN or infinity; correct it.")
    if np.abs(cell).max() > limits.LENGTH:
        raise ValueError(
            f"the cell is over the limit of {limits.LENGTH:,.0f} Ang; check its units."
        )
    if is_filler(cell):
        raise ValueError(
            "the cell is a cube of 1 Angstrom, a filler that stands for none. Give the real `cell` "
            "in the input or, for a molecule, delete the filler (a PDB file's CRYST1 line)."
        )
    if _is_flat(cell) and (abs(np.linalg.det(cell)) < 1 or _is_flat(_reduced(cell))):
        raise ValueError(
            "the cell is flat: a vector is zero, or all three lie in one plane. Give three "
            "independent vectors, with vacuum around a sheet or a wire."
        )


def _is_flat(cell: np.ndarray) -> bool:
    """Whether two opposite faces are within `_THINNEST` of each other."""
    faces = np.linalg.norm(np.cross(cell, np.roll(cell, 1, axis=0)), axis=1)
    return bool(abs(np.linalg.det(cell)) <= _THINNEST * faces.max())


def _reduced(cell: np.ndarray) -> np.ndarray:
    """The Minkowski-reduced cell: the same lattice by its shortest vectors."""
    from ase.geometry import minkowski_reduce

    return np.asarray(minkowski_reduce(cell)[0])


def _fractional_bins(scaled: np.ndarray) -> np.ndarray:
    """A bin for each fractional position, on a periodic grid of 1000 points along each vector."""
    # The odd offset keeps the usual special positions away from the edges of the bins.
    return np.floor((scaled + 0.00037) % 1 * 1000).astype(int) @ [1, 1000, 1000**2]


def check_distinct(atoms: Atoms) -> None:
    """Refuse an atom that is listed twice, a lattice vector apart, as on two opposite faces."""
    scaled = atoms.get_scaled_positions(wrap=False)
    bins = _fractional_bins(scaled)
    order = np.argsort(bins, kind="stable")
    for at in np.flatnonzero(np.diff(bins[order]) == 0):
        first, second = order[at : at + 2]
        offset = scaled[second] - scaled[first]
        shift = np.rint(offset)
        if shift.any() and np.linalg.norm((offset - shift) @ atoms.cell.array) < 0.1:
            raise ValueError(
                f"atoms {first + 1} and {second + 1} overlap: they are the same atom, one lattice "
                "vector apart, as at fractional coordinates 0 and 1. Remove one of each such pair."
            )


def _check_crowding(positions: np.ndarray) -> None:
    """Refuse atoms on top of each other, which could make the search for neighbours endless."""
    bins = np.floor(positions / _THINNEST)
    order = np.lexsort(bins.T)
    for at in np.flatnonzero(~np.diff(bins[order], axis=0).any(axis=1)):
        first, second = order[at : at + 2]
        apart = np.linalg.norm(positions[second] - positions[first])
        raise ValueError(
            f"atoms {first + 1} and {second + 1} overlap: they are {apart:.3f} Angstrom apart. "
            "Remove a duplicate, or check that the coordinates are Cartesian and in Angstrom."
        )


def settle_boundaries(atoms: Atoms, notes: list[str]) -> None:
    """Leave the atoms periodic along all three vectors, or a molecule with no cell."""
    if not atoms.pbc.any():
        if atoms.cell.any():
            notes.append("pbc is false, so the cell is ignored and the atoms are a molecule.")
        atoms.cell = None
        _check_crowding(atoms.positions)
        return
    if not atoms.cell.any():
        raise ValueError("the atoms are periodic but the cell is flat or missing; give a cell.")
    check_cell(atoms.cell.array)
    if not atoms.pbc.all():
        vacuum = find_gaps(atoms.positions, atoms.cell.array).empty[~atoms.pbc].min()
        cause = (
            f"pbc is false along {listed(np.array(list('abc'))[~atoms.pbc], 'and')}, but a cell "
            f"is periodic along all three vectors, and its images are {vacuum:.1f} Ang apart there"
        )
        if vacuum < _LEAST_VACUUM:
            raise ValueError(f"{cause}. Add vacuum or, if they are meant to touch, set pbc true.")
        if vacuum < _SAFE_VACUUM:
            log.warning("%s, so they interact. Add vacuum; 10 Ang is usual.", cause)
        else:
            notes.append(f"{cause}.")
        atoms.pbc = True
    check_distinct(atoms)
    _check_crowding(atoms.get_scaled_positions() @ atoms.cell.array)
