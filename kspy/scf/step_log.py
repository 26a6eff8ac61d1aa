"""The SCF steps of one geometry, counted and timed."""

from __future__ import annotations

import time
from collections.abc import Callable

from kspy.scf.loop import Iterate
from kspy.scf.records import Step


class StepLog:
    """Records each step, and hands it to `on_step`."""

    def __init__(self, on_step: Callable[[Step], None] | None) -> None:
        self.all: list[Step] = []
        #: The steps since the spin or the k-points last changed.
        self.current: list[Step] = []
        self._on_step, self._clock = on_step, time.perf_counter()

    def add(self, last: Iterate) -> None:
        before, self._clock = self._clock, time.perf_counter()
        step = Step(len(self.all) + 1, last.free_energy, last.residual, self._clock - before)
        self.all.append(step)
        self.current.append(step)
        if self._on_step:
            self._on_step(step)

    def start_anew(self) -> None:
        self.current = []
