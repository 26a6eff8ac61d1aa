"""CP2K's tables of basis sets and pseudopotentials, in the copies that PySCF ships."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

from kspy.errors import InputError
from kspy.imports import package_folder
from kspy.system.cp2k_format import VALENCE_SUFFIX, Entry, split_entries
from kspy.system.text import read_text

#: The largest file of basis sets or pseudopotentials, in bytes.
FILE_LIMIT = 32 * 2**20


@dataclass(frozen=True)
class Table:
    """A library of CP2K's: files that are searched in order, where the first match wins."""

    kind: str
    files: tuple[str, ...]

    def entries(self, symbol: str | None = None) -> Iterator[Entry]:
        for file in self.files:
            yield from (entry for entry in _read(file) if symbol in (None, entry.symbol))

    def find(self, symbol: str, name: str) -> Entry | None:
        return next((entry for entry in self.entries(symbol) if entry.has_name(name)), None)

    def variants(self, symbol: str, name: str) -> list[str]:
        """The element's names that differ from this one in their valence at most."""
        found = (own for entry in self.entries(symbol) for own in entry.names)
        same = (own for own in found if family(own).upper() == family(name).upper())
        return list(dict.fromkeys(own for own in same if own != family(own)))

    def missing(self, symbol: str, name: str, others: Iterable[str] = ()) -> InputError:
        """The error for a name that `find` lacks. `others` are valid names outside the table."""
        if variants := self.variants(symbol, name):
            return InputError(
                f"There is no {self.kind} {name} for {symbol}; use {' or '.join(variants)}."
            )
        known = [*others, *_families(self.entries())]
        if family(name).upper() not in map(str.upper, known):
            return InputError(
                f"There is no {self.kind} named {name[:80]!r}; the nearest is "
                f"{_nearest(name, known)[0]}. Give a name or the path of a file in CP2K's format."
            )
        own = [*_nearest(name, _families(self.entries(symbol))), *others]
        return InputError(
            f"The {self.kind} {name} lacks the element {symbol}; for {symbol}, give "
            f"{', '.join(own) + ' or ' if own else ''}a file in CP2K's format."
        )


BASIS_SETS = Table(
    "basis set",
    (
        "basis/BASIS_MOLOPT",
        "basis/GTH_BASIS_SETS",
        "basis/BASIS_MOLOPT_UCL",
        "basis/HFX_BASIS",
        "basis/BASIS_MOLOPT_UZH",
    ),
)
PSEUDOPOTENTIALS = Table("pseudopotential", ("pseudo/GTH_POTENTIALS",))


def family(name: str) -> str:
    """A name without the suffix -qN that states its valence: GTH-PBE for GTH-PBE-q4."""
    return VALENCE_SUFFIX.sub("", name)


def _families(entries: Iterable[Entry]) -> list[str]:
    names = (family(name) for entry in entries for name in entry.names)
    return [name for name in dict.fromkeys(names) if "GTH" in name and "_" not in name]


def _nearest(name: str, known: list[str]) -> list[str]:
    def key(name: str) -> str:  # PySCF's users write GTH first, and CP2K's last
        return family(name[:80]).upper().replace("GTH", "").strip("-")

    by_key = {key(own): own for own in known}
    return [by_key[match] for match in difflib.get_close_matches(key(name), by_key, 3, 0.0)]


@cache
def _read(file: str) -> tuple[Entry, ...]:
    if (folder := package_folder("pyscf")) is None:
        raise InputError("The tables of basis sets come with PySCF: pip install pyscf")
    path = folder / "pbc" / "gto" / file
    if not path.exists():
        raise InputError(f"This PySCF lacks the table {path.name}: pip install --upgrade pyscf")
    return _as_published(split_entries(read_text(path, FILE_LIMIT), path.name))


def _as_published(entries: list[Entry]) -> tuple[Entry, ...]:
    """Keep the meaning that each pseudopotential's name has in CP2K 2023.1.

    Later tables gave the names of the Na q9 and U q14 pseudopotentials to refitted ones and
    marked the originals `_old`. Here the originals keep their names and the refits get `_new`.
    """
    originals = {(e.symbol, e.names[0]): e for e in entries if e.names[0].endswith("_old")}
    result = []
    for entry in entries:
        if original := originals.get((entry.symbol, entry.names[0] + "_old")):
            result.append(replace(original, names=entry.names))
            entry = replace(entry, names=tuple(n + "_new" for n in entry.names if n != family(n)))
        result.append(entry)
    return tuple(result)
