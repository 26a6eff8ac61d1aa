"""The amplitudes of earlier geometries, from which those of the next one start."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from kspy.adaptive.support import Amplitudes, Support

_DEPTH = 5


class Track:
    def __init__(self) -> None:
        #: Newest first.
        self._steps: list[Amplitudes] = []

    def add(self, amplitudes: Amplitudes, *, continues: bool) -> None:
        """`continues` says that this geometry is one equal time step after the last."""
        self._steps = [amplitudes, *self._steps][: _DEPTH if continues else 1]

    def predict(self, support: Support, *, extrapolate: bool) -> np.ndarray:
        """The last geometry's Y, or the polynomial through those of the last few.

        With no earlier geometry Y is zero: the functions are those of free atoms.
        """
        steps = self._steps if extrapolate else self._steps[:1]
        amplitudes = np.zeros(support.size)
        for m, step in enumerate(steps, 1):
            amplitudes += (-1) ** (m + 1) * math.comb(len(steps), m) * support.take_up(step)
        return amplitudes

    def save(self) -> dict[str, np.ndarray]:
        return {
            f"{age}.{name}": part
            for age, step in enumerate(self._steps)
            for name, part in step._asdict().items()
        }

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self._steps = []
        while f"{(age := len(self._steps))}.keys" in saved:
            self._steps.append(Amplitudes(saved[f"{age}.keys"], saved[f"{age}.values"]))
