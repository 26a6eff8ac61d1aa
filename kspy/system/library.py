"""From the names or files that a user gives to an element's basis set and pseudopotential."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path

from ase.units import Hartree

from kspy.errors import InputError
from kspy.system.basis_fit import core_misfit, misfit
from kspy.system.cp2k_format import Entry, parse_basis, parse_pseudopotential, split_entries
from kspy.system.files import (
    BASIS_SUFFIXES,
    PSEUDO_SUFFIXES,
    checksum,
    file_for,
    is_orb_file,
    tabulated_pseudopotential,
    tabulated_shells,
)
from kspy.system.species import Pseudopotential, Shell, Species
from kspy.system.tables import BASIS_SETS, FILE_LIMIT, PSEUDOPOTENTIALS, family
from kspy.system.text import read_text

#: The bases that `kspy.bases` makes from the pseudopotential.
MADE_BASES = "SZ", "DZ", "DZP", "TZDP"
_ALL_ELECTRON_NAME = re.compile(
    r"(^|-)(AE|ALL|ALLELECTRON)(-|$)|^(STO-?\dG|\d-\d+\+*G|(AUG-)?CC-P|(AUG-)?PC(SEG)?-?\d|"
    r"(MA-)?DEF2|AHLRICHS|POB-|ANO-|SADLEJ|IGLO|MINI)",
    re.IGNORECASE,
)
#: Exponent times local radius squared: valence bases stay below this, and core functions do not.
_SHARPEST_VALENCE = 6.0
#: In bohr: the local radius assumed for a tabulated potential, whose own says nothing of the core.
_TABULATED_RADIUS = 0.3
#: In hartree: how much worse a tabulated potential may fit a basis than GTH does. From about twice
#: this on, a dimer's force is off by several times the basis's usual error.
_MOST_EXTRA_MISFIT = 0.02
#: In hartree: a `core_misfit` that a basis stays below with the potential that it was made for.
_FITS = 0.03
#: In hartree: a `core_misfit` that not even a crude minimal basis has with its own potential.
_UNFIT = 0.15
_PSEUDO_BY_FUNCTIONAL = {
    ("BLYP",): "GTH-BLYP",
    ("GGA_C_LYP", "GGA_X_B88"): "GTH-BLYP",
    ("GGA_C_P86", "GGA_X_B88"): "GTH-BP",
    ("GGA_C_LYP", "GGA_X_OPTX"): "GTH-OLYP",
}


def gth_family(xc: str) -> str:
    """The GTH family fitted with this functional (a canonical name), or else with its kind."""
    parts = tuple(sorted(xc.upper().split("+")))
    if all(part.startswith("LDA") for part in parts):
        return "GTH-PADE"
    return _PSEUDO_BY_FUNCTIONAL.get(parts, "GTH-PBE")


def load_species(symbol: str, basis: str | Path, pseudo: str | Path | Pseudopotential) -> Species:
    """An element with a basis set from a table or a file, checked against its pseudopotential.

    A str is a name in any letter case, and a Path a file or a folder with one for each element.
    """
    if not isinstance(pseudo, Pseudopotential):
        pseudo = load_pseudopotential(symbol, pseudo)
    if isinstance(basis, Path):
        text = read_text(basis := file_for(symbol, basis, BASIS_SUFFIXES), FILE_LIMIT)
        if fitted := tabulated_shells(text, basis, symbol, pseudo):
            _check_occupied_shells(f"{basis}: the basis set of {symbol}", fitted, pseudo)
            _check_orbitals_fit(f"{basis}: the basis set of {symbol}", fitted, pseudo)
            return Species(symbol, basis.name, fitted, pseudo, checksum(basis))
        entry = _file_entry(text, basis, symbol, "basis set", pseudo.charge)
    else:
        entry = _named_basis(symbol, basis.strip(), pseudo.charge)
    _check_valence(entry, pseudo)
    shells = parse_basis(entry, spare_columns=isinstance(basis, str))
    _check_shells(entry, shells, pseudo)
    _check_not_made_for_other(entry, shells, pseudo)
    return Species(symbol, entry.names[0], shells, pseudo)


def is_numerical_basis(symbol: str, path: Path) -> bool:
    """Whether an element's basis file holds numerical orbitals, and not Gaussians."""
    path = file_for(symbol, path, BASIS_SUFFIXES)
    return is_orb_file(read_text(path, FILE_LIMIT), path)


