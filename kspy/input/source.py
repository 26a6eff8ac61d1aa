"""From an input file and its overrides, or from keywords, to settings. Errors say where."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from kspy.errors import InputError, SettingError
from kspy.input import limits, units
from kspy.input.document import DocumentError, Keys, parse_yaml
from kspy.input.foreign_keys import foreign_advice
from kspy.input.settings import FORMAT_VERSION, SECTIONS, Section, Settings
from kspy.input.structures import format_by_name
from kspy.input.values import OTHERS
from kspy.input.words import listed, nearest, quoted
from kspy.system.text import read_text

#: When `--set` adds to a key that holds one value, the name under which that value stays.
_KEPT_AS = {"solver": "name", "basis": OTHERS, "pseudo": OTHERS, "orbital_radius": OTHERS}


@dataclass
class Source:
    """Unchecked keys and values, and where they came from."""

    name: str
    #: What paths are relative to.
    folder: Path
    data: dict[str, Any]
    places: dict[Keys, str] = field(default_factory=dict)

    def error(self, key: str, message: object) -> InputError:
        keys = tuple(key.lower().split("."))
        paths = (keys[:length] for length in range(len(keys), 0, -1))
        place = next((f", {self.places[path]}" for path in paths if path in self.places), "")
        shown = key if key.isprintable() and len(key) < 50 else quoted(key)
        if isinstance(message, SettingError) and message.key == key:
            message = message.reason
        return InputError(f"{self.name}{place}: {shown}: {message}")

    @contextmanager
    def about(self, key: str, subject: str = "") -> Iterator[None]:
        """Blame this key for a ValueError."""
        try:
            yield
        except ValueError as error:
            raise self.error(key, f"{subject}{error}" if subject else error) from None

    def path(self, name: str) -> Path:
        """The file that the input means by this name, which may have Windows's slashes."""
        try:
            paths = [self.folder / Path(n).expanduser() for n in (name, name.replace("\\", "/"))]
            return next((path for path in paths if path.exists()), paths[0])
        except (OSError, RuntimeError):
            raise ValueError(f"{quoted(name)} cannot be used as a path; check it.") from None

    def settings(self) -> Settings:
        data = self._known(self.data, Settings, "")
        try:
            return Settings.model_validate(data)
        except ValidationError as errors:
            first = errors.errors()[0]
            message = first.get("ctx", {}).get("error", first["msg"])
            if first["input"] is None or str(first["input"]) == "":
                message = "the value is missing; give one, or remove the key."
            raise self.error(".".join(map(str, first["loc"])), message) from None

    def _known(self, given: Mapping[Any, Any], section: type[Section], prefix: str) -> Any:
        """A section's data with its keys in lower case. Raises InputError for an unknown key."""
        data = {str(name).lower(): value for name, value in given.items()}
        if len(data) < len(given):
            names = [str(name).lower() for name in given]
            raise self.error(prefix + max(names, key=names.count), "given twice; keep one.")
        with self.about("format_version"):  # first, as a newer format may have newer keys
            if units.integer(data.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
                raise ValueError(f"this kspy reads version {FORMAT_VERSION}; upgrade it.")
        for name, value in data.items():
            if name not in section.model_fields:
                raise self.error(prefix + name, f"unknown key; {_advice(name, section, prefix)}")
            if not prefix and name in SECTIONS:
                if not isinstance(value, Mapping | None) and str(value):
                    keys = listed(SECTIONS[name].model_fields, "and")
                    raise self.error(name, f"expected a map, not {quoted(value)}; it takes {keys}.")
                data[name] = self._known(value or {}, SECTIONS[name], f"{name}.")
        return data

    def override(self, assignment: str) -> None:
        """Apply one `--set KEY=VALUE`."""
        dotted, equals, text = (part.strip() for part in assignment.partition("="))
        keys = tuple(dotted.lower().split("."))
        where = f"{self.name}, --set {quoted(assignment)}"
        if not (equals and text and all(keys)) or len(keys) > limits.DEPTH:
            raise InputError(f"{where}: write KEY=VALUE, as in --set md.steps=200.")
        try:
            value = parse_yaml(text)[0]
        except DocumentError as error:
            raise InputError(f"{where}: {error}") from None
        self.data = _replaced(self.data, keys, value)
        self.places = {path: at for path, at in self.places.items() if path[: len(keys)] != keys}
        self.places[keys[:1] if keys[0] not in SECTIONS else keys] = "--set"


def _replaced(data: dict[str, Any], keys: Keys, value: Any) -> dict[str, Any]:
    """The data with one value replaced: a copy, since a YAML alias may share the original."""
    name = next((own for own in data if own.lower() == keys[0]), keys[0])
    if len(keys) > 1:
        inner = data.get(name)
        if name.lower() == "kpoints" and not isinstance(inner, dict):
            inner = {"mesh": inner} if inner and keys[1] != "spacing" else {}
        if name.lower() in _KEPT_AS and not isinstance(inner, dict):
            held = inner or Settings.model_fields[name.lower()].default
            inner = {_KEPT_AS[name.lower()]: held} if held else {}
        value = _replaced(inner if isinstance(inner, dict) else {}, keys[1:], value)
    return {**data, name: value}


def _advice(name: str, section: type[Section], prefix: str) -> str:
    if ":" in name or "=" in name:
        return "write `key: value`, with a colon and a space."
    own = [prefix + key for key in section.model_fields]
    every = [*Settings.model_fields]
    every += [f"{head}.{key}" for head, each in SECTIONS.items() for key in each.model_fields]
    guesses = [key for key in every if name in (key, key.partition(".")[2])]
    if name == "temperature":
        guesses.append("electronic_temperature")
    if guesses and "." in name:
        return "nest it, as in `md: {steps: 200}`. Dots are for --set."
    if guesses:
        return f"did you mean {listed(guesses)}? Check its indentation."
    if advice := foreign_advice(name):
        return advice
    if near := nearest(name, section.model_fields):
        return f"did you mean {prefix}{near}?"
    if prefix:
        return f"use {listed(own)}."
    if near := nearest(name, [key.partition(".")[2] for key in every if "." in key]):
        return f"did you mean {listed(key for key in every if key.endswith(f'.{near}'))}?"
    return "`kspy init` lists the keys."


def read_source(path: Path, overrides: Iterable[str]) -> Source:
    text = read_text(path, limits.INPUT_BYTES)
    if format_by_name(path):
        raise InputError(f"{path} is a structure, not an input; make one with `kspy init {path}`.")
    try:
        data, lines = parse_yaml(text)
    except DocumentError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
    if data and not isinstance(data, dict):
        raise InputError(
            f"{path}: expected lines of `key: value` with a space after the colon, such as "
            f"`structure: water.xyz`, but found {quoted(data)}."
        )
    places = {keys: f"line {line}" for keys, line in lines.items()}
    source = Source(str(path), path.parent, data or {}, places)
    for assignment in overrides:
        source.override(assignment)
    return source
