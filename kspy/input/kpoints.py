"""The keys `kpoints` and `bands`: how they are written, and what they mean for some atoms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from kspy.input import limits, units
from kspy.input.stated_pbc import stated_pbc
from kspy.input.values import FLAG, NUMBER, Value, amount, counts, options_of, three
from kspy.input.words import listed, quoted

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath

_MESH, _SPACING = counts(limits.KPOINTS), amount(100, units.WAVE_NUMBER, "1/Ang")
_OPTIONS = options_of(mesh=_MESH, spacing=_SPACING, shift=FLAG)
_POINT = three(Value(lambda given: units.fraction(str(given)), NUMBER.schema, ""), "numbers")


@dataclass(frozen=True)
class KPointChoice:
    """Either a mesh or a spacing."""

    mesh: tuple[int, int, int] | None = None
    spacing: float | None = None
    shift: bool = False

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


def _special_points(given: Any) -> Mapping[str, tuple[float, ...]]:
    if not isinstance(given, Mapping):
        raise ValueError(f"expected a map as {{M: [0.5, 0.5, 0]}}, but found {quoted(given)}.")
    return MappingProxyType({str(name): _POINT.read(point) for name, point in given.items()})


SPECIAL_POINTS = Value(
    _special_points,
    {"type": "object", "additionalProperties": _POINT.schema},
    "map from name to three numbers",
    lambda held: {name: list(point) for name, point in held.items()},
)


def band_path(atoms: Atoms, path: str | None, points: Mapping[str, Any], count: int) -> BandPath:
    """ASE's path for the lattice, or the user's. Raises ValueError."""
    from ase.dft.kpoints import parse_path_string  # slow to import

    if not atoms.pbc.any():
        raise ValueError("a molecule has no bands; give a `cell`, or ask for `dos`.")
    periodic = stated_pbc(atoms)
    try:
        standard = atoms.cell.bandpath(npoints=0, pbc=periodic)
        known, path = {**standard.special_points, **points}, path or standard.path
    except (RuntimeError, ValueError, AssertionError):
        if not path:
            raise ValueError(
                "ASE has no standard path for this lattice; give `bands.path` and its "
                "`bands.special_points`."
            ) from None
        known = {"G": (0, 0, 0), **points}
    stretches = parse_path_string("".join(path.split()).replace("-", "").replace("Γ", "G"))
    for name in (name for stretch in stretches for name in stretch):
        if name not in known:
            raise ValueError(
                f"the path's point {quoted(name)} is not among this lattice's, which are "
                f"{listed(sorted(known), 'and')}; give it under `bands.special_points`."
            )
        if np.asarray(known[name])[~periodic].any():
            raise ValueError(f"the point {name} lies along a direction that is not periodic.")
    if min(map(len, stretches)) < 2:
        raise ValueError(f"each stretch of the path {quoted(path)} needs two points or more.")
    known = {name: np.array(point, float) for name, point in known.items()}
    path = ",".join(map("".join, stretches))
    return atoms.cell.bandpath(path, npoints=count, special_points=known, pbc=periodic)
