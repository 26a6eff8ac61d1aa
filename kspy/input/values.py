"""The kinds of value that keys take: how each is read, recorded and shown in the schema.

YAML hands over every scalar as text, and Python callers hand over numbers, so each reads both.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from pydantic_core import core_schema

from kspy.input import limits, units
from kspy.input.structures.formats import format_name
from kspy.input.words import ELEMENTS, listed, nearest, quoted
from kspy.solvers.smearing import SMEARINGS

#: In a map by element, the key for all the others.
OTHERS = "default"

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_RANGE = re.compile(r"([0-9]{1,9}) *(?:-|\.\.) *([0-9]{1,9})")


@dataclass(frozen=True, eq=False)
class Value:
    """A key's kind of value. `read` raises ValueError; what `write` gives is valid input."""

    read: Callable[[Any], Any]
    #: The JSON schema of the input, and the same in words.
    schema: Mapping[str, Any]
    form: str
    write: Callable[[Any], Any] = lambda value: value

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        writer = core_schema.plain_serializer_function_ser_schema(self.write)
        return core_schema.no_info_plain_validator_function(self.read, serialization=writer)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return dict(self.schema)


def optional(value: Value) -> Value:
    return Value(
        lambda given: None if given is None else value.read(given),
        {"anyOf": [value.schema, {"type": "null"}]},
        value.form,
        lambda held: None if held is None else value.write(held),
    )


def _text(given: Any) -> str:
    if not isinstance(given, str | os.PathLike) or not str(given).strip():
        raise ValueError(f"expected text, but found {quoted(given)}.")
    return str(given).strip()


def text(form: str) -> Value:
    return Value(_text, {"type": "string"}, form)


FORMAT = Value(lambda given: format_name(_text(given)), {"type": "string"}, "name")


def _flag(given: Any) -> bool:
    if str(given).lower() not in _FLAGS:
        raise ValueError(f"expected true or false, but found {quoted(given)}.")
    return _FLAGS[str(given).lower()]


FLAG = Value(_flag, {"type": "boolean"}, "true or false")


def _flag_or_auto(given: Any) -> bool | None:
    if given is None or str(given).lower() == "auto":
        return None
    if str(given).lower() not in _FLAGS:
        raise ValueError(f"expected auto, true or false, but found {quoted(given)}.")
    return _flag(given)


#: `auto` is held as None.
FLAG_OR_AUTO = Value(
    _flag_or_auto,
    {"enum": ["auto", True, False]},
    "`auto`, true or false",
    lambda held: "auto" if held is None else held,
)


def choice(*names: str) -> Value:
    """One of these names, in any letter case and with any punctuation: D3(BJ) is d3bj."""

    def bare(word: object) -> str:
        return re.sub(r"[-_() ]", "", str(word).lower())

    def read(given: Any) -> str:
        for name in names:
            if bare(name) == bare(given):
                return name
        guess = f"did you mean {near}? Use" if (near := nearest(given, names)) else "use"
        raise ValueError(f"{quoted(given)} is not a choice; {guess} {listed(names)}.")

    return Value(read, {"enum": list(names)}, listed(f"`{name}`" for name in names))


def _smearing(given: Any) -> str:
    if units.NUMBER.match(str(given).strip()):
        raise ValueError(
            f"{quoted(given)} is a width, which goes under `electronic_temperature`; here use "
            f"{_SHAPE.form}."
        )
    return _SHAPE.read(given)


_SHAPE = choice(*SMEARINGS)
SMEARING = Value(_smearing, _SHAPE.schema, _SHAPE.form)


def whole(least: int, most: int | None = None, limit: int = limits.COUNT) -> Value:
    """A whole number. With no `most` of its own, it must still be within the `limit`."""
    span = f"from {least:,}" + ("" if most is None else f" to {most:,}")

    def read(given: Any) -> int:
        amount = units.integer(given)
        if amount < least or (most is not None and amount > most):
            raise ValueError(f"{quoted(given)} is outside the limits; give a whole number {span}.")
        if amount > limit:
            raise ValueError(f"{quoted(given)} is over the limit of {limit:.3g}; give less.")
        return amount

    bounds = {"minimum": least} | ({} if most is None else {"maximum": most})
    return Value(read, {"type": "integer", **bounds}, f"whole number {span}")


SEED = whole(0, limit=limits.SEED)


def whole_or(word: str, least: int, most: int) -> Value:
    """A whole number, or one word."""
    count = whole(least, most)

    def read(given: Any) -> int | str:
        if str(given).strip().lower() == word:
            return word
        if str(given).strip().isalpha():
            raise ValueError(f"expected a {count.form} or {word}, but found {quoted(given)}.")
        return count.read(given)

    return Value(read, {"anyOf": [count.schema, {"enum": [word]}]}, f"{count.form}, or `{word}`")


NUMBER = Value(units.number, {"type": ["number", "string"]}, "number")


