"""Which format a structure file has. Formats go by ASE's names, where ASE has one."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from kspy.input.structures.files import unpacked_name
from kspy.input.structures.unread_formats import refuse_by_content, refuse_by_name
from kspy.input.words import nearest, quoted

#: The formats that kspy reads itself, each by the function `read_MODULE` of the module named here.
OWN_READERS = {
    "extxyz": "xyz",
    "vasp": "poscar",
    "cif": "cif",
    "proteindatabank": "pdb",
    "cp2k": "cp2k",
    "espresso-in": "espresso",
    "aims": "aims",
    "gaussian-in": "gaussian",
    "orca-in": "orca",
    "turbomole": "turbomole",
    "gromacs": "gro",
    "sdf": "sdf",
    "mol2": "mol2",
    "fdf": "fdf",
    "abinit-in": "abinit",
    "dmol-car": "biosym",
    "dmol-arc": "biosym",
    "xtd": "biosym",
    "xsd": "xsd",
    "res": "shelx",
}
#: The file endings that each belong to one format.
_SUFFIXES = {
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".cif": "cif",
    ".pdb": "proteindatabank",
    ".ent": "proteindatabank",
    ".vasp": "vasp",
    ".poscar": "vasp",
    ".gro": "gromacs",
    ".sdf": "sdf",
    ".mol2": "mol2",
    ".gjf": "gaussian-in",
    ".pwi": "espresso-in",
    ".mcif": "cif",
    ".mmcif": "cif",
    ".fdf": "fdf",
    ".struct_in": "struct_out",
    ".abi": "abinit-in",
    ".car": "dmol-car",
    ".xsd": "xsd",
    ".ins": "res",
}
_ALIASES = {suffix[1:]: name for suffix, name in _SUFFIXES.items()} | {
    "contcar": "vasp",
    "cp2k-restart": "cp2k",
    "cp2k-in": "cp2k",
    "cp2k-input": "cp2k",
    "mol": "sdf",
    "gaussian": "gaussian-in",
    "orca": "orca-in",
    "espresso": "espresso-in",
    "lammps": "lammps-data",
    "siesta": "fdf",
    "siesta-in": "fdf",
    "abinit": "abinit-in",
    "arc": "dmol-arc",
    "shelx": "res",
}
#: How a line begins in the formats whose files have no ending of their own.
_SIGNATURES = {
    "cp2k": r"&(force_eval|subsys|global|coord|motion|ext_restart)\b|@(set|include)[ \t]",
    "espresso-in": r"&(system|control)\b",
    "orca-in": r"\*[ \t]*(xyz|xyzfile|int|gzmt)[ \t]+[-+]?[0-9]+[ \t]+[0-9]",
    "aims": r"(atom|atom_frac|lattice_vector)([ \t]+[-+.0-9][^\s]*){3}",
    "lammps-data": r"[0-9]+[ \t]+atom types\b|([-+.0-9][^\s]*[ \t]+){2}xlo[ \t]+xhi",
    "mol2": r"@<TRIPOS>MOLECULE",
    "fdf": r"%block[ \t]+(chemical[-_.]?species[-_.]?label|atomic[-_.]?coordinates[-_.]?and)",
    "abinit-in": r"[^#!\n]*\bznucl\b",
    "dmol-arc": r"!BIOSYM archive",
    "cif": r"_(cell[._]length_a|atom_site[._](fract|cartn)_x)\b",
}
#: Outputs repeat their input, and other programs share its keywords; these lines give them away.
_NOT_AN_INPUT = re.compile(
    r"Invoking FHI-aims|Program PWSCF|\* O   R   C   A \*|Entering Gaussian|CP2K\| |^begin\b|"
    r"Version \S+ of ABINIT",
    re.MULTILINE,
)
#: VASP's outputs repeat its INCAR.
_QUOTES_OTHER_FILES = re.compile(r"\A\s*vasp\.[0-9]|<modeling>")
#: Endings that count when neither a signature nor ASE tells better.
_LIKELY = {".restart": "cp2k", ".inp": "cp2k", ".data": "lammps-data", ".lmp": "lammps-data"}
#: What a file must hold to be in a format that was guessed from a word or a common ending.
_CONFIRMATIONS = {
    "aims": r"\b(atom|atom_frac|lattice_vector) ",
    "castep-md": r"BEGIN header|<-- ",
    "cp2k": r"^\s*[&@]",
    "dmol-arc": r"!BIOSYM|!DATE",
    "espresso-out": r"Program PWSCF",
    "gamess-us-punch": r"\$DATA",
    "gaussian-in": r"^[ \t]*([#%]|-?[0-9][ ,]+[0-9] *$)",
    "gaussian-out": r"Gaussian",
    "json": r'"(numbers|ids|cell|ctime)"',
    "lammps-data": r"\batoms\b",
    "res": r"^(TITL|CELL|SFAC)",
    "runnerdata": r"^begin\b",
    "xsf": r"PRIMVEC|PRIMCOORD|ATOMS",
}
#: The formats in which ASE would take the file's name for the address of a server.
_SERVERS = ("mysql", "postgresql")


def format_by_name(path: Path) -> str | None:
    """The format of a file whose name leaves no doubt."""
    name = unpacked_name(path)
    vasp = name.name.upper() in ("POSCAR", "CONTCAR")
    return "vasp" if vasp else _SUFFIXES.get(name.suffix.lower())


def format_name(given: Any) -> str:
    """The one name of a format that the input's `format` gives in any spelling."""
    word = str(given).strip().lower().removeprefix(".")
    if (name := _ALIASES.get(dashed := word.replace("_", "-"), dashed)) in OWN_READERS:
        return name
    known = _ase_formats()
    if found := next((each for each in (name, word) if each in known), None):
        return found
    guess = f" did you mean {near}?" if (near := nearest(word, [*OWN_READERS, *known])) else ""
    raise ValueError(
        f"{quoted(given)} is not a known format;{guess} `ase info --formats` lists the names."
    )


