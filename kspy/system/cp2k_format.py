"""A strict reader of basis sets and GTH pseudopotentials in CP2K's file format."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kspy.errors import InputError
from kspy.system import gaussians
from kspy.system.radial_function import STEP, RadialFunction
from kspy.system.species import ProjectorChannel, Pseudopotential, Shell
from kspy.system.tabulated.potential import core_density

#: The highest angular momentum of a shell (g) and of a projector (f).
MAX_SHELL_L, MAX_PROJECTOR_L = 4, 3

VALENCE_SUFFIX = re.compile(r"-q([0-9]{1,3})(?![A-Za-z0-9])", re.IGNORECASE)

_HEADER = re.compile(r"^[ \t]*([A-Za-z]{1,2})[ \t]+([^\s#!][^\n#!]*)", re.MULTILINE)
_COMMENT = re.compile(r"[#!].*")
_REAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([EeDd][+-]?[0-9]{1,3})?")
_ORBITAL_LABEL = re.compile(r"[0-9][spdfghi]")
_UNSUPPORTED = {
    "LPOT": "an extended local part (LPOT)",
    "LSD": "a spin-dependent part (LSD)",
    "SOC": "spin-orbit coupling (SOC)",
}


@dataclass(frozen=True)
class Entry:
    """One element's data in a file: the names on its first line, and the text from there on."""

    symbol: str
    names: tuple[str, ...]
    source: str
    line: int
    text: str

    def has_name(self, name: str) -> bool:
        return name.upper() in (own.upper() for own in self.names)

    @property
    def valence(self) -> int | None:
        """The number of valence electrons that a name states with -qN."""
        stated = VALENCE_SUFFIX.search(" ".join(self.names))
        return int(stated[1]) if stated else None


def split_entries(text: str, source: str) -> list[Entry]:
    """The entries of a file's text. `source` names the file in errors."""
    headers = list(_HEADER.finditer(text))
    ends = [header.start() for header in headers[1:]] + [len(text)]
    entries, line, counted = [], 1, 0
    for header, end in zip(headers, ends, strict=False):
        line += text.count("\n", counted, header.start())
        counted = header.start()
        names = tuple(header[2].split())
        entries.append(Entry(header[1].capitalize(), names, source, line, text[counted:end]))
    return entries


class _Rows:
    """The lines of an entry that hold data, taken one at a time."""

    def __init__(self, entry: Entry, kind: str) -> None:
        self._entry, self._kind, self._line = entry, kind, entry.line
        lines = enumerate(entry.text.split("\n")[1:], start=entry.line + 1)
        rows = ((number, _COMMENT.sub("", line).split()) for number, line in lines)
        self._rows: Iterator[tuple[int, list[str]]] = (row for row in rows if row[1])

    def error(self, cause: str) -> InputError:
        entry = self._entry
        return InputError(
            f"{entry.source}, line {self._line}: the {self._kind} {entry.names[0]} "
            f"of {entry.symbol} {cause}."
        )

    def garbled(self, cause: str) -> InputError:
        return self.error(f"{cause}; check that this is a {self._kind} in CP2K's format")

    def drop_keyword(self, keyword: str) -> bool:
        """Whether the next line begins with this word, which is then taken off it."""
        number, words = next(self._rows, (self._line, []))
        found = bool(words) and words[0].upper() == keyword
        self._rows = itertools.chain([(number, words[found:])], self._rows)
        return found

    def take(self, what: str) -> list[float]:
        self._line, words = next(self._rows, (self._line, []))
        if not words:
            raise self.error(f"ends before {what}; the file is truncated, so copy it again")
        while len(words) > 1 and _ORBITAL_LABEL.fullmatch(words[-1]):
            words.pop()
        for word in words:
            if word.upper() in _UNSUPPORTED:
                feature = _UNSUPPORTED[word.upper()]
                raise self.error(f"has {feature}, which kspy lacks; choose one without it")
            if not _REAL.fullmatch(word):
                raise self.garbled(f"has {word[:30]!r} where a number of {what} should be")
        values = [float(word.lower().replace("d", "e")) for word in words]
        if max(map(abs, values)) > 1e12:
            raise self.garbled(f"has a number above 1e12 in {what}")
        return values

    def take_exactly(self, count: int, what: str) -> list[float]:
        return self.sized(self.take(what), count, what)

    def sized(self, values: list[float], count: int, what: str) -> list[float]:
        if len(values) != count:
            raise self.garbled(f"has {len(values)} numbers for {what}, not {count}")
        return values

    def whole(self, value: float, what: str, low: int, high: int) -> int:
        if not (value.is_integer() and low <= value <= high):
            raise self.garbled(f"has {value:g} for {what}, not a whole number in {low}..{high}")
        return int(value)

    def take_count(self, what: str, low: int, high: int) -> int:
        return self.whole(self.take_exactly(1, what)[0], what, low, high)

    def take_radius_and_list(self, what: str, longest: int) -> tuple[float, list[float]]:
        """The radius and the numbers of a line `radius count c_1 ... c_count`."""
        values = self.take(what)
        if len(values) < 2:
            raise self.garbled(f"lacks the radius or the count of {what}")
        count = self.whole(values[1], f"the size of {what}", 0, longest)
        return values[0], self.sized(values, count + 2, what)[2:]

    def check_radius(self, radius: float) -> None:
        if not 0.01 <= radius <= 10:
            raise self.garbled(f"has a radius of {radius:g} bohr, outside 0.01 to 10")

    def finish(self) -> None:
        self._line, words = next(self._rows, (self._line, []))
        if words:
            raise self.garbled("has more lines than its counts announce")


