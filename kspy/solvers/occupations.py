"""How electrons fill a list of levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kspy.solvers.base import SolverError
from kspy.solvers.smearing import FERMI_DIRAC, MethfesselPaxton, Smearing

#: At zero temperature, levels this close (in hartree) to the last filled one share its electrons.
DEGENERATE = 1e-8
#: An occupation below this changes nothing in double precision.
NEGLIGIBLE = 1e-16


@dataclass(frozen=True)
class Filling:
    #: One for each level: between 0 and 1, but for the overshoot of Methfessel and Paxton's.
    occupations: np.ndarray
    #: None if every level is full, since nothing then bounds it from above.
    chemical_potential: float | None
    entropy: float


def require_room(states: float, dimension: int) -> None:
    if states > dimension:
        raise SolverError(
            f"There are {states:g} states to fill but only {dimension} independent basis "
            "functions. Use a larger basis or fewer electrons."
        )


def fill(levels: np.ndarray, states: float, kT: float, smearing: Smearing = FERMI_DIRAC) -> Filling:
    """Occupations of ascending levels that add up to `states`."""
    require_room(states, len(levels))
    if states == len(levels):
        return Filling(np.ones(len(levels)), None, 0.0)
    last = int(np.ceil(states)) - 1
    if kT < 1e-3 * DEGENERATE:
        return _fill_cold(levels, states, last)
    # Measured from the last filled level, so that rounding does not spoil the count at low kT.
    reduced = (levels - levels[last]) / kT
    potential = _chemical_potential(reduced, states, smearing)
    if isinstance(smearing, MethfesselPaxton):
        potential = _nearest_potential(reduced, states, smearing, potential)
    x = reduced - potential
    entropy = float(smearing.entropy(x).sum())
    return Filling(smearing.occupation(x), float(levels[last] + kT * potential), entropy)


def fill_together(
    channels: Sequence[np.ndarray], states: float, kT: float, smearing: Smearing
) -> list[Filling]:
    """Fill several lists of levels up to one chemical potential. They share the entropy equally."""
    levels = np.concatenate(channels)
    order = np.argsort(levels, kind="stable")
    filling = fill(levels[order], states, kT, smearing)
    ends = np.cumsum([len(own) for own in channels])[:-1]
    return [
        Filling(occupations, filling.chemical_potential, filling.entropy / len(channels))
        for occupations in np.split(filling.occupations[np.argsort(order)], ends)
    ]


def _fill_cold(levels: np.ndarray, states: float, last: int) -> Filling:
    """Equal shares make P independent of which vectors span a degenerate level."""
    low, high = np.searchsorted(levels, levels[last] + DEGENERATE * np.array([-1, 1]))
    share = (states - low) / (high - low)
    occupations = np.zeros(len(levels))
    occupations[:low], occupations[low:high] = 1, share
    if share == 1:
        return Filling(occupations, float(levels[high - 1] + levels[high]) / 2, 0.0)
    entropy = -(high - low) * (share * np.log(share) + (1 - share) * np.log1p(-share))
    return Filling(occupations, float(levels[last]), float(entropy))


def _chemical_potential(levels: np.ndarray, states: float, smearing: Smearing) -> float:
    """mu in units of kT.

    Electrons above the whole states are balanced against holes below them, by their logarithms,
    so that mu is well defined in a wide gap too.
    """
    whole = int(states)
    fraction = np.log(states - whole) if states > whole else -np.inf
    margin = 40 + np.log(len(levels)) - (fraction if states > whole else 0)
    low, high = levels[max(whole - 1, 0)] - margin, levels[whole] + margin
    near = slice(*np.searchsorted(levels, [low - margin, high + margin]))
    below, above = levels[near.start : whole], levels[whole : near.stop]

    def excess(potential: float) -> float:
        electrons = np.logaddexp.reduce(smearing.log_occupation(above - potential))
        holes = np.logaddexp.reduce(smearing.log_occupation(potential - below), initial=fraction)
        return float(electrons - holes)

    if excess(high) <= 0:  # a level is full but for rounding
        return float(high)
    return _zero_between(excess, float(low), float(high))


def _nearest_potential(
    levels: np.ndarray, states: float, smearing: Smearing, start: float
) -> float:
    """The mu nearest to `start`, in units of kT, for occupations that do not fall steadily.

    Several may give the right count. That nearest to Gaussian smearing's is the physical one: dos
    Santos and Marzari, Phys. Rev. B 107, 195122 (2023).
    """
    whole = int(states)

    def excess(potential: float) -> float:
        electrons = smearing.occupation(levels[whole:] - potential).sum()
        holes = smearing.occupation(potential - levels[:whole]).sum()
        return float(electrons - holes - (states - whole))

    if abs(first := excess(start)) < 1e-14:
        return start
    for distance in 1e-3 * 1.5 ** np.arange(60):
        for end in (start - np.sign(first) * distance, start + np.sign(first) * distance):
            if excess(end) * first < 0:
                low, high = sorted((start, float(end)))
                sign = np.sign(excess(high))
                return _zero_between(lambda mu: sign * excess(mu), low, high)  # noqa: B023
    raise SolverError(f"No chemical potential fills {states:g} states with {smearing.name}.")


def _zero_between(rising: Callable[[float], float], low: float, high: float) -> float:
    """Where a rising function is zero, to rounding, by the Illinois form of false position.

    SciPy's root finders would do, but take longer to import than a small SCF to run.
    """
    below, above, last_moved = rising(low), rising(high), 0
    while low < (middle := low - below * (high - low) / (above - below)) < high:
        if (value := rising(middle)) < 0:
            low, below, above, last_moved = middle, value, above / (1 + (last_moved < 0)), -1
        else:
            high, above, below, last_moved = middle, value, below / (1 + (last_moved > 0)), 1
    return min(max(middle, low), high)