def detect_format(path: Path, text: str | None) -> str:
    """The format by the file's name and its `text`, which is None for a binary file."""
    head, bare = (text or "")[:200_000], unpacked_name(path)
    if name := format_by_name(path):
        if head.lstrip().startswith(("<!", "<h", "<H", "{")):  # a download that went wrong
            refuse_by_content(head)
        return name
    if not _QUOTES_OTHER_FILES.search(head):
        refuse_by_content(head)
    if not _NOT_AN_INPUT.search(head):
        for name, signature in _SIGNATURES.items():
            if re.search(rf"^[ \t]*+(?:{signature})", head, re.IGNORECASE | re.MULTILINE):
                return name
    for guess in filter(None, (_ase_guess(path), _LIKELY.get(bare.suffix.lower()))):
        name = _ALIASES.get(guess, guess)
        own_ending = bare.suffix.lower() in (".xsf", ".restart")
        if own_ending or re.search(_CONFIRMATIONS.get(name, ""), head, re.MULTILINE):
            return name
    if re.match(r"[^A-Za-z0-9]*[0-9][0-9 \t]*\n", head[:100]):
        return "extxyz"
    if bare.name.lower().startswith("data."):
        return "lammps-data"
    refuse_by_name(bare)
    raise ValueError(
        "its format is not known. Give it the usual ending, such as .xyz, .cif or .pdb, or name "
        "its `format` in the input; or else export it as one of those."
    )


def _ase_formats() -> list[str]:
    from ase.io.formats import ioformats  # slow to import

    return [name for name, each in ioformats.items() if each.can_read and name not in _SERVERS]


def _ase_guess(path: Path) -> str | None:
    """The format that ASE detects. The path is made absolute, lest it pass for a server's."""
    from ase.io.formats import filetype

    try:
        name = filetype(str(path.absolute()))
    except Exception:
        return None
    return name if name in _ase_formats() else None