def load_pseudopotential(symbol: str, pseudo: str | Path) -> Pseudopotential:
    """An element's pseudopotential, by its name in CP2K's table or from a file or folder."""
    if isinstance(pseudo, Path):
        text = read_text(pseudo := file_for(symbol, pseudo, PSEUDO_SUFFIXES), FILE_LIMIT)
        if tabulated := tabulated_pseudopotential(text, pseudo, symbol):
            return replace(tabulated, checksum=checksum(pseudo))
        return parse_pseudopotential(_file_entry(text, pseudo, symbol, "pseudopotential"))
    name = pseudo.strip()
    if name == family(name) and len(only := PSEUDOPOTENTIALS.variants(symbol, name)) == 1:
        name = only[0]
    if entry := PSEUDOPOTENTIALS.find(symbol, name):
        return parse_pseudopotential(entry)
    if "NLCC" in name.upper():
        raise InputError(
            f"The pseudopotential {name}, with a core correction, is not in kspy's tables; give "
            "the file that holds it, such as CP2K's NLCC_POTENTIALS."
        )
    if _ALL_ELECTRON_NAME.search(name):
        raise InputError(
            f"The pseudopotential {name} asks for an all-electron calculation, which kspy lacks; "
            "choose one such as GTH-PBE."
        )
    raise PSEUDOPOTENTIALS.missing(symbol, name)


def _named_basis(symbol: str, name: str, valence: int) -> Entry:
    if _ALL_ELECTRON_NAME.search(name):
        raise _all_electron(f"The basis set {name[:80]} is")
    entry = BASIS_SETS.find(symbol, name) or BASIS_SETS.find(symbol, f"{name}-q{valence}")
    if entry is None:
        raise BASIS_SETS.missing(symbol, name, MADE_BASES)
    return entry


def _file_entry(text: str, path: Path, symbol: str, kind: str, valence: int | None = None) -> Entry:
    """The element's only entry, or its only one for this valence."""
    entries = split_entries(text, str(path))
    own = [entry for entry in entries if entry.symbol == symbol]
    if not own:
        symbols = list(dict.fromkeys(entry.symbol for entry in entries))
        raise InputError(
            f"The {kind} file {path} lacks the element {symbol} (it has "
            f"{', '.join(symbols[:12]) or 'none'}{', ...' * (len(symbols) > 12)}). In CP2K's "
            f"format an entry begins with a line such as '{symbol} NAME'."
        )
    own = [entry for entry in own if valence and entry.valence in (None, valence)] or own
    if len(own) > 1:
        listed = ", ".join(f"{entry.names[0]} on line {entry.line}" for entry in own[:4])
        raise InputError(
            f"The {kind} file {path} has {len(own)} entries for {symbol} ({listed}"
            f"{', ...' * (len(own) > 4)}); copy the one you want into a file of its own."
        )
    return own[0]


def _check_valence(entry: Entry, pseudo: Pseudopotential) -> None:
    """Refuse a basis whose name says that it is all-electron, or for another valence."""
    name, symbol = entry.names[0], entry.symbol
    if "GTH" not in name.upper() and entry.valence is None and _ALL_ELECTRON_NAME.search(name):
        raise _all_electron(f"{entry.source}: the basis set {name} of {symbol} is")
    if entry.valence in (None, pseudo.charge):
        return
    fixes = [
        f"the {table.kind} {other}"
        for table, other in (
            (BASIS_SETS, f"{family(name)}-q{pseudo.charge}"),
            (PSEUDOPOTENTIALS, f"{family(pseudo.name)}-q{entry.valence}"),
        )
        if table.find(symbol, other)
    ]
    raise InputError(
        f"The basis set {name} of {symbol} was made for a valence of {entry.valence} electrons, "
        f"but the pseudopotential {pseudo.name} has {pseudo.charge}. For {symbol}, use "
        f"{' or '.join([*fixes, 'the basis set DZP, which fits any valence'])}."
    )


