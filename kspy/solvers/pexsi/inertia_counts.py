"""What inertia counts tell about a spectrum: its ends, its gap, and a bracket for mu."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from kspy.solvers.base import SolverError

Interval = tuple[float, float]


class InertiaCounts:
    """The number of eigenvalues below an energy, known at more and more energies."""

    def __init__(
        self, count_below: Callable[[Sequence[float]], np.ndarray], dimension: int, batch: int
    ) -> None:
        """`batch` is the number of counts that the ranks and threads can make at once."""
        self._count_below, self._dimension, self._batch = count_below, dimension, batch
        self.energies, self.counts = np.empty((2, 0))

    def measure(self, energies: Iterable[float]) -> None:
        """Count the eigenvalues below these energies too."""
        new, counts = self._count_below(list(energies)).T
        self.energies, first = np.unique(np.append(self.energies, new), return_index=True)
        self.counts = np.maximum.accumulate(np.append(self.counts, counts)[first])

    def enclose(self, guess: Interval, inside: Iterable[float]) -> Interval:
        """Widen a guess until it is proved to hold the whole spectrum; count at `inside` too."""
        self.measure([*guess, *inside])
        step = 0.3 * (guess[1] - guess[0])
        for _ in range(80):
            below = [self.energies[0] - step] if self.counts[0] > 0 else []
            above = [self.energies[-1] + step] if self.counts[-1] < self._dimension else []
            if not below + above:
                return self.level(1)[0], self.level(self._dimension)[1]
            self.measure(below + above)
            step *= 1.6
        raise SolverError("The spectrum has no bound: the overlap matrix is singular.")

    def level(self, number: int) -> Interval:
        """The interval that holds this eigenvalue, counted from one."""
        after = int(np.searchsorted(self.counts, number))
        return float(self.energies[after - 1]), float(self.energies[after])

    def gap(self, states: float) -> Interval | None:
        """An interval that is proved empty and has exactly `states` eigenvalues below it."""
        flat = self.energies[self.counts == states]
        return (float(flat[0]), float(flat[-1])) if len(flat) > 1 else None

    def find_edges(self, states: float, resolution: float, around: Interval) -> None:
        """Narrow down the levels on either side of mu, to `resolution` or to their distance."""
        for _ in range(200):
            low, high = self.gap(states) or (0, 0)
            edges = {self.level(int(np.ceil(states))), self.level(int(states) + 1)}
            wide = [edge for edge in edges if edge[1] - edge[0] > max(resolution, (high - low) / 2)]
            if not wide or not self._divide(sorted(wide), around):
                return

    def chemical_potential(self, states: float, kT: float) -> float:
        """Count until mu is known to about kT / 4, or a few poles' worth of time is spent.

        Putting all levels at the lower or the upper ends of their intervals brackets mu.
        """
        for _ in range(30 // self._batch + 1):
            lower, upper, levels = self.energies[:-1], self.energies[1:], np.diff(self.counts)
            low, mu, high = (
                _fill(energies, levels, states, kT)
                for energies in (lower, (lower + upper) / 2, upper)
            )
            doubt = levels * (expit((mu - lower) / kT) - expit((mu - upper) / kT))
            if high - low < kT / 2 or not doubt.any():
                break
            worst = np.argsort(-doubt)[: min(self._batch, np.count_nonzero(doubt))]
            self._divide([(lower[k], upper[k]) for k in worst], (mu - 2 * kT, mu + 2 * kT))
        return mu

    def _divide(self, intervals: list[Interval], around: Interval) -> bool:
        """Count inside each interval, more densely towards `around`. False if nothing is new."""
        centre, scale = sum(around) / 2, (around[1] - around[0]) / 2
        parts = max(1, self._batch // len(intervals)) + 1
        low, high = np.arcsinh((np.array(intervals) - centre) / scale).T
        known = len(self.energies)
        self.measure(centre + scale * np.sinh(np.linspace(low, high, parts + 1)[1:-1].ravel()))
        return len(self.energies) > known


def _fill(energies: np.ndarray, levels: np.ndarray, states: float, kT: float) -> float:
    """The mu that fills `states` at kT, with `levels[k]` levels at `energies[k]`."""

    def excess(mu: float) -> float:
        return float(levels @ expit((mu - energies) / kT) - states)

    return brentq(excess, energies[0] - 50 * kT, energies[-1] + 50 * kT, xtol=1e-3 * kT)
