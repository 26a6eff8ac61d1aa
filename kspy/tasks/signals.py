"""Stopping on SIGTERM and Ctrl-C."""

from __future__ import annotations

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from kspy.parallel.world import world

#: Seconds that a job has to reach the end of an SCF step, where all ranks can stop together.
_GRACE = 2.0


class Stopped(BaseException):
    """A signal ended the job. Like KeyboardInterrupt, it passes `except Exception`."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


class Signals:
    """Notes a signal for `check`. If that is slow to come, stops at once: the files allow it."""

    def __init__(self) -> None:
        self._received = 0

    @contextmanager
    def watching(self) -> Iterator[None]:
        numbers = signal.SIGINT, signal.SIGTERM, signal.SIGALRM
        before = {number: signal.signal(number, self._receive) for number in numbers}
        try:
            yield
        finally:
            if self._received:
                signal.setitimer(signal.ITIMER_REAL, 0)
            for number, handler in before.items():
                signal.signal(number, handler)

    def _receive(self, number: int, _frame: object) -> None:
        if not self._received:
            self._received = number
            signal.setitimer(signal.ITIMER_REAL, _GRACE, _GRACE)  # again, if a callback swallows it
        elif number == signal.SIGALRM:
            raise Stopped(self._received)

    def check(self) -> None:
        """Raise Stopped on every rank if any has had a signal."""
        if number := max(world().allgather(self._received)):
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise Stopped(number)
