"""Users' words: how they are matched, and how they are quoted in messages."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping

from ase.data import chemical_symbols

ELEMENTS = frozenset(chemical_symbols[1:])


def quoted(value: object) -> str:
    """A value for a message: short, on one line, and free of control characters."""
    if isinstance(value, Mapping):
        return "a map"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    text = str(value)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def nearest(word: object, choices: Iterable[str], likeness: float = 0.75) -> str | None:
    """The choice that a word is a slip of the hand away from. Less alike ones mislead."""
    by_case = {choice.lower(): choice for choice in choices}
    found = difflib.get_close_matches(str(word)[:50].lower(), by_case, 1, likeness)
    return by_case[found[0]] if found else None


def listed(items: Iterable[object], last: str = "or", most: int = 8) -> str:
    """The items as a phrase, as in 'a, b or c'."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most:] = [f"{len(words) - most} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)
