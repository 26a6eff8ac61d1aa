"""Grimme's pairwise D3 dispersion, with zero or Becke-Johnson damping, from `dftd3`."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from kspy.errors import SettingError
from kspy.system.derivatives import Derivatives
from kspy.system.structure import Structure, wrapped
from kspy.system.vacuum import VACUUM, find_gaps

if TYPE_CHECKING:
    from dftd3.interface import DampingParam

#: The functionals for which D3 was fitted: dftd3's name for each, and its parts in libxc's terms.
_FITTED = {
    "PBE": "GGA_X_PBE+GGA_C_PBE",
    "BLYP": "GGA_X_B88+GGA_C_LYP",
    "PBEsol": "GGA_X_PBE_SOL+GGA_C_PBE_SOL",
    "revPBE": "GGA_X_PBE_R+GGA_C_PBE",
    "RPBE": "GGA_X_RPBE+GGA_C_PBE",
    "BP": "GGA_X_B88+GGA_C_P86",
    "BPBE": "GGA_X_B88+GGA_C_PBE",
    "BOP": "GGA_X_B88+GGA_C_OP_B88",
    "OLYP": "GGA_X_OPTX+GGA_C_LYP",
    "OPBE": "GGA_X_OPTX+GGA_C_PBE",
    "PW91": "GGA_X_PW91+GGA_C_PW91",
    "mPWLYP": "GGA_X_MPW91+GGA_C_LYP",
    "mPWPW": "GGA_X_MPW91+GGA_C_PW91",
    "rPW86PBE": "GGA_X_RPW86+GGA_C_PBE",
    "B97D": "GGA_XC_B97_D",
    "HCTH120": "GGA_XC_HCTH_120",
    "HCTH407": "GGA_XC_HCTH_407",
    "XLYP": "GGA_XC_XLYP",
}
#: dftd3's own ranges in bohr, for pairs and for coordination numbers.
_PAIR_RANGE, _COORDINATION_RANGE = 60.0, 40.0
#: Pairs fade out over this width about their range. A sharp edge puts steps in a solid's energy
#: that its stress does not see.
_FADE = 2.0


class Dispersion:
    """The D3 correction as an `IonTerm`."""

    name = "dispersion"

    def __init__(self, kind: str, xc: str, structure: Structure) -> None:
        self.energy, self._forces, self._strain = dispersion(kind, xc, structure)

    def derivatives(self) -> Derivatives:
        return Derivatives(self.energy, -self._forces, self._strain)


def check_dispersion(kind: str, xc: str) -> None:
    """Refuse a correction that was not fitted for the functional with this canonical name."""
    if kind != "none":
        _damping(kind, xc)


def dispersion(kind: str, xc: str, structure: Structure) -> tuple[float, np.ndarray, np.ndarray]:
    """D3's energy, forces and dE/d(strain), for the damping `kind`.

    Ghost atoms have no part, and nor have images along a lattice vector whose `pbc` is false.
    """
    from ase.data import atomic_numbers
    from dftd3.interface import DispersionModel

    real, forces = structure.without_ghosts(), np.zeros_like(structure.positions)
    numbers = np.array([atomic_numbers[symbol] for symbol in real.symbols])
    positions, cell = real.positions, real.cell
    if cell is None:
        model = DispersionModel(numbers, positions)
    else:
        if not all(real.pbc):
            positions, cell = _without_images(positions, cell, np.array(real.pbc))
        model = DispersionModel(numbers, wrapped(positions, cell), cell, np.ones(3, dtype=bool))
    model.set_realspace_cutoff(
        disp2=_PAIR_RANGE + _FADE / 2, disp3=0.0, cn=_COORDINATION_RANGE, width2=_FADE
    )
    result = model.get_dispersion(_damping(kind, xc), grad=True)
    forces[structure.real] = -result["gradient"]
    return float(result["energy"]), forces, result["virial"]


def _without_images(
    positions: np.ndarray, cell: np.ndarray, periodic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A slab's or a wire's atoms, and a cell whose images across the vacuum are out of range.

    Atoms stay where they are given, unless they touch their images across a face of the cell, as
    the two halves of a wrapped slab do. Those are joined.
    """
    gaps, fractions = find_gaps(positions, cell), positions @ np.linalg.inv(cell)
    touching = ~periodic & (gaps.widths * (1 - np.ptp(fractions, axis=0)) < VACUUM)
    positions = positions - (np.floor(fractions - gaps.middles) * touching) @ cell
    normals = np.linalg.svd(cell[periodic])[2][periodic.sum() :]
    lengths = np.ptp(positions @ normals.T, axis=0) + _PAIR_RANGE + _FADE
    return positions, np.vstack([cell[periodic], lengths[:, None] * normals])


def _damping(kind: str, xc: str) -> DampingParam:
    """dftd3's parameters for a damping and a functional. Raises InputError if it has none."""
    from dftd3.interface import RationalDampingParam, ZeroDampingParam

    forms = {"d3": ZeroDampingParam, "d3bj": RationalDampingParam}
    if kind not in forms:
        raise SettingError("dispersion", f"{kind[:40]!r} is unknown; give none, d3 or d3bj.")
    for name, parts in _FITTED.items():
        if xc in (name, parts):
            with suppress(RuntimeError):  # a few were fitted with one damping only
                return forms[kind](method=name.lower(), atm=False)
    raise SettingError(
        "dispersion",
        f"{kind} has no parameters for the functional {xc}. Leave it out, or use a "
        "functional that it was fitted for, such as PBE, BLYP, revPBE or PBEsol.",
    )