def amount(
    most: float, kind: units.Kind | None = None, unit: str = "", zero: bool = False
) -> Value:
    """A positive number or, with a `kind`, a positive quantity that is held in `unit`."""
    span = f"{'from 0' if zero else 'above 0 and up'} to {most:,.0f} {unit}".strip()

    def read(given: Any) -> float:
        held = units.quantity(given, kind, unit) if kind else units.number(given)
        if not (0 < held <= most or (zero and held == 0)):
            raise ValueError(f"{quoted(given)} is outside the limits; give a value {span}.")
        return abs(held)

    schema = {
        "type": ["number", "string"],
        "minimum" if zero else "exclusiveMinimum": 0,
        "maximum": most,
    }
    if kind is None:
        return Value(read, schema, f"number {span}")
    return Value(read, schema, f"{kind.name} {span}", lambda held: units.written(held, unit))


def time_constant(most: float) -> Value:
    """A thermostat's or barostat's time in fs. Other programs give 0.1 to 2 for it, in ps."""
    return amount(most, replace(units.TIME, least_bare=2.5), "fs")


def signed_amount(least: float, most: float, kind: units.Kind, unit: str) -> Value:
    """A quantity of either sign, which is held in `unit`."""
    span = f"from {least:,.0f} to {most:,.0f} {unit}"

    def read(given: Any) -> float:
        if not least <= (held := units.quantity(given, kind, unit)) <= most:
            raise ValueError(f"{quoted(given)} is outside the limits; give a value {span}.")
        return held

    schema = {"type": ["number", "string"], "minimum": least, "maximum": most}
    return Value(read, schema, f"{kind.name} {span}", lambda held: units.written(held, unit))


def _items(given: Any, separator: str = r"[\s,]+") -> list[Any]:
    """A list, or the words of a text."""
    if isinstance(given, str):
        return re.split(separator, given.strip(), maxsplit=limits.VALUES)
    if isinstance(given, list | tuple | range):
        return list(given)
    return np.atleast_1d(given).tolist() if hasattr(given, "__array__") else [given]


def several(item: Value, form: str) -> Value:
    """A list without repeats; one item may stand alone."""
    return Value(
        lambda given: tuple(dict.fromkeys(map(item.read, _items(given)))),
        {"anyOf": [{"type": "array", "items": item.schema}, item.schema]},
        form,
        lambda held: [item.write(each) for each in held],
    )


