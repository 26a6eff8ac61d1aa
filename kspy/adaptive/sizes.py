"""The sizes of an adaptive basis, which a job's plan needs before any kernel is loaded."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from ase.symbols import string2symbols
from ase.units import Bohr

from kspy.system.radial import occupations
from kspy.system.species import Species

_LIGHT = string2symbols("HHeBCNOFNe")
_TIGHTLY_BOUND = string2symbols("BeAlSi")
NONMETALS = _LIGHT + string2symbols("SiPSClArGeAsSeBrKrTeIXeAtRn")
#: These give away their outermost s electrons in any compound with a nonmetal.
_S_BLOCK = string2symbols("LiNaKRbCsFrMgCaSrBaRa")
#: The least gradient of the functions, and the least SCF residual, that single precision serves.
SINGLE_GRADIENT, SINGLE_RESIDUAL = 1e-4, 8e-7


def function_count(species: Species) -> int:
    """The number of an atom's adaptive functions: the orbitals of its occupied shells."""
    return sum((2 * l + 1) * len(shells) for l, shells in occupations(species.pseudo).items())


def tailed_count(species: Species) -> int:
    """The number of an atom's functions with tails: all but an s-block atom's outer s orbital."""
    return function_count(species) - (
        species.symbol in _S_BLOCK and 0 in occupations(species.pseudo)
    )


def default_radii(symbols: Sequence[str]) -> np.ndarray:
    """The radius of each atom's tails, in bohr. It depends on the composition, not the geometry.

    A light element reaches further among metals and heavier elements, where it is an anion. The
    core of an s-block ion needs little.
    """
    is_light = np.isin(symbols, _LIGHT)
    light = 4.5 if is_light.mean() > 0.9 else 5.5
    kinds = [is_light, np.isin(symbols, _S_BLOCK), np.isin(symbols, _TIGHTLY_BOUND)]
    return np.select(kinds, [light, 4.5, 5.5], 6.5) / Bohr


def steps_kept(amplitudes: float) -> int:
    """How many steps L-BFGS remembers: as many as 100 MB hold, but between 10 and 100."""
    return int(np.clip(1e8 / (8 * amplitudes + 1), 10, 100))
