"""The lines of inputs that are made of keywords and may include files, as CP2K's and SIESTA's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kspy.input import units
from kspy.input.structures.files import contents, plain_text
from kspy.input.words import listed, quoted

_TRUE, _FALSE = ("T", "TRUE", "Y", "YES", "ON", "1"), ("F", "FALSE", "N", "NO", "OFF", "0")


@dataclass
class Line:
    """A keyword with its values, or a line of data."""

    #: For messages: the line's number, and its file if that is an included one.
    place: str
    words: list[str]
    #: Whether it went into the structure.
    used: bool = False

    def error(self, message: object) -> ValueError:
        return ValueError(f"{self.place}: {message}")

    def value(self) -> str:
        if len(self.words) < 2:
            raise self.error(f"{self.words[0]} has no value; give one.")
        return self.words[1]

    def flag(self) -> bool:
        """The value of a logical keyword, which is true if the keyword stands alone."""
        word = self.words[1].strip(".").upper() if len(self.words) > 1 else "T"
        if word not in _TRUE + _FALSE:
            raise self.error(f"{quoted(self.words[1])} stands where a flag belongs; write T or F.")
        return word in _TRUE

    def unit(self, word: str, sizes: Mapping[str, float]) -> float:
        if (size := sizes.get(word.strip("[] ").lower())) is None:
            raise self.error(f"the unit {quoted(word)} is not known here; use {listed(sizes)}.")
        return size

    def numbers(
        self, count: int = 3, sizes: Mapping[str, float] | None = None, start: int = 1
    ) -> list[float]:
        """Numbers or fractions such as 1/3. A [unit] among `sizes` holds for those after it."""
        found: list[float] = []
        size = 1.0
        for word in self.words[start:]:
            if word.startswith("["):
                size = self.unit(word, sizes or {})
            elif len(found) < count:
                try:
                    found.append(size * units.fraction(word))
                except ValueError as error:
                    raise self.error(error) from None
            elif units.NUMBER.fullmatch(word) and sizes:
                raise self.error(f"it has more than {count} numbers; is there a decimal comma?")
        if len(found) < count:
            raise self.error(f"{quoted(' '.join(self.words))} lacks some of its {count} numbers.")
        return found

    def counts(self, count: int, least: float = -math.inf) -> list[int]:
        found = self.numbers(count)
        if not all(each.is_integer() and each >= least for each in found):
            raise self.error(f"{quoted(' '.join(self.words))} needs whole numbers in range.")
        return [int(each) for each in found]


def named_file(line: Line, folder: Path) -> str:
    """The text of the file that a line names. The programs look in the folder where they run."""
    try:
        return plain_text(contents(folder / line.value()))
    except ValueError as error:
        raise line.error(f"{quoted(' '.join(line.words))}: {error}") from None
