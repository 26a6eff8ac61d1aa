"""From a file's radial tables to a pseudopotential."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np
from ase.data import atomic_numbers

from kspy.errors import InputError
from kspy.system.radial_function import STEP, RadialFunction, fade, resampled
from kspy.system.species import Pseudopotential, TabulatedChannel
from kspy.system.tabulated.configuration import in_ground_state
from kspy.system.tabulated.local_fit import fit_local

_HIGHEST_L = 3
_FARTHEST = 10.0  # bohr, beyond which a table holds only rounding errors
#: A projector is cut below _NEGLIGIBLE times its peak, and a core density below _THINNEST_CORE.
_NEGLIGIBLE, _THINNEST_CORE = 1e-12, 1e-8


@dataclass(frozen=True, eq=False)
class PseudoTables:
    """The radial tables of a pseudopotential file, in hartree and bohr."""

    symbol: str
    charge: float
    functional: str
    #: The l and the occupation of each valence shell; empty if the file does not say.
    shells: list[tuple[int, float]]
    radii: np.ndarray
    local: np.ndarray
    #: Each projector's l, and r times its radial function.
    projectors: list[tuple[int, np.ndarray]]
    #: The non-local part is the sum of |i> coupling[i, j] <j|.
    coupling: np.ndarray
    #: The density of the core correction.
    core: np.ndarray | None


class Unsupported(Enum):
    """The kinds of potential that kspy cannot use: what each is called, and what to use instead."""

    PAW = "a PAW", "norm-conserving"
    ULTRASOFT = "an ultrasoft", "norm-conserving"
    ALL_ELECTRON = "an all-electron", "norm-conserving"
    SPIN_ORBIT = "a spin-orbit", "scalar-relativistic"

    def error(self) -> InputError:
        """The refusal of a file that holds a potential of this kind."""
        kind, wanted = self.value
        return InputError(
            f"it is {kind} potential, which kspy cannot use; choose a {wanted} pseudopotential"
        )


def pseudopotential(tables: PseudoTables, name: str) -> Pseudopotential:
    """The tables resampled at equal steps, with the local part fitted by Gaussians."""
    radii, charge = tables.radii, round(tables.charge)
    if abs(tables.charge - charge) > 1e-6 or not 0 < charge <= atomic_numbers[tables.symbol]:
        raise InputError(f"its valence of {tables.charge:g} is no whole number of its electrons")
    if len(radii) < 50 or radii[0] < 0 or np.diff(radii).min() <= 0 or radii[-1] < 2:
        raise InputError("its radial grid does not rise from the nucleus to 2 bohr or more")
    steps = STEP * np.arange(int(min(radii[-1], _FARTHEST) / STEP + 1e-6) + 1)
    first, *more = fit_local(steps, resampled(radii, tables.local, steps), charge)
    core = None if tables.core is None else core_density(resampled(radii, tables.core, steps))
    pseudo = Pseudopotential(
        name,
        (charge,),
        (2 * first.exponent) ** -0.5,
        first.coefficients,
        _channels(tables, steps),
        tuple(more),
        core,
        tables.functional,
    )
    return in_ground_state(pseudo, tables.symbol, tables.shells)


def core_density(values: np.ndarray) -> RadialFunction | None:
    """A core density from its values at equal steps, faded out where it is negligible."""
    if not (held := np.flatnonzero(np.abs(values) > _THINNEST_CORE)).size:
        return None
    radii = STEP * np.arange(min(held[-1] + 30, len(values)))
    return RadialFunction.of(values[: len(radii)] * fade(radii, radii[-1], 0.3))


def _channels(tables: PseudoTables, steps: np.ndarray) -> tuple[TabulatedChannel, ...]:
    """The projectors by l, resampled at `steps` and cut where they are negligible."""
    momenta, channels = np.array([l for l, _ in tables.projectors], int), []
    if ((momenta < 0) | (momenta > _HIGHEST_L)).any():
        raise InputError("it has a projector beyond f, which kspy cannot use")
    for l in np.unique(momenta).tolist():
        (own,) = np.nonzero(momenta == l)
        values = np.array([resampled(tables.radii, tables.projectors[i][1], steps) for i in own])
        sizes = np.abs(values).max(axis=0)
        end = 2 + np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max()).max(initial=0)
        values = values[:, :end] / np.maximum(steps[:end], STEP)  # at 0 it has no weight
        coupling = tables.coupling[np.ix_(own, own)]
        rows = tuple(map(tuple, ((coupling + coupling.T) / 2).tolist()))
        channels.append(TabulatedChannel(l, tuple(map(RadialFunction.of, values)), rows))
    return tuple(channels)
