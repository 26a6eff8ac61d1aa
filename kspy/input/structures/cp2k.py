"""The structure in a CP2K input or restart file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ase import Atoms
from ase import units as ase_units

from kspy.input import units
from kspy.input.ghosts import add_ghosts
from kspy.input.structures.charge_and_spin import FREE
from kspy.input.structures.constraints import constraints
from kspy.input.structures.cp2k_cell import LENGTHS, periodicity, unit_cell
from kspy.input.structures.cp2k_syntax import Section, parse_cp2k
from kspy.input.structures.keyword_lines import Line, named_file
from kspy.input.structures.labels import (
    fractional_nucleus_error,
    ghost_error,
    labelled_atoms,
    without_ghost_mark,
)
from kspy.input.structures.reading import Reading, check_count
from kspy.input.structures.xyz import xyz_rows
from kspy.input.words import listed, quoted

_SPEEDS = {
    f"{length}*{time}^-1": LENGTHS[length] / duration
    for length in LENGTHS
    for time, duration in (
        ("au_t", ase_units.AUT),
        ("fs", ase_units.fs),
        ("ps", 1e3 * ase_units.fs),
    )
}
_MASSES = {"amu": 1.0, "m_e": ase_units._me / ase_units._amu, "kg": 1 / ase_units._amu}
#: What only steers CP2K's output or records its state, and so needs no mention.
_BOOKKEEPING = re.compile(
    r"PRINT.*|PROJECT(_NAME)?|AVERAGES|RNG_INIT|.*_START_VAL|.*_FILE_(NAME|FORMAT)|NUMBER_OF_ATOMS"
)


def read_cp2k(text: str, reading: Reading) -> Atoms:
    root = parse_cp2k(text, reading.folder)
    force_eval = _force_eval(root, reading)
    if (
        len(_force_evals_with_atoms(root)) > 1
    ):  # `frame` chose among them, and not in a coordinate file
        reading = replace(reading, frame=None)
    subsys, notes = force_eval.section("SUBSYS"), reading.notes
    _follow_restart(root.section("EXT_RESTART"), subsys, reading)
    cell, pbc = unit_cell(subsys.section("CELL"), reading), periodicity(force_eval, notes)
    rows, positions = _coordinates(subsys, cell, reading)
    if cell is None and pbc.any():
        if not reading.cell_given:
            reading.warnings.append("it has no &CELL, so its atoms are a molecule; or give `cell`.")
        pbc[:] = False
    atoms = _atoms_of_kinds([row.words[0] for row in rows], positions, cell, subsys, notes)
    atoms.pbc = pbc
    atoms = _multiplied(atoms, subsys)
    if (stated := subsys.section("TOPOLOGY").keyword("NUMBER_OF_ATOMS", "NATOMS", "NATOM")) and (
        count := stated.counts(1)[0]
    ) not in (-1, len(rows), len(atoms)):
        raise stated.error(f"it states {count} atoms but has {len(rows)}; is it truncated?")
    _set_velocities(atoms, subsys.section("VELOCITY"))
    molecules = [" ".join(row.words[4:5]).upper() for row in rows] * (len(atoms) // len(rows))
    fixed = _fixed_atoms(root.section("MOTION", "CONSTRAINT"), molecules)
    atoms.set_constraint(constraints(fixed, np.eye(3)))
    _state_charge_and_spin(atoms, force_eval.section("DFT"))
    reading.warn_of_constraints(_other_constraints(root.section("MOTION", "CONSTRAINT")))
    if left := list(dict.fromkeys(_not_taken_over(root))):
        notes.append(
            "only its structure, charge and spin are read. These CP2K settings were not taken "
            f"over, so give kspy's keys for those that matter: {'; '.join(left[:60])}."
        )
    return atoms


def _state_charge_and_spin(atoms: Atoms, dft: Section) -> None:
    def number(section: Section, *names: str) -> float | None:
        return line.numbers(1)[0] if (line := section.keyword(*names)) else None

    if (charge := number(dft, "CHARGE")) is not None:
        atoms.info["charge"] = charge
    names = ("UKS", "LSD", "UNRESTRICTED_KOHN_SHAM", "SPIN_POLARIZED", "ROKS")
    polarised = any(line.flag() for line in dft.keywords(*names))
    multiplicity = number(dft, "MULTIPLICITY", "MULTIP")
    moment = number(dft.section("SCF", "SMEAR"), "FIXED_MAGNETIC_MOMENT")
    if polarised and moment is not None and moment >= 0:
        atoms.info["multiplicity"] = 1 + moment
    elif polarised and (number(dft, "RELAX_MULTIPLICITY", "RELAX_MULTIP") or not multiplicity):
        atoms.info["multiplicity"] = FREE
    elif multiplicity:
        atoms.info["multiplicity"] = multiplicity


def _other_constraints(constraint: Section) -> Iterator[str]:
    """The names of the constraints and restraints that are not fixed atoms."""
    for section in constraint.sections:
        if section.name == "FIXED_ATOMS" and section.every("RESTRAINT"):
            yield "&RESTRAINT"
        elif section.name in ("COLLECTIVE", "G3X3", "G4X6", "HBONDS", "VIRTUAL_SITE"):
            yield f"&{section.name}"


def _force_eval(root: Section, reading: Reading) -> Section:
    """The &FORCE_EVAL with the structure. A file may also be a bare &SUBSYS, or its inside."""
    if not root.every("FORCE_EVAL"):
        subsys = root.every("SUBSYS") or [replace(root, name="SUBSYS")]
        if not (subsys[0].every("COORD") or subsys[0].every("TOPOLOGY")):
            raise ValueError("it has no &FORCE_EVAL with atoms; check that it is not truncated.")
        return Section(sections=subsys)
    candidates = _force_evals_with_atoms(root)
    return candidates[reading.select_frame(len(candidates)) if len(candidates) != 1 else 0]


def _force_evals_with_atoms(root: Section) -> list[Section]:
    return [each for each in root.every("FORCE_EVAL") if each.every("SUBSYS")]


def _follow_restart(section: Section, subsys: Section, reading: Reading) -> None:
    """Take from the file of &EXT_RESTART the cell, positions and velocities that CP2K would."""
    name = section.keyword("RESTART_FILE_NAME", "EXTERNAL_FILE")
    default = section.flag("RESTART_DEFAULT", True)
    switches = {"CELL": "RESTART_CELL", "COORD": "RESTART_POS", "VELOCITY": "RESTART_VEL"}
    parts = [part for part, switch in switches.items() if section.flag(switch, default)]
    if name is None or not parts:
        return
    text = named_file(name, reading.folder)
    try:
        saved = _force_eval(parse_cp2k(text, reading.folder), Reading()).section("SUBSYS")
    except ValueError as error:
        raise name.error(f"{quoted(name.value())}: {error}") from None
    parts = [part for part in parts if saved.every(part)]
    if _copies(subsys.section("TOPOLOGY")) != [1, 1, 1] and parts:
        raise name.error("it has MULTIPLE_UNIT_CELL too; name the restart file as `structure`.")
    subsys.sections[:] = [each for each in subsys.sections if each.name not in parts]
    subsys.sections += [saved.section(part) for part in parts]
    if parts:
        shown = listed((f"&{part}" for part in parts), "and")
        reading.notes.append(f"as &EXT_RESTART asks, using {shown} of {quoted(name.value())}.")


def _coordinates(
    subsys: Section, cell: np.ndarray | None, reading: Reading
) -> tuple[list[Line], np.ndarray]:
    """The atoms' lines, each of which begins with its kind, and their positions in Angstrom."""
    section, topology = subsys.section("COORD"), subsys.section("TOPOLOGY")
    name, form = topology.keyword("COORD_FILE_NAME"), topology.keyword("COORD_FILE_FORMAT")
    form = form or topology.keyword("COORDINATE")
    listed_here = any(line.words[0].upper() not in ("UNIT", "SCALED") for line in section.lines)
    if name and not listed_here:  # a restart still names the file that its run began with
        file_format = (form.value() if form else name.value().rpartition(".")[2]).upper()
        text = named_file(name, reading.folder)
        keywords = section.keywords("UNIT", "SCALED")
        if keywords and file_format != "CP2K":
            raise keywords[0].error(
                f"it does not apply to a file in {quoted(file_format)}; remove it."
            )
        try:
            section = _coordinate_file(text, file_format, name.place, reading)
            section.lines += keywords
        except ValueError as error:
            raise name.error(f"{quoted(name.value())}: {error}") from None
    else:
        reading.select_frame(1)
    scaled, unit = section.flag("SCALED"), section.keyword("UNIT")
    rows = _data_lines(section)
    if not rows:
        raise ValueError("it has no atoms in &COORD, and names no COORD_FILE_NAME; give one.")
    given = np.array([row.numbers() for row in rows])
    if not scaled:
        return rows, given * (unit.unit(unit.value(), LENGTHS) if unit else 1)
    if cell is None:
        raise ValueError("its coordinates are scaled, but it has no &CELL; give one.")
    return rows, given @ cell


