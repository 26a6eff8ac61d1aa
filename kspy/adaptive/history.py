"""The amplitudes of earlier geometries, from which those of the next one start."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from kspy.adaptive.support import Amplitudes, Support
from kspy.parallel.spread import Saved, Spread

_DEPTH = 5


class AmplitudeHistory:
    """The amplitudes Y of the last few geometries, and their extrapolation to the next."""

    def __init__(self) -> None:
        #: The amplitudes of each geometry, newest first.
        self._steps: list[Amplitudes] = []
        #: The keys and values of a checkpoint's steps, until a support says which are this rank's.
        self._loaded: list[tuple[np.ndarray, np.ndarray | Spread]] = []

    def add(self, amplitudes: Amplitudes, *, continues: bool) -> None:
        """Remember a geometry's Y. Unless it `continues` in equal time steps, forget the others."""
        self._steps = [amplitudes, *self._steps][: _DEPTH if continues else 1]

    def predict(self, support: Support, *, extrapolate: bool) -> np.ndarray:
        """The last geometry's Y, or the polynomial through those of the last few.

        With no earlier geometry Y is zero: the functions are those of free atoms.
        """
        while self._loaded:
            self._steps.append(support.my_amplitudes(*self._loaded.pop(0)))
        steps = self._steps if extrapolate else self._steps[:1]
        amplitudes = np.zeros(support.size)
        for m, step in enumerate(steps, 1):
            amplitudes += (-1) ** (m + 1) * math.comb(len(steps), m) * support.take_up(step)
        return amplitudes

    def save(self) -> Saved:
        saved: dict[str, np.ndarray | Spread] = {}
        for age, step in enumerate(self._loaded or map(Amplitudes.of_all_ranks, self._steps)):
            saved[f"{age}.keys"], saved[f"{age}.values"] = step
        return saved

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self._steps, self._loaded = [], []
        while f"{(age := len(self._loaded))}.keys" in saved:
            self._loaded.append((saved[f"{age}.keys"], saved[f"{age}.values"]))
