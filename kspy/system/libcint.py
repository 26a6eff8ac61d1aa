"""One-electron integrals from the libcint that comes with PySCF, through its C interface."""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np

from kspy.imports import package_folder
from kspy.system.species import Shell

_HEADER = 20  # libcint's own entries at the start of its array of numbers


@cache
def _library() -> ctypes.CDLL:
    try:
        return np.ctypeslib.load_library("libcgto", f"{package_folder('pyscf')}/lib")
    except OSError:
        from pyscf.lib import load_library

        return load_library("libcgto")


def along_z(
    name: str, left: tuple[Shell, ...], right: tuple[Shell, ...], z: np.ndarray
) -> np.ndarray:
    """[k, row, column]: the integrals `name`, such as int1e_kin, with `right` at (0, 0, z[k])."""
    environment = [0.0] * _HEADER
    atoms = np.zeros((len(z) + 1, 6), np.int32)
    atoms[:, 1] = len(environment) + 3 * np.arange(len(atoms))
    environment += [x for height in (0.0, *z) for x in (0.0, 0.0, height)]
    rows = []
    for shell in left + right:
        at, primitives = len(environment), len(shell.exponents)
        rows.append([0, shell.l, primitives, 1, 0, at, at + primitives, 0])
        environment += shell.exponents + shell.coefficients
    moving = np.tile(rows[len(left) :], (len(z), 1))
    moving[:, 0] = 1 + np.arange(len(moving)) // len(right)
    shells = np.concatenate([rows[: len(left)], moving]).astype(np.int32)
    starts = np.append(0, np.cumsum(2 * shells[:, 1] + 1)).astype(np.int32)
    which = np.array([0, len(left), len(left), len(shells)], np.int32)
    values = np.empty((len(z), sum(s.size for s in right), sum(s.size for s in left)))
    numbers, library = np.array(environment), _library()
    components, symmetry, optimiser = 1, 0, None
    library.GTOint2c(
        library[f"{name}_sph"], values.ctypes, components, symmetry, which.ctypes, starts.ctypes,
        optimiser, atoms.ctypes, len(atoms), shells.ctypes, len(shells), numbers.ctypes,
    )  # fmt: skip
    return values.transpose(0, 2, 1)