def _coordinate_file(text: str, file_format: str, place: str, reading: Reading) -> Section:
    """A file of coordinates as the &COORD that it stands for. The cell is always that of &CELL."""
    if file_format == "XYZ":
        rows = xyz_rows(text, reading)
        for row in rows:
            row.numbers(1)
        return Section(lines=[Line(place, row.words[:4]) for row in rows])
    if file_format == "CP2K":
        root = parse_cp2k(text, reading.folder)
        return root.section("COORD") if root.every("COORD") else root
    if file_format == "PDB":
        from kspy.input.structures.pdb import cp2k_sites

        return Section(lines=[Line(place, words) for words in cp2k_sites(text, reading)])
    if file_format == "CIF":
        from kspy.input.structures.cif import read_cif

        atoms = read_cif(text, reading)
        sites = zip(atoms.symbols, atoms.get_scaled_positions(wrap=False).tolist(), strict=True)
        lines = [Line(place, [symbol, *map(repr, site)]) for symbol, site in sites]
        return Section(lines=[*lines, Line(place, ["SCALED"])])
    raise ValueError(f"the format {quoted(file_format)} is not read; use XYZ, PDB, CIF or CP2K.")


def _data_lines(section: Section) -> list[Line]:
    """A section's lines of data: those that are left once its keywords have been taken."""
    rows = [line for line in section.lines if not line.used]
    check_count(len(rows))
    for row in rows:
        row.used = True
    return rows