def _check_shells(entry: Entry, shells: tuple[Shell, ...], pseudo: Pseudopotential) -> None:
    """Refuse a basis with core functions or too few shells, whatever its name says."""
    subject = f"{entry.source}: the basis set {entry.names[0]} of {entry.symbol}"
    sharpest = max(max(shell.exponents) for shell in shells)
    radius = min(pseudo.local_radius, _TABULATED_RADIUS if pseudo.checksum else math.inf)
    if entry.valence is None and sharpest * radius**2 > _SHARPEST_VALENCE:
        raise _all_electron(f"{subject} has core functions (exponent {sharpest:g}), so it is")
    _check_occupied_shells(subject, shells, pseudo)


def _check_occupied_shells(
    subject: str, shells: tuple[Shell, ...], pseudo: Pseudopotential
) -> None:
    """Refuse a basis with fewer shells of some l than the atom's electrons occupy."""
    if (l := _lacking_momentum(shells, pseudo)) is not None:
        raise InputError(
            f"{subject} has {sum(s.l == l for s in shells)} {'spdf'[l]} shells, too few for the "
            f"{pseudo.electrons[l]} {'spdf'[l]} electrons of {pseudo.name}. It was made for "
            "another valence; use DZP, which fits any."
        )


def _lacking_momentum(shells: tuple[Shell, ...], pseudo: Pseudopotential) -> int | None:
    """The lowest l with fewer shells than the atom's electrons occupy, if there is one."""
    needed = (math.ceil(electrons / (4 * l + 2)) for l, electrons in enumerate(pseudo.electrons))
    return next((l for l, n in enumerate(needed) if sum(s.l == l for s in shells) < n), None)


def _check_not_made_for_other(
    entry: Entry, shells: tuple[Shell, ...], pseudo: Pseudopotential
) -> None:
    """Refuse Gaussians that were contracted for a GTH potential, and do not fit this one.

    That may be a tabulated one or, if the basis's name states no valence, one with more electrons.
    """
    if entry.valence is not None and not pseudo.checksum:
        return
    for name in PSEUDOPOTENTIALS.variants(entry.symbol, "GTH-PBE"):
        gth = load_pseudopotential(entry.symbol, name)
        if _lacking_momentum(shells, gth) is not None:
            continue
        if gth.charge == pseudo.charge and pseudo.checksum:
            usual = misfit(shells, gth)
            unfit = misfit(shells, pseudo) > usual + max(usual, _MOST_EXTRA_MISFIT)
        elif gth.charge < pseudo.charge and entry.valence is None:
            unfit = core_misfit(shells, gth) < _FITS < _UNFIT < core_misfit(shells, pseudo)
        else:
            continue
        if unfit:
            subject = f"The basis set {entry.names[0]} of {entry.symbol} was made for {name}, and"
            raise _unfit(subject, shells, pseudo, name)


def _check_orbitals_fit(subject: str, shells: tuple[Shell, ...], pseudo: Pseudopotential) -> None:
    """Refuse numerical orbitals that have the shape of another potential's within the core."""
    if core_misfit(shells, pseudo) > (_UNFIT if pseudo.checksum else _FITS):
        raise _unfit(subject, shells, pseudo, "the one that it was made for")


def _unfit(
    subject: str, shells: tuple[Shell, ...], pseudo: Pseudopotential, right: str
) -> InputError:
    return InputError(
        f"{subject} does not fit the pseudopotential {pseudo.name}: it puts the free atom "
        f"{misfit(shells, pseudo) * Hartree:.1f} eV too high, which spoils bonds and forces. Use "
        f"the basis DZP or TZDP, which is made for any pseudopotential, or as `pseudo` {right}."
    )


def _all_electron(subject: str) -> InputError:
    return InputError(
        f"{subject} an all-electron basis, and kspy works with pseudopotentials; "
        "use a basis made for them, such as DZVP-MOLOPT-SR-GTH."
    )
