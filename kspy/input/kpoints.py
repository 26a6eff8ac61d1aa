"""The key `kpoints`: how it is written, and what it means for some atoms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from kspy.input import limits, units
from kspy.input.stated_pbc import stated_pbc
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
    """Either a mesh or a spacing."""

    mesh: tuple[int, int, int] | None = None
    spacing: float | None = None
    shift: bool | tuple[bool, bool, bool] = False

    def for_atoms(self, atoms: Atoms) -> tuple[tuple[int, int, int], tuple[bool, bool, bool]]:
        """The points along each cell vector, and whether they are shifted. Raises ValueError."""
        if not atoms.pbc.any():
            if self != KPointChoice((1, 1, 1)):
                raise ValueError("a molecule has no lattice; give a `cell`, or remove this.")
            return (1, 1, 1), (False, False, False)
        periodic, mesh = stated_pbc(atoms), np.array(self.mesh)
        if self.spacing:
            lengths = 2 * np.pi * atoms.cell.reciprocal().lengths()
            if lengths[periodic].max() > limits.KPOINTS * self.spacing:
                raise ValueError("the spacing gives a mesh too large for any memory; raise it.")
            mesh = np.where(periodic, np.ceil(lengths / self.spacing - 1e-6).clip(1), 1).astype(int)
        if (opened := (mesh > 1) & ~periodic).any():
            raise ValueError(
                f"the structure is not periodic along cell vector {opened.argmax() + 1}, since its "
                f"pbc is false there; use {np.where(periodic, mesh, 1).tolist()}."
            )
        return tuple(mesh.tolist()), tuple((periodic & self.shift).tolist())


def _read(given: Any) -> KPointChoice:
    if not isinstance(given, Mapping):
        return KPointChoice(_MESH.read(given))
    options = _OPTIONS.read(given)
    if ("mesh" in options) == ("spacing" in options):
        raise ValueError("give either `mesh` or `spacing`, as in {mesh: [8, 8, 8], shift: true}.")
    return KPointChoice(**options)


def _write(held: KPointChoice) -> Any:
    if held.mesh and not held.shift:
        return list(held.mesh)
    return _OPTIONS.write({key: value for key, value in vars(held).items() if value})


KPOINTS = Value(
    _read,
    {"anyOf": [_MESH.schema, _OPTIONS.schema]},
    "three whole numbers, or a map of `mesh` or `spacing` (in 1/Ang), and `shift`",
    _write,
)
