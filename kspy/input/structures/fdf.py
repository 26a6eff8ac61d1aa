"""The structure, the charge and the spin in SIESTA's input."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.units import Bohr

from kspy.input import units
from kspy.input.ghosts import add_ghosts, ghosts_of
from kspy.input.structures.charge_and_spin import FREE, hund_moments
from kspy.input.structures.checks import check_cell
from kspy.input.structures.constraints import constraints
from kspy.input.structures.fdf_constraints import fdf_constraints
from kspy.input.structures.fdf_syntax import Fdf, bare
from kspy.input.structures.keyword_lines import Line
from kspy.input.structures.labels import fractional_nucleus_error
from kspy.input.structures.reading import (
    Reading,
    cell_from_parameters,
    check_count,
    set_isotopes,
)
from kspy.input.words import ELEMENTS, listed, quoted

_LENGTHS = {"ang": 1.0, "angstrom": 1.0, "bohr": Bohr, "nm": 10.0, "pm": 0.01, "cm": 1e8, "m": 1e10}
#: The other names of AtomicCoordinatesFormat's values, and of a Zmatrix's sections.
_FORMATS = {
    "notscaledcartesianbohr": "bohr",
    "notscaledcartesianang": "ang",
    "scaledcartesian": "scaled",
    "latticeconstant": "scaled",
    "scaledbylatticevectors": "fractional",
}
#: The atomic number of a site with Bessel functions, and the first of the synthetic atoms.
_BESSEL, _SYNTHETIC = -100, 201
#: What only names or steers SIESTA's output, and so needs no mention.
_BOOKKEEPING = re.compile(r"system(name|label)|(write|save|numberofspecies|atomcoorformat).*")


class _Sites(NamedTuple):
    species: np.ndarray
    positions: np.ndarray
    #: Which of x, y and z a Zmatrix fixes.
    fixed: np.ndarray


def read_fdf(text: str, reading: Reading) -> Atoms:
    reading.select_frame(1)
    fdf = Fdf(text, reading.folder)
    _check_other_sources(fdf, reading)
    axes = _axes(fdf, reading)
    sites = _zmatrix_sites(fdf, axes) if fdf.line("Zmatrix") else _listed_sites(fdf, axes)
    if (line := fdf.line("NumberOfAtoms")) and (count := line.counts(1)[0]) != len(sites.species):
        raise line.error(f"it states {count} atoms but lists {len(sites.species)}; match them.")
    numbers = _atomic_numbers(fdf, sites.species)
    cell = axes.get("fractional")
    atoms = Atoms(np.abs(numbers), sites.positions, cell=cell, pbc=cell is not None)
    add_ghosts(atoms, numbers < 0)
    masses = {_whole(line, 0): line.numbers(1)[0] for line in fdf.block("AtomicMass")}
    set_isotopes(atoms, {i: masses[s] for i, s in enumerate(sites.species.tolist()) if s in masses})
    if fdf.line("SuperCell"):
        atoms = _supercell(atoms, fdf, sites)
    else:
        atoms.constraints = constraints(sites.fixed, np.eye(3)) + fdf_constraints(
            fdf.block("Geometry.Constraints"), sites.species, numbers, reading
        )
    if line := fdf.line("NetCharge"):
        atoms.info["charge"] = line.numbers(1)[0]
    if _is_polarised(fdf):
        _state_spin(atoms, fdf)
    if left := [label for label in fdf.unused() if not _BOOKKEEPING.fullmatch(bare(label))]:
        reading.notes.append(
            "only its structure, charge and spin are read. Give kspy's keys for those of its other "
            f"settings that matter: {listed(map(quoted, left), 'and', most=40)}."
        )
    return atoms


def _whole(line: Line, at: int) -> int:
    """The whole number in the word with this index."""
    if not re.fullmatch("[-+]?[0-9]{1,9}", "".join(line.words[at : at + 1])):
        raise line.error(f"{quoted(' '.join(line.words))} needs a whole number in column {at + 1}.")
    return int(line.words[at])


def _check_other_sources(fdf: Fdf, reading: Reading) -> None:
    """Refuse or warn if SIESTA would take its atoms from another file."""
    if fdf.flag("UseStructFile", "MD.UseStructFile"):
        raise ValueError("UseStructFile is not read; name the STRUCT_IN file as `structure`.")
    label = fdf.line("SystemLabel")
    saved = f"{label.value() if label else 'siesta'}.XV"
    if fdf.flag("MD.UseSaveXV", "UseSaveData") and saved in (
        path.name for path in reading.folder.glob("*.XV")
    ):
        reading.warnings.append(
            f"SIESTA would go on from {quoted(saved)}, but the atoms of the fdf file are used. For "
            "the others, name that file as `structure`."
        )


def _axes(fdf: Fdf, reading: Reading) -> dict[str, np.ndarray]:
    """By format, the vectors in Angstrom that coordinates multiply; `fractional` is the cell."""
    axes = {"ang": np.eye(3), "bohr": Bohr * np.eye(3)}
    vectors, parameters = fdf.block("LatticeVectors"), fdf.block("LatticeParameters")
    if line := fdf.line("LatticeConstant"):
        if len(line.words) < 3:
            raise line.error("LatticeConstant needs a number and a unit, as in 5.43 Ang.")
        constant = line.numbers(1)[0] * line.unit(line.words[2], _LENGTHS)
    elif vectors or parameters:
        constant = 1.0
        reading.notes.append("it has no LatticeConstant. Using 1 Ang.")
    else:
        return axes
    if vectors and parameters:
        raise ValueError("it has both LatticeVectors and LatticeParameters; keep one.")
    cell = np.eye(3)
    if vectors:
        if len(vectors) != 3:
            raise vectors[-1].error(f"LatticeVectors has {len(vectors)} lines; give three.")
        cell = np.array([line.numbers(start=0) for line in vectors])
    elif parameters:
        words = [word for line in parameters for word in line.words]
        cell = cell_from_parameters(Line(parameters[0].place, words).numbers(6, start=0))
    return axes | {"scaled": constant * np.eye(3), "fractional": constant * cell}


def _axes_named(line: Line, word: str, axes: dict[str, np.ndarray]) -> np.ndarray:
    if (name := _FORMATS.get(bare(word), bare(word))) in axes:
        return axes[name]
    if name in ("scaled", "fractional"):
        raise line.error(f"{word} coordinates need a LatticeConstant; add one.")
    raise line.error(f"{quoted(word)} is not known; use Ang, Bohr, ScaledCartesian or Fractional.")


def _listed_sites(fdf: Fdf, axes: dict[str, np.ndarray]) -> _Sites:
    lines = fdf.block("AtomicCoordinatesAndAtomicSpecies")
    if not lines:
        raise ValueError(
            "it has no block AtomicCoordinatesAndAtomicSpecies; name the fdf file that has."
        )
    check_count(len(lines))
    given = np.array([line.numbers(start=0) for line in lines])
    # An origin such as COP, which centres the atoms, changes no result and is left out.
    if origin := fdf.line("AtomicCoordinatesOrigin"):
        words = origin.words[1:] or [w for line in fdf.block(origin.words[0]) for w in line.words]
        if words and units.NUMBER.match(words[0]):
            given += Line(origin.place, words).numbers(start=0)
    form = fdf.line("AtomicCoordinatesFormat")
    unit = _axes_named(form, form.value(), axes) if form else axes["bohr"]
    species = np.array([_whole(line, 3) for line in lines])
    return _Sites(species, given @ unit, np.zeros(given.shape, bool))


def _zmatrix_sites(fdf: Fdf, axes: dict[str, np.ndarray]) -> _Sites:
    """The atoms of a Zmatrix whose sections are Cartesian, scaled or fractional."""
    length = fdf.line("ZM.UnitsLength")
    cartesian = _axes_named(length, length.value(), axes) if length else axes["bohr"]
    unit, lines, units_of_lines = cartesian, [], []
    for line in fdf.block("Zmatrix"):
        if units.NUMBER.match(line.words[0]):
            lines.append(line)
            units_of_lines.append(unit)
        elif bare(line.words[0]) not in ("cartesian", "scaled", "fractional"):
            raise line.error(
                f"{quoted(line.words[0])} in a Zmatrix is not read; name the STRUCT_OUT or XV file "
                "that SIESTA writes as `structure`."
            )
        else:
            word = line.words[-1]
            unit = cartesian if bare(word) == "cartesian" else _axes_named(line, word, axes)
    if not lines:
        raise ValueError("its Zmatrix has no atoms; add them, or remove it.")
    check_count(len(lines))
    positions = [line.numbers() @ unit for line, unit in zip(lines, units_of_lines, strict=True)]
    fixed = [[_whole(line, at) == 0 for at in (4, 5, 6)] for line in lines]
    return _Sites(
        np.array([_whole(line, 0) for line in lines]), np.array(positions), np.array(fixed)
    )


def _atomic_numbers(fdf: Fdf, species: np.ndarray) -> np.ndarray:
    """Each atom's atomic number, which is negative for a ghost."""
    lines = {_whole(line, 0): line for line in fdf.block("ChemicalSpeciesLabel")}
    numbers = {}
    for index in np.unique(species).tolist():
        if (line := lines.get(index)) is None:
            raise ValueError(f"the species {index} is not in a block ChemicalSpeciesLabel; add it.")
        numbers[index] = number = _whole(line, 1)
        if abs(number) >= _SYNTHETIC:
            raise line.error(fractional_nucleus_error(f"the synthetic atom {number}"))
        if number == _BESSEL:
            raise line.error("floating Bessel functions (-100) are not read; remove their sites.")
        if not 0 < abs(number) <= len(ELEMENTS):
            raise line.error(f"{number} is no atomic number; correct it.")
    return np.array([numbers[index] for index in species.tolist()])


