"""Numbers and quantities as people write them. Each function raises ValueError with the fix."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from ase import units

from kspy.input.words import listed, quoted

NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[EeDd][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[+-]?\.?(nan|inf|infinity)\b", re.IGNORECASE)
_COMMA = re.compile(r"[+-]?[0-9.]*,[0-9]")

#: Other spellings, in lower case. A unit with a slash is spelt part by part.
_SPELLINGS = {
    "ang": "å a aa angs angstrom angstroms ångström ångstrom angström angstroem",
    "bohr": "bohrs a0",
    "ry": "ryd rydberg rydbergs",
    "hartree": "ha eh hartrees",
    "k": "kelvin °k",
    "fs": "femtosecond femtoseconds",
    "ps": "picosecond picoseconds",
    "amu": "u da dalton",
    "au": "a.u. a.u",
    "ang^3": "ang3 å^3 å3 å³ a^3 angstrom^3",
    "bar": "bars",
}
_USUAL = {other: usual for usual, others in _SPELLINGS.items() for other in others.split()}


@dataclass(frozen=True)
class Kind:
    name: str
    #: The size of each unit, in ASE's system, in kelvin or in GPa.
    sizes: Mapping[str, float]
    #: A positive bare number below this is most likely in another program's unit.
    least_bare: float = 0.0

    def size(self, unit: str) -> float | None:
        parts = [part.strip() for part in unit.lower().split("/")]
        usual = "/".join(_USUAL.get(part, part) for part in parts)
        return next((size for own, size in self.sizes.items() if own.lower() == usual), None)


_ENERGIES = {"Ry": units.Hartree / 2, "hartree": units.Hartree, "eV": 1.0, "meV": 1e-3}
_LENGTHS = {"Ang": 1.0, "bohr": units.Bohr, "nm": 10.0, "pm": 0.01}

ENERGY = Kind("energy", {**_ENERGIES, "au": units.Hartree})
LENGTH = Kind("length", {**_LENGTHS, "au": units.Bohr})
WAVE_NUMBER = Kind("wave number", {f"1/{name}": 1 / size for name, size in _LENGTHS.items()})
#: LAMMPS and GROMACS give time steps such as 0.002, in ps.
TIME = Kind("time", {"fs": units.fs, "ps": 1e3 * units.fs, "au": units.AUT}, least_bare=0.01)
#: ASE's thermostats have taken kT, such as 0.026, in eV.
TEMPERATURE = Kind("temperature", {"K": 1.0}, least_bare=0.5)
MASS = Kind("mass", {"amu": 1.0})
FORCE = Kind(
    "force",
    {f"{e}/{l}": _ENERGIES[e] / _LENGTHS[l] for l in ("Ang", "bohr") for e in _ENERGIES}
    | {"au": units.Hartree / units.Bohr},
)
#: An energy stands for kT. Most programs give the width in eV, Ry or hartree.
SMEARING = Kind("temperature", {"K": units.kB, **_ENERGIES}, least_bare=5.0)
SPEED = Kind(
    "speed",
    {
        "Ang/fs": 1 / units.fs,
        "Ang/ps": 1e-3 / units.fs,
        "nm/ps": 1e-2 / units.fs,
        "au": units.Bohr / units.AUT,
        "ase": 1.0,
    },
)
#: There is no Mbar: letter case does not count, so mbar would be read as that.
PRESSURE = Kind(
    "pressure",
    {"GPa": 1.0, "MPa": 1e-3, "kPa": 1e-6, "Pa": 1e-9, "kbar": 0.1, "bar": 1e-4, "atm": 1.01325e-4}
    | {"eV/Ang^3": 1 / units.GPa, "au": units.Hartree / units.Bohr**3 / units.GPa},
)
_KINDS = (ENERGY, LENGTH, TIME, TEMPERATURE, MASS, FORCE, SPEED, WAVE_NUMBER, PRESSURE)


def _split(value: object) -> tuple[float, str]:
    """The finite number that a value begins with, and the rest."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError(f"expected a number, but found {quoted(value)}.")
    text = str(value).strip().replace("\u2212", "-")
    match = NUMBER.match(text)
    if _COMMA.match(text):
        raise ValueError(
            f"{quoted(text)} has a decimal comma or a thousands separator; "
            "write numbers like 0.5 and 1000."
        )
    if not match and not _NOT_FINITE.match(text):
        raise ValueError(f"{quoted(text)} is not a number; write one like 0.5 or 1e-6.")
    if not match or not math.isfinite(amount := float(match[0].lower().replace("d", "e"))):
        raise ValueError(f"{quoted(text)} is not a finite number; replace NaN and infinity.")
    return amount, text[match.end() :].strip()


def number(value: object) -> float:
    amount, rest = _split(value)
    if rest:
        raise ValueError(f"{quoted(value)} is not a plain number; write one like 0.5 or 1e-6.")
    return amount


def fraction(text: str) -> float:
    """A number, or a quotient of two such as 1/3."""
    above, slash, below = text.partition("/")
    if slash and number(below) == 0:
        raise ValueError(f"{quoted(text)} divides by zero; correct it.")
    return number(above) / number(below) if slash else number(text)


def integer(value: object) -> int:
    amount = number(value)
    if not amount.is_integer():
        raise ValueError(f"{quoted(value)} is not a whole number; give one.")
    digits = str(value).strip()
    return int(digits) if digits.isdecimal() else int(amount)  # a long seed keeps every digit


def quantity(value: object, kind: Kind, unit: str) -> float:
    """The amount in `unit`, which is also the unit of a bare number."""
    amount, given = _split(value)
    if not given and 0 < amount < kind.least_bare:
        examples = listed(f"`{amount:g} {name}`" for name in kind.sizes if name != "meV")
        raise ValueError(
            f"a bare {amount:g} would be in {unit}, which is hardly meant; give the unit, as "
            f"{examples}."
        )
    if not given:
        return amount
    given = unicodedata.normalize("NFC", given).strip("[]")
    given = re.sub(r"^/(.+)|^(\w+?)\^?-1$", r"1/\1\2", given)  # as in 0.2/Ang and 0.2 Ang^-1
    if (size := kind.size(given)) is not None:
        return amount * (size / kind.sizes[unit])
    other = next((each.name for each in _KINDS if each.size(given) is not None), None)
    cause = f"is a unit of {other}, not" if other else "is not a known unit"
    raise ValueError(f"{quoted(given)} {cause} of {kind.name}; use {listed(kind.sizes, most=9)}.")


def written(amount: float, unit: str) -> str:
    """Text that `quantity` reads back exactly."""
    return f"{repr(amount).removesuffix('.0')} {unit}"
