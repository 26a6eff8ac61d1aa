"""From settings to the atoms of a job: read, given a cell, masses and constraints, and repeated."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping

import numpy as np
from ase import Atoms

from kspy.input.ghosts import add_ghosts, ghosts_of
from kspy.input.settings import Settings
from kspy.input.source import Source
from kspy.input.stated_pbc import remember_pbc
from kspy.input.structures import read_structure
from kspy.input.structures.checks import check_atoms, check_cell, is_filler, settle_boundaries
from kspy.input.structures.constraints import constraints, merge_constraints
from kspy.input.structures.reading import Reading, check_count
from kspy.input.structures.xyz import read_inline
from kspy.input.words import listed

log = logging.getLogger(__name__)


def build_atoms(settings: Settings, source: Source) -> tuple[Atoms, Settings, list[str]]:
    """The atoms; the settings, with the absolute path and the frame that was used; and notes."""
    if settings.structure is None and settings.atoms is None:
        raise source.error("structure", "missing; name a structure file, or list the `atoms`.")
    if settings.structure is not None and settings.atoms is not None:
        raise source.error("atoms", "`structure` is given too; keep one of the two.")
    if settings.cell is not None:
        with source.about("cell"):
            check_cell(np.array(settings.cell))
    if settings.format is not None and settings.structure is None:
        raise source.error("format", "it is that of a `structure` file; remove it for `atoms`.")
    reading = Reading(
        settings.frame,
        settings.task == "md",
        settings.md.velocity_unit,
        format=settings.format,
        moving=settings.task != "energy",
        cell_given=settings.cell is not None,
    )
    key = "atoms" if settings.structure is None else "structure"
    with source.about(key):
        path = None if settings.structure is None else source.path(settings.structure)
    with source.about(key, f"{path}: " if path else ""):
        atoms = (
            read_structure(path, reading) if path else read_inline(settings.atoms or "", reading)
        )
        check_atoms(atoms)
        _drop_fractional_charge(atoms, source)
        remember_pbc(atoms)
        if settings.cell is not None:
            _give_cell(atoms, np.array(settings.cell))
        settle_boundaries(atoms, reading.notes)
    notes = [f"{path or key}: {note}" for note in reading.notes]
    for warning in reading.warnings:
        log.warning("%s: %s", path or key, warning)
    with source.about("masses"):
        _give_masses(atoms, settings.masses)
    with source.about("moments"):
        give_moments(atoms, settings.moments)
    with source.about("ghosts"):
        give_ghosts(atoms, settings.ghosts)
    with source.about("fixed"):
        held = _selected(atoms, settings.fixed) | ghosts_of(atoms)
        atoms.constraints += constraints(np.outer(held, np.ones(3, bool)), np.eye(3))
        merge_constraints(atoms)
    with source.about("repeat"):
        atoms = _repeated(atoms, settings.repeat)
    used = {"structure": str(path.absolute()) if path else None, "frame": reading.frame}
    return atoms, settings.model_copy(update=used), notes


def _drop_fractional_charge(atoms: Atoms, source: Source) -> None:
    """Refuse a file's charge that is no whole number, unless the input gives another."""
    if isinstance(charge := atoms.info.get("charge"), float):
        given = {key.lower(): str(value).lower() for key, value in source.data.items()}
        if given.get("charge", "none") in ("none", "auto"):
            raise ValueError(
                f"it states a charge of {charge:g}, and kspy takes only whole ones; give `charge`."
            )
        del atoms.info["charge"]


def _give_cell(atoms: Atoms, cell: np.ndarray) -> None:
    own = atoms.cell.array
    has_one = atoms.pbc.all() and atoms.cell.volume > 0 and not is_filler(own)
    if has_one and not np.allclose(own, cell, rtol=0, atol=1e-3):
        raise ValueError(
            "it has a cell, and `cell` in the input gives another. Whether the atoms should move "
            "with the cell is not clear; remove one of the two."
        )
    atoms.cell, atoms.pbc = cell, True


def _selected(atoms: Atoms, selections: Iterable[str]) -> np.ndarray:
    chosen = np.zeros(len(atoms), bool)
    for selection in selections:
        if selection.isalpha():
            if not (members := atoms.symbols == selection).any():
                own = listed(sorted(atoms.symbols.species()), "and")
                raise ValueError(f"there is no {selection} among the atoms, which are {own}.")
            chosen |= members
            continue
        ends = [int(end) for end in selection.split("-")]
        if ends[-1] > len(atoms):
            raise ValueError(
                f"there is no atom {ends[-1]}; count from 1 to {len(atoms)}, before `repeat`."
            )
        chosen[ends[0] - 1 : ends[-1]] = True
    return chosen


def _widest_first(selections: Iterable[str]) -> list[str]:
    """The selections in the order elements, ranges, single atoms, so that the narrowest wins."""
    return sorted(selections, key=lambda each: (each.isdecimal(), not each.isalpha()))


def give_ghosts(atoms: Atoms, selections: Iterable[str]) -> None:
    """Make ghosts of the selected atoms, beside those that the structure marks."""
    add_ghosts(atoms, _selected(atoms, selections))
    if ghosts_of(atoms).all():
        raise ValueError("every atom is a ghost, which leaves no electrons; keep a real one.")


def give_moments(atoms: Atoms, moments: Mapping[str, float]) -> None:
    """Set the selected atoms' starting moments. The others keep the structure's."""
    if not moments:
        return
    kept = atoms.get_initial_magnetic_moments()
    kept[_selected(atoms, moments)] = 0  # so that those which are replaced need not be collinear
    atoms.set_initial_magnetic_moments(kept)
    values = collinear_moments(atoms)
    for selection in _widest_first(moments):
        values[_selected(atoms, [selection])] = moments[selection]
    atoms.set_initial_magnetic_moments(None)  # they may have been vectors
    atoms.set_initial_magnetic_moments(values)


def collinear_moments(atoms: Atoms) -> np.ndarray:
    """The structure's starting moments. Vectors must lie along one line, and count along it."""
    moments = np.array(atoms.get_initial_magnetic_moments(), float)
    if not np.isfinite(moments).all():
        raise ValueError("a magnetic moment of the structure is not finite; correct it.")
    if moments.ndim == 1:
        return moments
    longest = moments[np.linalg.norm(moments, axis=1).argmax()]
    if np.abs(np.cross(moments, longest)).max() > 1e-3 * longest @ longest:
        raise ValueError(
            "the structure's magnetic moments are not collinear, and kspy has only up and down; "
            "give each atom one number."
        )
    return moments @ longest / (np.linalg.norm(longest) or 1.0)


def _give_masses(atoms: Atoms, masses: Mapping[str, float]) -> None:
    """Set the selected atoms' masses. Their velocities stay as they were."""
    if not masses:
        return
    velocities, weights = atoms.get_velocities(), atoms.get_masses()
    for selection in _widest_first(masses):
        if not selection.isalpha() or selection in atoms.symbols.species():
            weights[_selected(atoms, [selection])] = masses[selection]
    atoms.set_masses(weights)
    if atoms.has("momenta"):
        atoms.set_velocities(velocities)


def _repeated(atoms: Atoms, repeat: tuple[int, int, int]) -> Atoms:
    if repeat == (1, 1, 1):
        return atoms
    if not atoms.pbc.any():
        raise ValueError("a molecule has no cell to repeat; give a `cell`, or remove `repeat`.")
    check_count(len(atoms) * math.prod(repeat))
    try:
        return atoms.repeat(repeat)
    except NotImplementedError:
        raise ValueError(
            "the structure file has constraints that cannot be repeated; remove them."
        ) from None