def _three(schema: Mapping[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": schema, "minItems": 3, "maxItems": 3}


def three(item: Value, plural: str, span: str = "") -> Value:
    """Three items, one for each cell vector."""

    def read(given: Any) -> tuple[Any, ...]:
        if len(items := _items(given)) != 3:
            raise ValueError(f"expected three {plural} as [a, b, c], not {quoted(given)}.")
        return tuple(map(item.read, items))

    return Value(read, _three(item.schema), f"three {plural} {span}".strip(), list)


def counts(most: int) -> Value:
    return three(whole(1, most), "whole numbers", f"from 1 to {most:,}")


def _cell(given: Any) -> tuple[tuple[float, ...], ...]:
    rows = _items(given, r",?\s+(?=[-+.0-9])")
    if all(isinstance(row, list | tuple) or np.ndim(row) for row in rows):
        if [len(row) for row in rows] == [3, 3, 3]:
            return tuple(tuple(units.quantity(x, units.LENGTH, "Ang") for x in row) for row in rows)
    elif len(rows) == 3:
        lengths = [units.quantity(x, units.LENGTH, "Ang") for x in rows]
        if min(lengths) < 0:
            raise ValueError("a length is negative; give three positive lengths, or three vectors.")
        return tuple(map(tuple, np.diag(lengths).tolist()))
    raise ValueError(
        "expected three lengths, as [8, 8, 8.5], or three vectors of three numbers each"
        + ("; a decimal comma would split a number in two." if len(rows) >= 3 else ".")
    )


_LENGTHS = _three({"type": ["number", "string"]})
CELL = Value(
    _cell,
    {"anyOf": [_LENGTHS, _three(_LENGTHS)]},
    "three lengths or three vectors, in Ang",
    lambda held: [list(row) for row in held],
)


def _element(given: Any) -> str:
    symbol = str(given).strip().capitalize()
    if symbol.lower() == OTHERS:
        return OTHERS
    if symbol not in ELEMENTS:
        raise ValueError(f"{quoted(given)} is not an element; use a symbol, such as O or Si.")
    return symbol


def element(given: Any) -> str:
    if (symbol := _element(given)) == OTHERS:
        raise ValueError(f"`{OTHERS}` is not allowed here; name each element.")
    return symbol


def _selection(given: Any) -> str:
    word = str(given).strip()
    if word.capitalize() in ELEMENTS:
        return word.capitalize()
    ends = _RANGE.fullmatch(word) or _RANGE.fullmatch(f"{word}-{word}")
    if not ends or not 0 < int(ends[1]) <= int(ends[2]):
        raise ValueError(
            f"{quoted(given)} selects no atom. Atoms are counted from 1; give a number, "
            "a range such as 1-8, or an element."
        )
    return "-".join(dict.fromkeys(str(int(end)) for end in ends.groups()))


#: Held as 'Si', '3' or '1-8'.
SELECTION = Value(
    _selection,
    {"type": ["integer", "string"], "minimum": 1},
    "selection",
    lambda held: int(held) if held.isdecimal() else held,
)


def table(key: Callable[[Any], str], item: Value, form: str) -> Value:
    def read(given: Any) -> Mapping[str, Any]:
        if not isinstance(given, Mapping):
            raise ValueError(f"expected a {form}, but found {quoted(given)}.")
        held: dict[str, Any] = {}
        for name, each in given.items():
            if key(name) in held:
                raise ValueError(f"{key(name)} is given twice; keep one.")
            try:
                held[key(name)] = item.read(each)
            except ValueError as error:
                raise ValueError(f"for {key(name)}, {error}") from None
        return MappingProxyType(held)

    schema = {"type": "object", "additionalProperties": item.schema}
    return Value(read, schema, form, lambda held: {k: item.write(v) for k, v in held.items()})


def by_element(item: Value) -> Value:
    """One value for all elements, or a map."""
    many = table(_element, item, "map by element")
    return Value(
        lambda given: (many if isinstance(given, Mapping) else item).read(given),
        {"anyOf": [item.schema, many.schema]},
        f"{item.form}, or a {many.form}",
        lambda held: (many if isinstance(held, Mapping) else item).write(held),
    )


@dataclass(frozen=True)
class SolverChoice:
    name: str
    options: Mapping[str, Any]


def _option(given: Any) -> Any:
    """The solvers check their own options; here text becomes the number or flag that it spells."""
    if isinstance(given, Mapping):
        return {name: _option(each) for name, each in given.items()}
    if isinstance(given, list):
        return [_option(each) for each in given]
    if not isinstance(given, str):
        return given.item() if isinstance(given, np.generic) else given
    if units.NUMBER.fullmatch(given) or given.lower().lstrip("+-.") in {"nan", "inf"}:
        return units.integer(given) if given.lstrip("+-").isdecimal() else units.number(given)
    return _FLAGS.get(given.lower(), given)


_ANYTHING = Value(lambda given: given, {}, "")
_OPTIONS = table(lambda name: str(name).lower(), _ANYTHING, "map")


def _solver(given: Any) -> SolverChoice:
    options = dict(_OPTIONS.read(given if isinstance(given, Mapping) else {"name": given}))
    if "name" not in options:
        raise ValueError("the map lacks `name`; write it like {name: pexsi, poles: 30}.")
    name = _text(options.pop("name")).lower()
    return SolverChoice(name, MappingProxyType(_option(options)))


_NAMED = {"type": "object", "required": ["name"], "properties": {"name": {"type": "string"}}}
SOLVER = Value(
    _solver,
    {"anyOf": [{"type": "string"}, _NAMED]},
    "name, or a map of `name` and options",
    lambda held: {"name": held.name, **held.options} if held.options else held.name,
)


def options_of(**kinds: Value) -> Value:
    """A map of some of these options."""

    def name(given: Any) -> str:
        if (key := str(given).lower()) not in kinds:
            guess = f"did you mean {near}? Use" if (near := nearest(key, kinds)) else "use"
            raise ValueError(f"there is no option {quoted(given)}; {guess} {listed(kinds)}.")
        return key

    def read(given: Any) -> Mapping[str, Any]:
        held = dict(table(name, _ANYTHING, "map").read(given))
        for key, each in held.items():
            try:
                held[key] = optional(kinds[key]).read(each)
            except ValueError as error:
                raise ValueError(f"for {key}, {error}") from None
        return MappingProxyType({key: each for key, each in held.items() if each is not None})

    schemas = {key: kind.schema for key, kind in kinds.items()}
    return Value(
        read,
        {"type": "object", "properties": schemas, "additionalProperties": False},
        f"a map of {listed((f'`{key}`' for key in kinds), 'and')}",
        lambda held: {key: kinds[key].write(held[key]) for key in held},
    )


def switch_with_options(**kinds: Value) -> Value:
    """False, true, or a map of options, which means true. Held as None or as that map."""
    options = options_of(**kinds)
    form = f"true, false, or {options.form}"

    def read(given: Any) -> Mapping[str, Any] | None:
        if isinstance(given, Mapping):
            return options.read(given)
        if str(given).lower() not in _FLAGS:
            raise ValueError(f"expected {form}, but found {quoted(given)}.")
        return MappingProxyType({}) if _flag(given) else None

    def write(held: Mapping[str, Any] | None) -> Any:
        return options.write(held) if held else held is not None

    return Value(read, {"anyOf": [FLAG.schema, options.schema]}, form, write)
