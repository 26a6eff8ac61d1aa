"""The key `kpoints`: how it is written."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kspy.input import limits, units
from kspy.input.values import FLAG, Value, amount, counts, options_of, three

_MESH, _SPACING = counts(limits.KPOINTS), amount(100, units.WAVE_NUMBER, "1/Ang")
_FLAGS = three(FLAG, "flags")
_SHIFT = Value(
    lambda given: (_FLAGS if np.ndim(given) else FLAG).read(given),
    {"anyOf": [FLAG.schema, _FLAGS.schema]},
    "true or false, or three of those",
    lambda held: np.array(held).tolist(),
)
_OPTIONS = options_of(mesh=_MESH, spacing=_SPACING, shift=_SHIFT)


@dataclass(frozen=True)
class KPointChoice:
    """A mesh or a spacing; with neither, `auto`."""

    mesh: tuple[int, int, int] | None = None
    spacing: float | None = None
    shift: bool | tuple[bool, bool, bool] = False

    @property
    def is_auto(self) -> bool:
        return self.mesh is None and self.spacing is None


def _read(given: Any) -> KPointChoice:
    if given is None or (isinstance(given, str) and given.strip().lower() == "auto"):
        return KPointChoice()
    if not isinstance(given, Mapping):
        return KPointChoice(_MESH.read(given))
    options = _OPTIONS.read(given)
    if ("mesh" in options) == ("spacing" in options):
        raise ValueError("give either `mesh` or `spacing`, as in {mesh: [8, 8, 8], shift: true}.")
    return KPointChoice(**options)


def _write(held: KPointChoice) -> Any:
    if held.is_auto:
        return "auto"
    if held.mesh and not held.shift:
        return list(held.mesh)
    return _OPTIONS.write({key: value for key, value in vars(held).items() if value})


KPOINTS = Value(
    _read,
    {"anyOf": [{"enum": ["auto"]}, _MESH.schema, _OPTIONS.schema]},
    "`auto`, three whole numbers, or a map of `mesh` or `spacing` (in 1/Ang), and `shift`",
    _write,
)