def _supercell(atoms: Atoms, fdf: Fdf, sites: _Sites) -> Atoms:
    from ase.build import make_supercell  # slow to import

    by_number = fdf.block("Geometry.Constraints") or fdf.block("DM.InitSpin") or sites.fixed.any()
    if by_number or not atoms.pbc.any():
        raise ValueError(
            "SuperCell is not read without a cell, or beside constraints or DM.InitSpin; remove it "
            "and use `repeat`."
        )
    check_cell(atoms.cell.array)
    matrix = np.array([[_whole(line, at) for at in range(3)] for line in fdf.block("SuperCell")])
    if len(matrix) != 3 or not (copies := abs(round(np.linalg.det(matrix)))):
        raise ValueError("SuperCell needs three independent lines of three whole numbers.")
    check_count(
        len(atoms) * max(copies, int(np.abs(matrix).sum(axis=0).astype(float).prod()) // 27)
    )
    return make_supercell(atoms, matrix)


def _is_polarised(fdf: Fdf) -> bool:
    line, older = fdf.line("Spin"), "polarized" if fdf.flag("SpinPolarized") else "none"
    kind = bare(line.value()) if line else older
    collinear = kind in ("polarized", "polarised", "collinear", "colinear", "p", "c", "col", "pol")
    unpolarised = kind in ("none", "nonpolarized", "nonpolarised", "unpolarized", "np")
    if not (collinear or unpolarised) or fdf.flag("NonCollinearSpin") or fdf.flag("SpinOrbit"):
        raise ValueError(
            "non-collinear spin and spin-orbit coupling are not read, since kspy has only up and "
            "down; write `Spin polarized` or `Spin non-polarized`."
        )
    return collinear


def _state_spin(atoms: Atoms, fdf: Fdf) -> None:
    total = fdf.line("Spin.Total", "TotalSpin")
    atoms.info["multiplicity"] = FREE
    if fdf.flag("Spin.Fix", "FixSpin"):
        atoms.info["multiplicity"] = 1 + (abs(total.numbers(1)[0]) if total else 0)
    most = np.where(ghosts_of(atoms), 0, hund_moments(atoms))
    moments, lines = np.zeros(len(atoms)), fdf.block("DM.InitSpin")
    if fdf.flag("DM.InitSpin.AF") and not lines:
        moments = most * (-1) ** np.arange(len(atoms))
    for line in lines:
        if not 0 <= (index := _whole(line, 0) - 1) < len(atoms):
            raise line.error(f"there is no atom {index + 1}; correct DM.InitSpin.")
        size = {"+": most[index], "-": -most[index]}.get(line.value())
        angle = np.radians(line.numbers(1, start=2)[0] if len(line.words) > 2 else 0)
        if abs(np.sin(angle)) > 1e-3:
            raise line.error("a tilted moment is not read, since kspy has only up and down.")
        moments[index] = (line.numbers(1)[0] if size is None else size) * np.rint(np.cos(angle))
    if moments.any():
        atoms.set_initial_magnetic_moments(moments)
