"""The language of CP2K's inputs and restarts: its preprocessor, sections, keywords and units."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from kspy.input import limits
from kspy.input.structures.keyword_lines import Line, named_file
from kspy.input.structures.reading import truncated
from kspy.input.words import quoted

_VARIABLE = re.compile(r"\$\{(\w+)(?:-([^{}$]*))?\}|\$(\w+)")
#: Commas separate words, but 0,5 stays one, to be refused as a number with a decimal comma.
_WORD = re.compile(
    r""""[^"]*"|'[^']*'|\[[^][]*\]|[#!].*|(?<!\S)[-+]?[0-9]++,[0-9]++(?!\S)|[^\s#!,]+"""
)
_LONGEST_LINE = 100_000


@dataclass
class Section:
    """A section `&NAME parameter`, with its own lines and its subsections."""

    name: str = ""
    parameter: str = ""
    lines: list[Line] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)

    def every(self, name: str) -> list[Section]:
        """All subsections with this name."""
        return [each for each in self.sections if each.name == name]

    def section(self, *path: str) -> Section:
        """The subsection at this path of names, or an empty one."""
        found = self
        for name in path:
            found = (found.every(name) or [Section()])[0]
        return found

    def keywords(self, *names: str) -> list[Line]:
        """The lines with any of these names, which from now on count as used."""
        found = [line for line in self.lines if line.words[0].upper() in names]
        for line in found:
            line.used = True
        return found

    def keyword(self, *names: str) -> Line | None:
        found = self.keywords(*names)
        if any(line.words[1:] != found[0].words[1:] for line in found):
            raise found[-1].error(f"{names[0]} is given twice; keep one.")
        return found[0] if found else None

    def flag(self, name: str, default: bool = False) -> bool:
        return line.flag() if (line := self.keyword(name)) else default


class _Preprocessor:
    """Applies @SET, ${NAME}, @IF and @INCLUDE, within the limits on a structure file's size."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._variables: dict[str, str] = {}
        self._characters = self._lines = self._includes = 0

    def lines(self, text: str, within: tuple[str, ...] = ()) -> Iterator[Line]:
        """The preprocessed lines of a text. `within` names the included files that lead to it."""
        conditions: list[bool] = []
        carried = ""
        for at, content in enumerate(text.split("\n"), 1):
            place = f"line {at}" + (f" of {quoted(within[-1])}" if within else "")
            self._count_size(len(content := carried + content), place)
            words, carried = _words(content), ""
            if words and words[-1].endswith("\\"):
                carried = content[: content.rindex("\\")] + " "
                continue
            directive = words[0].upper() if words else ""
            if directive == "@ENDIF":
                if not conditions:
                    raise ValueError(f"{place}: this @ENDIF has no @IF; remove it.")
                conditions.pop()
            elif conditions and not conditions[-1]:
                conditions += [False] * bool(re.match(r"@IF\b", directive))
            elif words and (words := self._expanded(words, place)):
                line = Line(place, [word.strip("\"'") or word for word in words])
                if re.match(r"@IF\b", directive):
                    conditions.append(_is_true(" ".join(line.words)[3:]))
                elif directive == "@SET":
                    self._variables[line.value().upper()] = " ".join(words[2:])
                elif directive == "@INCLUDE":
                    yield from self._included(line, within)
                elif directive not in ("@PRINT", "@XCTYPE"):
                    yield line
        if conditions:
            raise truncated("an @IF has no @ENDIF")

    def _included(self, line: Line, within: tuple[str, ...]) -> Iterator[Line]:
        self._includes += 1
        if (
            line.value() in within
            or len(within) >= limits.DEPTH
            or self._includes > limits.INCLUDES
        ):
            raise line.error("@INCLUDE goes round in a loop, or is used too often; remove it.")
        yield from self.lines(named_file(line, self._folder), (*within, line.value()))

    def _expanded(self, words: list[str], place: str) -> list[str]:
        """The words with their variables filled in."""
        text, length = " ".join(words), 0

        def value(found: re.Match[str]) -> str:
            nonlocal length
            name = (found[1] or found[3]).upper()
            if (filling := self._variables.get(name, found[2])) is None:
                raise ValueError(f"{place}: the variable {quoted(name)} has no @SET; add one.")
            length += len(filling)
            self._count_size(length, place)
            return filling

        for _ in range(limits.DEPTH):  # a name may itself hold a variable
            text, replaced = _VARIABLE.subn(value, text)
            if not replaced:
                break
            words = _words(text)
        return words

    def _count_size(self, length: int, place: str) -> None:
        self._characters += length
        self._lines += 1
        if (
            length > _LONGEST_LINE
            or self._characters > limits.STRUCTURE_BYTES
            or self._lines > limits.CP2K_LINES
        ):
            raise ValueError(
                f"{place}: with its variables and included files, it is over the limit on size."
            )


def _words(content: str) -> list[str]:
    return [word for word in _WORD.findall(content) if word[0] not in "#!"]


def _is_true(condition: str) -> bool:
    """Whether an @IF holds. It compares texts by == or /=; else only nothing and 0 are false."""
    text = condition.strip().upper().removeprefix("(").removesuffix(")").strip()
    for sign, equal in (("==", True), ("/=", False)):
        left, found, right = text.partition(sign)
        if found:
            return (left.strip() == right.strip()) == equal
    return text.split()[:1] not in ([], ["0"])


def parse_cp2k(text: str, folder: Path) -> Section:
    """The tree of sections, whose names are in upper case, under a root with no name."""
    open_sections = [Section()]
    lines = _Preprocessor(folder).lines(text)
    words = 0
    for line in lines:
        if (words := words + len(line.words)) > limits.STRUCTURE_WORDS:
            raise line.error(f"it is over the limit of {limits.STRUCTURE_WORDS:,} words.")
        first = line.words[0].upper()
        if first == "&END":
            if len(open_sections) == 1 or (
                line.words[1:] and line.words[1].upper() != open_sections[-1].name
            ):
                if len(open_sections) > 1 and next(lines, None) is None:
                    break
                raise line.error(f"{quoted(' '.join(line.words))} closes no open section.")
            open_sections.pop()
        elif first.startswith("&"):
            if len(open_sections) > limits.DEPTH:
                raise line.error("sections are nested over the limit; is an &END missing?")
            open_sections.append(Section(first[1:], " ".join(line.words[1:])))
            open_sections[-2].sections.append(open_sections[-1])
        else:
            open_sections[-1].lines.append(line)
    if len(open_sections) > 1:
        raise truncated(f"the section {quoted('&' + open_sections[-1].name)} has no &END")
    return open_sections[0]
