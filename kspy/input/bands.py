"""The key `bands`: how its points are written, and the path that it means for some atoms."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.cell import Cell
from numpy.linalg import cholesky

from kspy.input import units
from kspy.input.stated_pbc import stated_pbc
from kspy.input.values import NUMBER, Value, three
from kspy.input.words import listed, quoted
from kspy.system.lattice import point_group

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath

log = logging.getLogger(__name__)

#: Each mean over the rotations removes a good part of the asymmetry, so these leave only rounding.
_MEANS = 100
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
    """ASE's path for the lattice, or the user's. Raises ValueError.

    A cell near a more symmetric lattice takes that one's names, unless the path has others.
    """
    from ase.dft.kpoints import parse_path_string  # slow to import

    if not atoms.pbc.any():
        raise ValueError("a molecule has no bands; give a `cell`, or ask for `dos`.")
    periodic = stated_pbc(atoms)
    standards = _standard_paths(atoms.cell.array, periodic)
    if not (path or standards):
        raise ValueError(
            "ASE has no standard path for this lattice; give `bands.path` and its "
            "`bands.special_points`."
        )
    path = path or standards[0].path
    stretches = parse_path_string("".join(path.split()).replace("-", "").replace("Γ", "G"))
    names = [name for stretch in stretches for name in stretch]
    choices = [{**each.special_points, **points} for each in standards]
    choices = choices or [{"G": (0, 0, 0), **points}]
    known = next((each for each in choices if each.keys() >= set(names)), choices[0])
    for name in names:
        if name not in known:
            raise ValueError(
                f"the path's point {quoted(name)} is not among this lattice's, which are "
                f"{listed(sorted(known), 'and')}; give it under `bands.special_points`."
            )
        if np.asarray(known[name])[~periodic].any():
            raise ValueError(f"the point {name} lies along a direction that is not periodic.")
    if min(map(len, stretches)) < 2:
        raise ValueError(f"each stretch of the path {quoted(path)} needs two points or more.")
    if len(choices) > 1 and known is choices[0]:
        log.info(
            "The cell is nearly %s, and the bands have that lattice's named points.",
            standards[0].cell.get_bravais_lattice(pbc=periodic).longname,
        )
    known = {name: np.array(point, float) for name, point in known.items()}
    path = ",".join(map("".join, stretches))
    return atoms.cell.bandpath(path, npoints=count, special_points=known, pbc=periodic)


def strained(path: BandPath, cell: np.ndarray) -> BandPath:
    """The path in a strained cell. Every point keeps its fractions and its name."""
    own = np.where(path.cell.array.any(axis=1)[:, None], cell, 0)  # a slab's path has two vectors
    return type(path)(own, path.kpts, path.special_points, path.path)


def _standard_paths(cell: np.ndarray, periodic: np.ndarray) -> list[BandPath]:
    """ASE's paths for the symmetric lattice near a cell, and for its own if that is another."""
    by_lattice = {}
    for vectors in Cell(_symmetrised(cell, periodic)), Cell(cell):
        with suppress(RuntimeError, ValueError, AssertionError):
            name = vectors.get_bravais_lattice(pbc=periodic).name
            by_lattice[name] = vectors.bandpath(npoints=0, pbc=periodic.tolist())
    return list(by_lattice.values())


def _symmetrised(cell: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """A cell that has exactly the rotations W which this one nearly has.

    Its metric G is the mean of W G W^T. The mean is repeated, since a product of two such rotations
    may itself be just outside the tolerance.
    """
    rotations = point_group(cell, periodic)[:, periodic][:, :, periodic]
    vectors = cell[periodic]
    own = metric = vectors @ vectors.T
    for _ in range(_MEANS):
        metric = np.mean(rotations @ metric @ rotations.swapaxes(1, 2), axis=0)
    symmetric = cell.copy()
    symmetric[periodic] = cholesky(metric) @ np.linalg.solve(cholesky(own), vectors)
    return symmetric
