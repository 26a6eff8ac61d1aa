"""SIESTA's flexible data format: labels with values, blocks, and the files that they include."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from kspy.input import limits
from kspy.input.structures.keyword_lines import Line, named_file
from kspy.input.structures.reading import filled_rows, truncated
from kspy.input.words import quoted


def bare(label: str) -> str:
    """A label as fdf compares it: in lower case, and without its dots, dashes and underscores."""
    return re.sub("[-_.]", "", label.lower())


class Fdf:
    """The labels and blocks of a file. Of two with one name the first counts, as in SIESTA."""

    def __init__(self, text: str, folder: Path) -> None:
        self._folder = folder
        self._includes = self._words = 0
        #: By bare label: its line, and the lines of its block if it has one.
        self._entries: dict[str, tuple[Line, list[Line]]] = {}
        self._take(self._lines(text, ()), ())

    def line(self, *labels: str) -> Line | None:
        """The line of the first of these labels that is there, which from now on counts as used."""
        found = [self._entries[key][0] for key in map(bare, labels) if key in self._entries]
        for line in found:
            line.used = True
        return found[0] if found else None

    def block(self, label: str) -> list[Line]:
        return self._entries[bare(label)][1] if self.line(label) else []

    def flag(self, *labels: str) -> bool:
        return bool((line := self.line(*labels)) and line.flag())

    def unused(self) -> list[str]:
        return [line.words[0] for line, _ in self._entries.values() if not line.used]

    def _take(
        self, lines: Iterator[Line], within: tuple[str, ...], only: set[str] | None = None
    ) -> None:
        """Store the entries of these lines, or `only` those with these bare labels."""
        for line in lines:
            first, body = line.words[0].lower(), []
            if first == "%endblock":
                raise line.error("this %endblock closes no block; remove it.")
            if first == "%block":
                body = list(self._body(line, lines, within))
                line = Line(line.place, [line.value()])
            elif "<" in line.words:
                wanted = set(map(bare, line.words[: line.words.index("<")]))
                self._take(*self._included(line, line.words.index("<"), within), wanted)
                continue
            if only is None or bare(line.words[0]) in only:
                self._entries.setdefault(bare(line.words[0]), (line, body))

    def _body(self, head: Line, lines: Iterator[Line], within: tuple[str, ...]) -> Iterator[Line]:
        if "<" in head.words:
            yield from self._included(head, head.words.index("<"), within)[0]
            return
        for line in lines:
            if (first := line.words[0].lower()) in ("%endblock", "%end"):
                return
            if first == "%block":
                raise line.error(f"the block {quoted(head.value())} above has no %endblock.")
            yield line
        raise truncated(f"the block {quoted(head.value())} has no %endblock")

    def _lines(self, text: str, within: tuple[str, ...]) -> Iterator[Line]:
        """The lines of a text and of what it includes. `within` names the files that lead to it."""
        for row in filled_rows(text.replace("<", " < ").replace("=", " "), "#!;"):
            self._words += len(row.words)
            place = f"line {row.line}" + (f" of {quoted(within[-1])}" if within else "")
            line = Line(place, [word.strip("\"'") or word for word in row.words])
            if self._words > limits.STRUCTURE_WORDS:
                raise line.error(f"it is over the limit of {limits.STRUCTURE_WORDS:,} words.")
            if line.words[0].lower() == "%include":
                yield from self._included(line, 0, within)[0]
            else:
                yield line

    def _included(
        self, line: Line, sign: int, within: tuple[str, ...]
    ) -> tuple[Iterator[Line], tuple[str, ...]]:
        """The lines of the file named after the word `sign`, and the files that lead to them."""
        naming = Line(line.place, line.words[sign:])
        self._includes += 1
        if len(within) >= limits.DEPTH or self._includes > limits.INCLUDES:
            raise line.error("its files include each other in a loop, or too often; remove this.")
        within = (*within, naming.value())
        return self._lines(named_file(naming, self._folder), within), within
