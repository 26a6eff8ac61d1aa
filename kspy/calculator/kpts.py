"""ASE's keyword `kpts`: a Monkhorst-Pack mesh for the SCF, or the points of a band structure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets
from ase.dft.kpoints import BandPath

from kspy.errors import InputError
from kspy.input import limits, units
from kspy.input.bands import band_path
from kspy.input.values import FLAG, amount, counts, options_of

_SIZE, _DENSITY = counts(limits.KPOINTS), amount(limits.KPOINTS)
_MESH_OPTIONS = options_of(size=_SIZE, density=_DENSITY, gamma=FLAG, even=FLAG)
#: The decimals to which a list's points must lie on a mesh. Files often give no more.
_DECIMALS = 5
#: The points along a path that gives neither their number nor their density, as in `bands`.
_PATH_POINTS = 200


@dataclass(frozen=True)
class AseMesh:
    """A mesh in ASE's words. An even number of points leaves out Gamma, unless `gamma` is true."""

    size: tuple[int, int, int] | None = None
    #: Points per reciprocal Angstrom, with the 2 pi in the reciprocal vectors.
    density: float | None = None
    gamma: bool | tuple[bool, bool, bool] | None = None
    even: bool | None = None

    def as_kpoints(self, atoms: Atoms) -> dict[str, Any]:
        """The input's `kpoints` that gives these atoms the same points."""
        size = np.array(kpts2sizeandoffsets(**asdict(self) | {"gamma": None}, atoms=atoms)[0])
        if self.size and (opened := (np.array(self.size) > 1) & ~atoms.pbc).any():
            raise InputError(
                f"KSPy: kpts: the atoms are not periodic along cell vector {opened.argmax() + 1}; "
                f"use {tuple(np.where(atoms.pbc, self.size, 1).tolist())}."
            )
        size = np.where(atoms.pbc, size, 1)
        shift = atoms.pbc & (size % 2 == 0 if self.gamma is None else np.logical_not(self.gamma))
        return {"mesh": size.tolist(), "shift": shift.tolist() if shift.any() else False}


@dataclass(frozen=True, eq=False)
class BandPoints:
    """Points at which the eigenvalues are wanted, in the potential of an SCF on a mesh."""

    #: A path, fractional points, or the arguments of ASE's `Cell.bandpath`.
    given: BandPath | np.ndarray | Mapping[str, Any]

    @property
    def is_path(self) -> bool:
        return not isinstance(self.given, np.ndarray)

    def for_atoms(self, atoms: Atoms) -> BandPath:
        """The points as a path of these atoms. Those of a mere list have no names."""
        try:
            path = self._path(atoms)
            if not atoms.pbc.any():
                raise ValueError("a molecule has no bands; remove it.")
            if path.kpts[:, ~atoms.pbc].any():
                raise ValueError("a point lies along a direction that is not periodic.")
        except ValueError as error:
            raise InputError(f"KSPy: kpts: {error}") from None
        return path

    def _path(self, atoms: Atoms) -> BandPath:
        if isinstance(self.given, np.ndarray):
            return BandPath(atoms.cell, self.given)
        if isinstance(self.given, BandPath):
            return self.given
        given, count = self.given, self.given.get("npoints", _PATH_POINTS)
        path = band_path(atoms, given["path"], given.get("special_points") or {}, count)
        return path.interpolate(density=given["density"]) if "density" in given else path


def read_kpts(given: Any) -> AseMesh | BandPoints | None:
    """What a value of `kpts` means, in any of ASE's forms. Raises InputError."""
    try:
        return None if given is None else _read(given)
    except (ValueError, TypeError) as error:
        raise InputError(f"KSPy: kpts: {error}") from None


def _read(given: Any) -> AseMesh | BandPoints:
    if isinstance(given, BandPath):
        return BandPoints(given)
    if isinstance(given, Mapping):
        return _read_map(given)
    if isinstance(given, int | float):
        return AseMesh(density=_DENSITY.read(given))
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(
            f"expected three numbers, a density, a dict, a BandPath or a list of points, but found "
            f"{given!r}."
        )
    if np.ndim(given[0]):
        return _read_points(given)
    if str(given[-1]).lower() == "gamma":
        return AseMesh(_SIZE.read(given[:-1]), gamma=True)
    return AseMesh(_SIZE.read(given))


def _read_map(given: Mapping[str, Any]) -> AseMesh | BandPoints:
    if "labelseq" in given:  # a BandPath, as ASE stores it
        names = given["special_points"], given["labelseq"]
        return BandPoints(BandPath(given["cell"], np.array(given["kpts"]), *names))
    if "kpts" in given:
        return _read_points(given["kpts"])
    if "path" in given:
        if others := given.keys() - {"path", "npoints", "density", "special_points"}:
            raise ValueError(
                f"a path takes npoints, density and special_points, not {min(others)}."
            )
        if given.get("npoints") is not None and units.integer(given["npoints"]) < 2:
            raise ValueError("a path needs two points or more.")
        return BandPoints({k: v for k, v in given.items() if v is not None or k == "path"})
    options = _MESH_OPTIONS.read(given)
    if "size" in options and "density" in options:
        raise ValueError("give either `size` or `density`.")
    return AseMesh(**options)


def _read_points(given: Any) -> AseMesh | BandPoints:
    """The mesh that a list of fractional points fills, or else the points themselves."""
    points = np.array(given, float)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise ValueError("each point must be three finite numbers, with no weight.")
    wrapped = points.round(_DECIMALS) % 1
    size = np.array([len(set(axis)) for axis in wrapped.round(_DECIMALS).T])
    steps = wrapped * size
    shifted = np.abs(steps[0] - steps[0].round()) > 0.25
    indices = steps - shifted / 2
    on_mesh = np.allclose(indices, indices.round(), rtol=0, atol=size.max() * 10.0**-_DECIMALS)
    if on_mesh and len(points) == size.prod() == len(np.unique(indices.round(), axis=0)):
        return AseMesh(tuple(size.tolist()), gamma=tuple((~shifted).tolist()))
    return BandPoints(points)
