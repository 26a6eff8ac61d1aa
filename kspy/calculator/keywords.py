"""From a calculator's keywords, some of which are ASE's, to the input's keys."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from kspy.calculator.kpts import AseMesh, read_kpts
from kspy.errors import InputError


def plain(value: Any) -> Any:
    """A copy of a value in Python's own types, which ASE's trajectories and databases can store."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    if isinstance(value, list | range):
        return list(map(plain, value))
    return value


def superseded(keywords: Mapping[str, Any]) -> set[str]:
    """The earlier keywords that these replace, since they say the same in another way."""
    names = set()
    if isinstance(read_kpts(keywords.get("kpts")), AseMesh):
        if keywords.get("kpoints") is not None:
            raise InputError("KSPy: kpts: `kpoints` gives the mesh too; keep one of the two.")
        names.add("kpoints")
    if "kpoints" in keywords and "kpts" not in keywords:
        names.add("kpts")
    if isinstance(keywords.get("smearing"), tuple | list):
        names.add("electronic_temperature")
    return names


def input_keys(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords as keys of the input, without `kpts`, whose meaning depends on the atoms."""
    keys = {key: value for key, value in keywords.items() if key != "kpts"}
    if isinstance(smearing := keys.get("smearing"), tuple | list):
        if "electronic_temperature" in keys:
            raise InputError(
                "KSPy: smearing: `electronic_temperature` gives the width too; keep one of the two."
            )
        if len(smearing) < 2 or list(smearing[2:]) not in ([], [1]):
            raise InputError(
                "KSPy: smearing: give a name and a width in eV, as ('Fermi-Dirac', 0.1). "
                "Methfessel-Paxton's is of order 1 only."
            )
        keys |= {"smearing": smearing[0], "electronic_temperature": f"{smearing[1]} eV"}
    return keys