def parse_basis(entry: Entry, *, spare_columns: bool = False) -> tuple[Shell, ...]:
    """The shells in the file's order; the file's coefficients multiply normalised primitives.

    With `spare_columns`, coefficients beyond the announced shells are skipped, as CP2K does.
    """
    rows = _Rows(entry, "basis set")
    sets = rows.take_count("the number of sets", 1, 100)
    shells = tuple(shell for _ in range(sets) for shell in _parse_set(rows, spare_columns))
    rows.finish()
    if not shells:
        raise rows.garbled("has no functions")
    return shells


def _parse_set(rows: _Rows, spare_columns: bool) -> list[Shell]:
    """The shells of one set, which share their exponents."""
    what = "a set's n, lmin, lmax, number of exponents and numbers of shells"
    header = [rows.whole(value, what, 0, 100) for value in rows.take(what)]
    if len(header) < 5 or len(header) != 5 + header[2] - header[1] or header[3] == 0:
        raise rows.garbled(f"has {' '.join(map(str, header))} for {what}")
    momenta = [l for l, count in enumerate(header[4:], start=header[1]) for _ in range(count)]
    if max(momenta, default=0) > MAX_SHELL_L:
        raise rows.error(
            f"has a shell with l = {max(momenta)}, and kspy stops at g (l = {MAX_SHELL_L}); "
            "choose a smaller basis"
        )
    what, width = "an exponent and its coefficients", 1 + len(momenta)
    read = slice(width if spare_columns else None)
    table = np.array([rows.sized(rows.take(what)[read], width, what) for _ in range(header[3])])
    exponents = table[:, 0]
    if exponents.min() < 1e-4:
        raise rows.garbled(f"has the exponent {exponents.min():g}, below 1e-4")
    shells = []
    for l, column in zip(momenta, table[:, 1:].T, strict=True):
        coefficients = column / gaussians.norms(l, exponents)
        if coefficients @ gaussians.overlap(l, exponents) @ coefficients < 1e-14:
            raise rows.garbled("has a shell that is zero everywhere")
        shells.append(gaussians.normalised_shell(l, exponents, coefficients))
    return shells


def parse_pseudopotential(entry: Entry) -> Pseudopotential:
    """The GTH potential of an entry: electrons, local part, core correction and projectors."""
    rows = _Rows(entry, "GTH pseudopotential")
    if any(name.upper().split("-")[0] in ("ALL", "ALLELECTRON") for name in entry.names):
        raise rows.error("is all-electron, which kspy lacks; choose one such as GTH-PBE")
    what = "the electrons in s, p, d and f"
    electrons = [rows.whole(value, what, 0, 60) for value in rows.take(what)]
    if not any(electrons) or any(electrons[MAX_PROJECTOR_L + 1 :]):
        raise rows.garbled(f"has {' '.join(map(str, electrons))} for {what}")
    if entry.valence not in (None, sum(electrons)):
        raise rows.garbled(f"has {sum(electrons)} electrons, against its name")
    radius, coefficients = rows.take_radius_and_list("the local part", 4)
    rows.check_radius(radius)
    core = _parse_core(rows) if rows.drop_keyword("NLCC") else None
    count = rows.take_count("the number of non-local channels", 0, MAX_PROJECTOR_L + 1)
    channels = [_parse_channel(rows, l) for l in range(count)]
    rows.finish()
    return Pseudopotential(
        entry.names[0],
        tuple(electrons[: MAX_PROJECTOR_L + 1]),
        radius,
        tuple(coefficients),
        tuple(channel for channel in channels if channel.coupling),
        core=core,
    )


def _parse_core(rows: _Rows) -> RadialFunction | None:
    """The core density: a sum of exp(-x^2 / 2) (c_1 + c_2 x^2 + ...) / 4 pi, x = r / radius."""
    radii = STEP * np.arange(1001)
    values = np.zeros(len(radii))
    for _ in range(rows.take_count("the number of Gaussians in the core correction", 0, 10)):
        radius, coefficients = rows.take_radius_and_list("the core correction", 4)
        rows.check_radius(radius)
        squares = (radii / radius) ** 2
        values += np.exp(-squares / 2) * np.polyval(coefficients[::-1], squares) / (4 * np.pi)
    return core_density(values)


def _parse_channel(rows: _Rows, l: int) -> ProjectorChannel:
    """The projectors of one l: their radius, and h from its upper triangle."""
    what = f"the projectors with l = {l}"
    radius, first = rows.take_radius_and_list(what, 3)
    size = len(first)
    if size:
        rows.check_radius(radius)
    upper = [first] + [rows.take_exactly(size - i, what) for i in range(1, size)]
    coupling = (tuple(upper[min(i, j)][abs(i - j)] for j in range(size)) for i in range(size))
    return ProjectorChannel(l, radius, tuple(coupling))