def _atoms_of_kinds(
    names: list[str],
    positions: np.ndarray,
    cell: np.ndarray | None,
    subsys: Section,
    notes: list[str],
) -> Atoms:
    """Atoms with the ELEMENT, MASS and MAGNETIZATION of the &KIND of their name or element."""
    kinds = {each.parameter.upper(): each for each in subsys.every("KIND")}
    labels, masses, ghosts, moments = {}, {}, {}, {}
    for name in dict.fromkeys(names):
        keys = (name.upper(), re.sub("[^A-Z].*", "", name.upper()), "DEFAULT")
        kind = next((kinds[key] for key in keys if key in kinds), Section())
        if kind.flag("FLOATING_BASIS_CENTER"):
            raise ghost_error(f"FLOATING_BASIS_CENTER in the &KIND of {quoted(name)}")
        ghosts[name] = kind.flag("GHOST")
        if (core := kind.keyword("CORE_CORRECTION")) and core.numbers(1)[0]:
            raise fractional_nucleus_error(f"CORE_CORRECTION in the &KIND of {quoted(name)}")
        element = kind.keyword("ELEMENT", "ELEMENT_SYMBOL")
        labels[name] = element.value().capitalize() if element else name
        if ghosts[name]:
            labels[name] = without_ghost_mark(labels[name])
        if mass := kind.keyword("MASS", "ATOMIC_MASS", "ATOMIC_WEIGHT", "WEIGHT"):
            masses[name] = mass.numbers(1, _MASSES)[0]
        if moment := kind.keyword("MAGNETIZATION"):
            moments[name] = moment.numbers(1)[0]
    atoms = labelled_atoms([labels[name] for name in names], positions, cell, notes)
    add_ghosts(atoms, np.array([ghosts[name] for name in names]))
    if any(moments.values()):
        atoms.set_initial_magnetic_moments([moments.get(name, 0) for name in names])
    if masses:
        usual = zip(names, atoms.get_masses(), strict=True)
        atoms.set_masses([masses.get(name, mass) for name, mass in usual])
    return atoms


def _copies(section: Section) -> list[int]:
    """The three counts of MULTIPLE_UNIT_CELL."""
    line = section.keyword("MULTIPLE_UNIT_CELL")
    return line.counts(3, least=1) if line else [1, 1, 1]


