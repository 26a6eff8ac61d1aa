"""How electrons fill a list of levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kspy.solvers.base import SolverError
from kspy.solvers.smearing import FERMI_DIRAC, MethfesselPaxton, Smearing

#: At zero temperature, levels this close (in hartree) to the last filled one are filled like it.
DEGENERATE = 1e-8
#: An occupation below this changes nothing in double precision.
NEGLIGIBLE = 1e-16
_ROUNDING = 1e-13  # the relative rounding of a sum of weights that are not whole numbers


@dataclass(frozen=True)
class Filling:
    """The occupations and entropies of some levels, and their chemical potential."""

    #: Each level's occupation: from 0 to 1, but for the overshoot of Methfessel-Paxton smearing.
    occupations: np.ndarray
    #: The chemical potential mu; None if every level is full, since nothing then bounds it from
    #: above.
    chemical_potential: float | None
    #: Each level's entropy, in units of Boltzmann's constant.
    entropies: np.ndarray

    @property
    def entropy(self) -> float:
        """The sum of the levels' entropies, without any weights."""
        return float(self.entropies.sum())


def require_room(states: float, dimension: float) -> None:
    """Raise SolverError if there are more states to fill than independent basis functions."""
    if states > dimension:
        raise SolverError(
            f"There are {states:g} states to fill but only {dimension:g} independent basis "
            "functions. Use a larger basis or fewer electrons."
        )


class _Count(NamedTuple):
    """The states to fill: the `whole` lowest levels, and a `rest` below the next one's weight."""

    weights: np.ndarray
    whole: int
    rest: float

    @classmethod
    def of(cls, states: float, weights: np.ndarray) -> _Count:
        sums = np.append(0, np.cumsum(weights))
        rounding = 0.0 if sums[-1] % 1 == 0 and weights.min() >= 1 else _ROUNDING * states
        require_room(states - rounding, sums[-1])
        whole = int(np.searchsorted(sums, states + rounding, side="right")) - 1
        rest = states - sums[whole]
        return cls(weights, whole, float(rest) if rest > rounding else 0.0)


def fill(
    levels: np.ndarray,
    states: float,
    kT: float,
    smearing: Smearing = FERMI_DIRAC,
    weights: np.ndarray | None = None,
) -> Filling:
    """Occupations of ascending levels that add up to `states`, each counted by its weight."""
    count = _Count.of(states, np.ones(len(levels)) if weights is None else weights)
    if count.whole == len(levels):
        return Filling(np.ones(len(levels)), None, np.zeros(len(levels)))
    last = count.whole - (not count.rest)
    if kT < 1e-3 * DEGENERATE:
        return _fill_cold(levels, count, last)
    # Measured from the last filled level, so that rounding does not spoil the count at low kT.
    reduced = (levels - levels[last]) / kT
    potential = _chemical_potential(reduced, count, smearing)
    if isinstance(smearing, MethfesselPaxton):
        potential = _nearest_potential(reduced, count, smearing, potential)
    x = reduced - potential
    return Filling(
        smearing.occupation(x), float(levels[last] + kT * potential), smearing.entropy(x)
    )


def fill_together(
    channels: Sequence[np.ndarray],
    states: float,
    kT: float,
    smearing: Smearing,
    weights: np.ndarray | None = None,
) -> list[Filling]:
    """Fill several lists of levels, each with a weight, up to one chemical potential."""
    levels, sizes = np.concatenate(channels), [len(own) for own in channels]
    order = np.argsort(levels, kind="stable")
    each = None if weights is None else np.repeat(weights, sizes)[order]
    filling = fill(levels[order], states, kT, smearing, each)
    both = np.stack([filling.occupations, filling.entropies])[:, np.argsort(order)]
    return [
        Filling(occupations, filling.chemical_potential, entropies)
        for occupations, entropies in np.split(both, np.cumsum(sizes)[:-1], axis=1)
    ]


def _fill_cold(levels: np.ndarray, count: _Count, last: int) -> Filling:
    """The filling at zero temperature. A degenerate level is filled evenly.

    P is then independent of which vectors span that level.
    """
    low, high = np.searchsorted(levels, levels[last] + DEGENERATE * np.array([-1, 1]))
    fraction = (count.weights[low : count.whole].sum() + count.rest) / count.weights[low:high].sum()
    occupations, entropies = np.zeros((2, len(levels)))
    occupations[:low], occupations[low:high] = 1, fraction
    if fraction == 1:
        return Filling(occupations, float(levels[high - 1] + levels[high]) / 2, entropies)
    entropies[low:high] = -fraction * np.log(fraction) - (1 - fraction) * np.log1p(-fraction)
    return Filling(occupations, float(levels[last]), entropies)


def _chemical_potential(levels: np.ndarray, count: _Count, smearing: Smearing) -> float:
    """The chemical potential that fills the count, for levels and mu in units of kT.

    Electrons above the whole states are balanced against holes below them, by their logarithms,
    so that mu is well defined in a wide gap too.
    """
    whole, logs = count.whole, np.log(count.weights)
    rest = np.log(count.rest) if count.rest else -np.inf
    margin = 40 + np.log(count.weights.sum()) - min(logs.min(), rest if count.rest else np.inf)
    low, high = levels[max(whole - 1, 0)] - margin, levels[whole] + margin
    first, stop = np.searchsorted(levels, [low - margin, high + margin])
    below, above = slice(first, whole), slice(whole, stop)

    def excess(potential: float) -> float:
        electrons = logs[above] + smearing.log_occupation(levels[above] - potential)
        holes = logs[below] + smearing.log_occupation(potential - levels[below])
        return float(np.logaddexp.reduce(electrons) - np.logaddexp.reduce(holes, initial=rest))

    if excess(high) <= 0:  # a level is full but for rounding
        return float(high)
    return _zero_between(excess, float(low), float(high))


def _nearest_potential(
    levels: np.ndarray, count: _Count, smearing: Smearing, start: float
) -> float:
    """The mu nearest to `start`, in units of kT, for occupations that do not fall steadily.

    Several may give the right count. That nearest to Gaussian smearing's is the physical one: dos
    Santos and Marzari, Phys. Rev. B 107, 195122 (2023).
    """
    weights, whole, rest = count

    def excess(potential: float) -> float:
        electrons = np.sum(weights[whole:] * smearing.occupation(levels[whole:] - potential))
        holes = np.sum(weights[:whole] * smearing.occupation(potential - levels[:whole]))
        return float(electrons - holes - rest)

    if abs(first := excess(start)) < 1e-14:
        return start
    for distance in 1e-3 * 1.5 ** np.arange(60):
        for end in (start - np.sign(first) * distance, start + np.sign(first) * distance):
            if excess(end) * first < 0:
                low, high = sorted((start, float(end)))
                sign = np.sign(excess(high))
                return _zero_between(lambda mu: sign * excess(mu), low, high)  # noqa: B023
    raise SolverError(f"No chemical potential gives the right count with {smearing.name}.")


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
