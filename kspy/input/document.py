"""YAML to maps, lists and text, with the line of every key.

Scalars stay text until their key says what they are. So `No` is nobelium and not false, `010` is
ten and `1e-6` is a number, none of which holds under PyYAML's own rules. No object is constructed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml

from kspy.input import limits
from kspy.input.words import quoted

Keys = tuple[str, ...]

_NULLS = {"~", "null"}
_TAGS = {None, *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map"))}
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\x1a": None})
_TIGHT_COMMA = re.compile(r"[0-9],[0-9]")


class DocumentError(ValueError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


def parse_yaml(text: str) -> tuple[Any, dict[Keys, int]]:
    """The data, and the line of each path of keys, which are in lower case there."""
    rows = [row.rstrip() for row in text.translate(_SPACES).split("\n")]
    text = "\n".join(rows).replace("\t#", " #")
    builder = _Builder(text)
    try:
        return builder.document(), builder.lines
    except yaml.MarkedYAMLError as error:
        raise _explained(error, rows) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise DocumentError(line, "there is a control character here; delete it.") from None


def _explained(error: yaml.MarkedYAMLError, rows: list[str]) -> DocumentError:
    line = min(error.problem_mark.line if error.problem_mark else 0, len(rows) - 1)
    if "\\t" in str(error.problem) or re.match(r" *\t", rows[line]):
        return DocumentError(line + 1, "YAML does not allow tabs here; replace them with spaces.")
    if error.context_mark and re.search("flow (seq|map)|quoted", str(error.context)):
        return DocumentError(
            error.context_mark.line + 1,
            f"the bracket or quote that opens here is not closed properly ({error.problem:.80}); "
            "complete it, and check that the file is not truncated.",
        )
    if error.context_mark and "simple key" in str(error.context):
        line = error.context_mark.line
    return DocumentError(
        line + 1,
        f"this is not valid YAML ({error.problem:.80}). Write `key: value`, with a space after "
        "the colon, and check the indentation of this line and the one before.",
    )


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


class _Builder:
    """Builds the data from the parser's events, so that a limit stops it before the rest."""

    def __init__(self, text: str) -> None:
        self.lines: dict[Keys, int] = {}
        self._text = text
        self._events: Iterator[yaml.Event] = yaml.parse(text, yaml.SafeLoader)
        #: Each anchor's value, how many values it holds, and how deep it is.
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._count = self._deepest = 0

    def document(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, (), 0)
                if data and value:
                    raise DocumentError(_line(event), "a second document begins; remove the `---`.")
                data = data or value
        return data

    def _value(self, event: yaml.NodeEvent, keys: Keys, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise DocumentError(
                    _line(event),
                    f"the alias {quoted(event.anchor)} has no finished anchor before it; "
                    "write the value out.",
                )
            value, count, height = self._anchors[event.anchor]
            self._spend(event, count, depth + height)
            return value
        if (tag := getattr(event, "tag", None)) not in _TAGS:
            raise DocumentError(_line(event), f"the tag {quoted(tag)} is not allowed; remove it.")
        before, deepest, self._deepest = self._count, self._deepest, depth
        self._spend(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value.lower() in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(keys, depth + 1)
        else:
            value = self._map(keys, depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before, self._deepest - depth
        self._deepest = max(deepest, self._deepest)
        return value

    def _spend(self, event: yaml.Event, count: int, depth: int) -> None:
        self._count += count
        self._deepest = max(self._deepest, depth)
        if depth > limits.DEPTH:
            raise DocumentError(
                _line(event), f"the nesting is deeper than the limit of {limits.DEPTH}; flatten it."
            )
        if self._count > limits.VALUES:
            raise DocumentError(
                _line(event),
                f"with its aliases expanded, the input is over the limit of {limits.VALUES:,} "
                "values; use fewer aliases, and ranges such as 1-500 for atoms.",
            )

    def _members(self) -> Iterator[yaml.NodeEvent]:
        while isinstance(event := next(self._events), yaml.NodeEvent):
            yield event

    def _follows_comma(self, event: yaml.Event) -> bool:
        """Whether the event's value is the second half of something like 0,5."""
        at = event.start_mark.index if event.start_mark else 0
        return at >= 2 and bool(_TIGHT_COMMA.match(self._text, at - 2))

    def _list(self, keys: Keys, depth: int) -> list[Any]:
        items, starts = [], []
        for event in self._members():
            items.append(self._value(event, keys, depth))
            starts.append(event)
        tight = [event for event in starts[1:] if self._follows_comma(event)]
        if keys == ("cell",) and tight and self._may_have_decimal_comma(starts):
            raise DocumentError(
                _line(tight[0]),
                "cell: a comma between two digits may be a decimal comma; write 8.5 for "
                "that, and put a space after each comma that separates numbers.",
            )
        return items

    def _may_have_decimal_comma(self, items: list[yaml.NodeEvent]) -> bool:
        """Whether a list has no decimal point, and spaces after some commas, as [8,5, 8] has."""
        first, last = items[0].start_mark, items[-1].end_mark
        written = self._text[first.index : last.index] if first and last else ""
        return "." not in written and bool(re.search(r",\s", written))

    def _map(self, keys: Keys, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        seen: dict[str, int] = {}
        members = self._members()
        for event in members:
            name, line = self._value(event, keys, depth), _line(event)
            if not (name and isinstance(name, str)):
                raise DocumentError(line, "a key must be a word; write `key: value`.")
            path = (*keys, name.lower())
            if path[-1] in seen:
                raise DocumentError(
                    line,
                    f"the key {quoted('.'.join((*keys, name)))} is given twice, here and on line "
                    f"{seen[path[-1]]}; keep one.",
                )
            self.lines[path] = seen[path[-1]] = line
            value = self._value(next(members), path, depth)
            if value == "" and self._follows_comma(event):
                raise DocumentError(
                    line,
                    f"{'.'.join((*keys, list(entries)[-1]))}: the number has a decimal comma; "
                    "write it like 0.5.",
                )
            entries[name] = value
        return entries