def _multiplied(atoms: Atoms, subsys: Section) -> Atoms:
    """The supercell of MULTIPLE_UNIT_CELL, with its atoms in CP2K's order."""
    copies = _copies(subsys.section("CELL"))
    if copies != _copies(subsys.section("TOPOLOGY")):
        raise ValueError("MULTIPLE_UNIT_CELL differs in &CELL and &TOPOLOGY; give both the same.")
    if copies == [1, 1, 1]:
        return atoms
    check_count(len(atoms) * math.prod(copies))
    for repeat in np.diag(np.subtract(copies, 1)) + 1:  # along a first, where ASE begins with c
        atoms = atoms.repeat(repeat)
    return atoms


def _set_velocities(atoms: Atoms, section: Section) -> None:
    unit = section.keyword("UNIT")
    size = unit.unit(unit.value(), _SPEEDS) if unit else units.SPEED.sizes["au"]
    if rows := _data_lines(section):
        if len(rows) != len(atoms):
            raise rows[0].error(f"there are {len(rows)} velocities for {len(atoms)} atoms.")
        atoms.set_velocities(size * np.array([row.numbers(start=0) for row in rows]))


def _fixed_atoms(constraint: Section, molecules: list[str]) -> np.ndarray:
    """For each atom, which of x, y and z are fixed. `molecules` are the atoms' MOLNAMEs."""
    fixed = np.zeros((len(molecules), 3), bool)
    for section in constraint.every("FIXED_ATOMS"):
        if section.every("RESTRAINT"):  # a spring, and so among what is not taken over
            continue
        for line in section.keywords("MM_SUBSYS", "QM_SUBSYS", "EXCLUDE_MM", "EXCLUDE_QM"):
            if " ".join(line.words[1:]).strip(".").upper() not in ("NONE", "F", "FALSE"):
                raise line.error(f"{line.words[0]} is not read; LIST the fixed atoms.")
        components = section.keyword("COMPONENTS_TO_FIX")
        axes = components.value().upper() if components else "XYZ"
        if components and set(axes) - set("XYZ"):
            raise components.error(f"{quoted(axes)} names no components; use X, Y and Z.")
        mask = np.array([axis in axes for axis in "XYZ"])
        for line in section.keywords("LIST"):
            for word in re.sub(
                r" ?\.\. ?", "..", " ".join(line.words[1:]).replace(",", " ")
            ).split():
                found = re.fullmatch(r"([0-9]{1,9})(?:\.\.([0-9]{1,9}))?", word)
                if not found or not 0 < int(found[1]) <= int(found[2] or found[1]) <= len(fixed):
                    raise line.error(f"{quoted(word)} is not among the atoms 1..{len(fixed)}.")
                fixed[int(found[1]) - 1 : int(found[2] or found[1])] |= mask
        for line in section.keywords("MOLNAME", "SEGNAME"):
            for word in line.words[1:]:
                if word.upper() not in molecules:
                    raise line.error(f"no atom is in a molecule {quoted(word)}; LIST the atoms.")
                fixed[np.equal(molecules, word.upper())] |= mask
    return fixed


def _not_taken_over(section: Section) -> Iterator[str]:
    """For each section, the names of its keywords that had no effect, as `&MGRID CUTOFF`."""
    names = [line.words[0].upper() for line in section.lines if not line.used]
    names = [name for name in dict.fromkeys(names) if re.fullmatch(r"[A-Z]\w{0,40}", name)]
    names = [name for name in names if not _BOOKKEEPING.fullmatch(name)]
    title = re.sub(r"[^ -~]", "?", f"&{section.name}")[:40]
    if section.name == "XC_FUNCTIONAL":
        parts = [section.parameter.upper(), *(each.name for each in section.sections)]
        yield " ".join([title, *(p for p in parts if p.isidentifier() and p != "NO_SHORTCUT")])
        return
    if names and section.name:
        yield f"{title} {listed(names, 'and', most=12)}"
    elif section.name and not (section.lines or section.sections):
        yield title
    for each in section.sections:
        inline_table = section.name == "KIND" and each.name in ("BASIS", "POTENTIAL")
        if not (inline_table or _BOOKKEEPING.fullmatch(each.name)):
            yield from _not_taken_over(each)
