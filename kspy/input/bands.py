"""The key `bands`: how its points are written, and the path that it means for some atoms."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.stated_pbc import stated_pbc
from kspy.input.values import NUMBER, Value, three
from kspy.input.words import listed, quoted

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath

_POINT = three(Value(lambda given: units.fraction(str(given)), NUMBER.schema, ""), "numbers")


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
