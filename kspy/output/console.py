"""What the user sees while a job runs."""

from __future__ import annotations

import logging
import os
import statistics
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from rich.progress import Progress

    from kspy.scf.records import Step


def emit(text: str, stream: TextIO) -> None:
    """Print at once. A closed pipe or a full disk ends the printing, but not the job."""
    try:
        print(text, file=stream, flush=True)
    except OSError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


class Console(logging.Handler):
    """Prints progress, and each distinct record of the `kspy` logger once.

    `quiet` leaves only warnings; `mute` leaves nothing. Records are held back until `release_log`,
    so that a job that is refused ends with just the reason. One with `progress` is shown at once.
    """

    def __init__(self, *, quiet: bool = False, mute: bool = False) -> None:
        super().__init__(logging.INFO)
        self.warnings: list[str] = []
        self._quiet, self._mute = quiet or mute, mute
        self._seen: set[str] = set()
        self._held: list[logging.LogRecord] | None = []
        self._bar: Progress | None = None
        self._last_energy = 0.0

    @contextmanager
    def showing(self) -> Iterator[None]:
        logger = logging.getLogger("kspy")
        level = logger.level
        logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
        logger.addHandler(self)
        try:
            yield
        finally:
            logger.removeHandler(self)
            logger.setLevel(level)
            self.end_bar()

    def release_log(self) -> None:
        held, self._held = self._held, None
        for record in held or []:
            self.emit(record)

    def emit(self, record: logging.LogRecord) -> None:
        if progress := getattr(record, "progress", None):
            self._advance(record.getMessage(), *progress)
        elif self._held is not None:
            self._held.append(record)
        elif (text := record.getMessage()) not in self._seen:
            self._seen.add(text)
            if record.levelno < logging.WARNING:
                self.say(text)
            else:
                self.warnings.append(text)
                if not self._mute:
                    emit(f"warning: {text}", sys.stderr)

    def say(self, text: str) -> None:
        if not self._quiet:
            emit(text, sys.stdout)

    def scf_step(self, step: Step, *, first: bool) -> None:
        if first:
            self.say(
                f"\n SCF {'free energy (hartree)':>22} {'change':>10} {'residual':>10} seconds"
            )
        change = "" if first else f"{step.free_energy - self._last_energy:.2e}"
        self._last_energy = step.free_energy
        self.say(
            f"{step.iteration:4d} {step.free_energy:22.10f} {change:>10} "
            f"{step.residual:10.2e} {step.seconds:7.2f}"
        )

    def frame(self, step: int, last: int, line: str, gauge: str, seconds: Sequence[float]) -> None:
        """Report a step that is on the disk. `seconds` is what the latest steps took."""
        left = timedelta(seconds=round(statistics.median(seconds) * max(0, last - step)))
        text = f"step {step:>{len(str(last))}}/{last}  {line}  {gauge}"
        if self._quiet or not sys.stdout.isatty():
            self.say(f"{text}  {left} left")
            return
        self.say(text)
        self._show_bar(f"{gauge}  {left} left", step, last)

    def _advance(self, work: str, done: int, total: int) -> None:
        """Slow work before the job starts: a bar on a terminal, and one line elsewhere."""
        if not done:
            self.say(work)
        if done == total:
            self.end_bar()
        elif not self._quiet and sys.stdout.isatty():
            self._show_bar("", done, total)

    def _show_bar(self, description: str, done: int, total: int) -> None:
        bar = self._bar or self._start_bar()
        bar.update(bar.task_ids[0], completed=done, total=total, description=description)

    def _start_bar(self) -> Progress:
        from rich.console import Console as Terminal
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

        columns = BarColumn(20), MofNCompleteColumn(), TextColumn("{task.description}")
        terminal = Terminal(soft_wrap=True, highlight=False)
        self._bar = Progress(*columns, console=terminal, transient=True, refresh_per_second=1)
        self._bar.add_task("")
        self._bar.start()
        return self._bar

    def end_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
