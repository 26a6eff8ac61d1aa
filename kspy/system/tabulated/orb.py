"""ABACUS's numerical orbitals, fitted with Gaussians that all of an element's shells share."""

from __future__ import annotations

import itertools
import re

import numpy as np

from kspy.errors import InputError
from kspy.system import gaussians
from kspy.system.cp2k_format import MAX_SHELL_L
from kspy.system.pseudo_atom import unconfined_atom
from kspy.system.radial import RadialBasis, occupations
from kspy.system.species import Pseudopotential, Shell
from kspy.system.tabulated.numbers import fortran_numbers, sized

#: The geometric series that are tried: their lengths, their ratios, and the power of e by which
#: their widest Gaussian has fallen where the orbitals end.
_COUNTS, _RATIOS, _DECAYS = range(5, 10), (1.6, 1.8, 2.0, 2.3, 2.6), (4.0, 6.0)
#: In hartree: the cost of a relative squared error of 1 in the orbitals, and that of a Gaussian.
_MISFIT, _WORTHWHILE = 0.2, 1e-4
#: The penalty on the squared coefficients of normalised primitives, so that they do not cancel.
_RIDGE = 1e-5


def is_orb_format(text: str) -> bool:
    return bool(re.search(r"Number of Sorbital|Radius Cutoff", text[:2000]))


def _field(text: str, name: str) -> str:
    if not (found := re.search(rf"(?m)^\s*{name}\s*(\S+)", text)):
        raise InputError(f"it is truncated: its header lacks {name.rstrip('->')}")
    return found[1]


def _count(text: str, name: str) -> int:
    return int(sized(fortran_numbers(_field(text, name), name), 1, name)[0])


def read_orb(text: str) -> tuple[str, np.ndarray, list[tuple[int, np.ndarray]]]:
    """The element, the radii, and the l and R(r) of each orbital that the header announces."""
    header, *blocks = re.split(r"Type\s+L\s+N", text)
    size, highest = _count(header, "Mesh"), _count(header, "Lmax")
    step = fortran_numbers(_field(header, "dr"), "dr")[0]
    if highest > MAX_SHELL_L or size < 50 or not 0 < step * size < 50:
        raise InputError(f"it has a shell beyond l = {MAX_SHELL_L}, or a garbled header")
    counts = [_count(header, f"Number of {'SPDFG'[l]}orbital-->") for l in range(highest + 1)]
    tables = (fortran_numbers(block, "an orbital") for block in blocks)
    found = {tuple(numbers[1:3]): numbers[3:] for numbers in tables}
    orbitals = []
    for l, count in enumerate(counts):
        for n in range(min(count, 100)):
            what = f"the {'spdfg'[l]} orbital {n + 1}"
            orbitals.append((l, sized(found.get((l, n), np.zeros(0)), size, what)))
    if not orbitals or not all(values.any() for _, values in orbitals):
        raise InputError("it has no orbitals, or one that is zero everywhere")
    return _field(header, "Element").capitalize(), step * np.arange(size), orbitals


def _fit(
    radii: np.ndarray, l: int, orbitals: np.ndarray, exponents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares in the norm of 1 + T: coefficients [orbital, primitive], and errors^2.

    Each error is relative to its orbital's norm.
    """
    weights, scales = (radii[1] - radii[0]) * radii**2, 1 / gaussians.norms(l, exponents)
    a = exponents[:, None]
    primitives = scales[:, None] * radii**l * np.exp(-a * radii**2)
    images = primitives * (1 + a * (2 * l + 3) - 2 * (a * radii) ** 2)  # (1 + T) on each
    metric = gaussians.overlap(l, exponents) + gaussians.kinetic(l, exponents)
    metric = metric * np.outer(scales, scales) + _RIDGE * np.eye(len(exponents))
    overlaps = (weights * orbitals) @ images.T
    coefficients = np.linalg.solve(metric, overlaps.T).T
    slopes = np.gradient(orbitals, radii, axis=1, edge_order=2)
    norms = (orbitals**2 + slopes**2 / 2) @ weights + l * (l + 1) / 2 * radii[1] * (
        orbitals**2
    ).sum(1)
    return coefficients * scales, 1 - np.sum(coefficients * overlaps, axis=1) / norms


def fitted_shells(
    radii: np.ndarray, orbitals: list[tuple[int, np.ndarray]], pseudo: Pseudopotential
) -> tuple[Shell, ...]:
    """Each orbital's best fit in the norm of 1 + T / hartree.

    A file's orbitals have ripples and a kink at their end, which cancel in the combinations that
    hold electrons. So the exponents are judged mostly by the free atom's levels in the fits.
    """
    by_l = {l: np.array([f for k, f in orbitals if k == l]) for l, _ in orbitals}
    potential, filled = unconfined_atom(pseudo)[1].potential, occupations(pseudo)

    def cost(exponents: np.ndarray) -> float:
        total = _WORTHWHILE * len(exponents)
        for l, own in by_l.items():
            coefficients, errors = _fit(radii, l, own, exponents)
            total += _MISFIT * errors.sum() / len(orbitals)
            levels = RadialBasis(pseudo, l, exponents, coefficients.T).solve(potential)[0]
            total += (
                sum(e * n for e, n in zip(levels, filled.get(l, ()), strict=False)) / pseudo.charge
            )
        return total

    series = itertools.product(_COUNTS, _RATIOS, np.array(_DECAYS) / radii[-1] ** 2)
    exponents = min((last * ratio ** np.arange(n)[::-1] for n, ratio, last in series), key=cost)
    return tuple(
        gaussians.normalised_shell(l, exponents, coefficients)
        for l, own in by_l.items()
        for coefficients in _fit(radii, l, own, exponents)[0]
    )
