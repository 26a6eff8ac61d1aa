"""The formats that have no reader here: read by ASE, with the checks that it leaves out."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.structures import ase_corrections, castep, lammps
from kspy.input.structures.ase_process import Request, read_with_limits
from kspy.input.structures.checks import check_atoms
from kspy.input.structures.labels import fractional_nucleus_error, ghost_error
from kspy.input.structures.reading import Reading, check_occupancies
from kspy.input.structures.truncation import check_file_end, check_stated_count
from kspy.input.words import quoted

#: The formats that need more than a call of ASE's reader.
_READERS: dict[str, Callable[[Request, str], Atoms]] = {
    "lammps-data": lammps.read_data,
    "lammps-dump-text": lammps.read_dump,
    "castep-cell": castep.read_cell,
    "nwchem-in": ase_corrections.read_nwchem,
    "cube": ase_corrections.read_cube,
    "gromos": ase_corrections.read_gromos,
}
#: By format, what precedes the total charge, and the multiplicity.
_CHARGE_AND_SPIN = {
    "gaussian-out": (r"^ Charge =", r"^ Charge =.{1,9}Multiplicity ="),
    "orca-output": (r"Total Charge +Charge +\.+", r"Multiplicity +Mult +\.+"),
    "nwchem-in": (r"^[ \t]*charge", r"^[ \t]*mult"),
    "nwchem-out": (r"^ *Charge +:", r"^ *Spin multiplicity:"),
    "gamess-us-out": (r"CHARGE OF MOLECULE +=", r"SPIN MULTIPLICITY +="),
    "castep-castep": (r"^ *net charge of system *:", None),
    "abinit-out": (r"^ *(?:cell)?charge", None),
    "aims-output": (r"^ *charge", None),
    "onetep-in": (r"^[ \t]*charge[ \t]*[:=]?", None),
    "octopus-in": (r"^[ \t]*ExcessCharge[ \t]*=", None),
    "dftb": (r"^[ \t]*Charge[ \t]*=", None),
    "cjson": (r'"totalCharge":', r'"totalSpinMultiplicity":'),
}
#: By format, the constraints that ASE drops.
_CONSTRAINTS = {
    "nwchem-in": r"geometry:actlist|^[ \t]*spring[ \t]+bond",
    "onetep-in": r"species_constraints",
    "dftb": r"MovedAtoms(?![ =]*+\{?\s*1:-1)|\bConstraints\b",
    "octopus-in": r"%GOConstrains",
    "abinit-out": r"\biatfix[xyz]?\b",
    "vasp-out": r"selective dynamics",
    "gaussian-out": r"\bmodred\w*",
}
#: By format, the marks of ghosts that ASE drops, or takes for real atoms.
_GHOSTS = {
    "orca-output": r"^\|[ 0-9]+> +[A-Z][a-z]? ?:",
    "gaussian-out": r"^ [A-Z][a-z]?-Bq\b",
    "aims-output": r"^ *empty +[-0-9.]",
    "nwchem-out": r"^ +[0-9]+ bq\w* ",
    "gen": r"ghost|dummy|bq",
    "onetep-in": r"^[ \t]*\w{1,2}[-_](ghost|bq)",
}
_PSEUDO_HYDROGEN = re.compile(r"PAW\w{0,9} H[01]?\.[0-9]+")


def read_with_ase(path: Path, name: str, text: str | None, size: int, reading: Reading) -> Atoms:
    """The atoms of a file in ASE's format `name`.

    `text` is None for a binary file, and `size` is that of the unpacked file in bytes.
    """
    request = Request(str(path.absolute()), name, text, size, reading)
    if text is None:
        atoms = read_with_limits(request)
        check_atoms(atoms)
    else:
        _refuse_ghosts_and_fractional_nuclei(name, text)
        check_file_end(name, text, reading)
        atoms = _READERS[name](request, text) if name in _READERS else read_with_limits(request)
        check_atoms(atoms)
        check_stated_count(name, text, atoms)
        if name in _CONSTRAINTS and (name == "nwchem-in" or not atoms.constraints):
            dropped = re.findall(_CONSTRAINTS[name], text, re.MULTILINE | re.IGNORECASE)
            reading.warn_of_constraints(quoted(each.strip()) for each in dropped)
        for key, lead in zip(
            ("charge", "multiplicity"), _CHARGE_AND_SPIN.get(name, ()), strict=False
        ):
            pattern = rf"{lead}[ \t]*({units.NUMBER.pattern})"
            if lead and (found := re.findall(pattern, text, re.MULTILINE | re.IGNORECASE)):
                atoms.info[key] = units.number(found[-1])
    if name == "lammps-dump-binary" and np.array_equal(atoms.arrays.get("type", ()), atoms.numbers):
        raise lammps.no_elements_error()
    occupancies = atoms.info.get("occupancy")
    for site in occupancies.values() if isinstance(occupancies, dict) else ():
        check_occupancies(list(site.values()), list(site))
    kind = "periodic" if atoms.pbc.any() else "not periodic"
    reading.notes.append(f"ASE reads it as {name}: {atoms.get_chemical_formula()}, {kind}.")
    return atoms


def _refuse_ghosts_and_fractional_nuclei(name: str, text: str) -> None:
    if name in _GHOSTS and (found := re.search(_GHOSTS[name], text, re.MULTILINE | re.IGNORECASE)):
        raise ghost_error(quoted(found[0].strip()))
    if name.startswith("vasp-") and (found := _PSEUDO_HYDROGEN.search(text)):
        raise fractional_nucleus_error(f"the pseudopotential {quoted(found[0])}")
