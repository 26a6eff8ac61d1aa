"""Radial integrals of the primitives r^l exp(-a r^2), and shells made from them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kspy.system.species import Shell


def used_exponents(shells: Sequence[Shell]) -> list[float]:
    """The exponents that have a coefficient in any of these shells, in rising order."""
    return sorted(
        {e for s in shells for e, c in zip(s.exponents, s.coefficients, strict=True) if c}
    )


def moment(power: int, exponents: np.ndarray) -> np.ndarray:
    """The integral of r^power exp(-a r^2) from 0 to infinity."""
    return math.gamma((power + 1) / 2) / (2 * exponents ** ((power + 1) / 2))


def norms(l: int, exponents: np.ndarray) -> np.ndarray:
    """The norm of each primitive, sqrt(integral of r^(2l + 2) exp(-2 a r^2))."""
    return np.sqrt(moment(2 * l + 2, 2 * exponents))


def overlap(l: int, exponents: np.ndarray) -> np.ndarray:
    """S_ab, the integral of r^(2l + 2) exp(-(a + b) r^2)."""
    return moment(2 * l + 2, np.add.outer(exponents, exponents))


def kinetic(l: int, exponents: np.ndarray) -> np.ndarray:
    """T_ab = (2l + 3) a b / (a + b) S_ab."""
    reduced = np.outer(exponents, exponents) / np.add.outer(exponents, exponents)
    return (2 * l + 3) * reduced * overlap(l, exponents)


def normalised_shell(l: int, exponents: np.ndarray, coefficients: np.ndarray) -> Shell:
    """The shell sum_k c_k r^l exp(-a_k r^2), scaled to norm 1, without the terms of c_k = 0."""
    used = coefficients != 0
    exponents, coefficients = exponents[used], coefficients[used]
    norm = math.sqrt(coefficients @ overlap(l, exponents) @ coefficients)
    return Shell(l, tuple(exponents.tolist()), tuple((coefficients / norm).tolist()))


def radial_values(shells: Sequence[Shell], radii: np.ndarray) -> np.ndarray:
    """[shell, radius]: each shell's functions without their Y_lm."""
    return np.array(
        [radii**s.l * (np.exp(-np.outer(radii**2, s.exponents)) @ s.coefficients) for s in shells]
    )
