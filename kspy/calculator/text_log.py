"""The text that a calculator writes to its `txt`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from kspy import __version__
from kspy.errors import InputError
from kspy.input.job import Job
from kspy.output.console import Console
from kspy.output.summary import describe_plan
from kspy.parallel.world import on_root, world
from kspy.scf.records import Plan, Step


class TextLog:
    """One calculation's plan, SCF steps and results, as the command prints them."""

    def __init__(self, console: Console) -> None:
        self._console = console

    def plan(self, job: Job, plan: Plan) -> None:
        self._console.say(f"kspy {__version__}")
        self._console.say(describe_plan(job, plan))

    def scf_step(self, step: Step) -> None:
        self._console.scf_step(step, first=step.iteration == 1)

    def results(self, results: Mapping[str, Any]) -> None:
        force = np.linalg.norm(results["forces"], axis=1).max()
        self._console.say(
            f"\nenergy at no smearing {results['energy']:17.7f} eV"
            f"\nfree energy           {results['free_energy']:17.7f} eV"
            f"\nlargest force         {force:17.7f} eV/Ang"
            f"\nmagnetic moment       {results['magmom']:14.4f}    Bohr magnetons\n"
        )


@contextmanager
def text_log(target: Path | TextIO | str | None) -> Iterator[TextLog]:
    """A log that rank 0 adds to a file or a stream. "-" is standard output, and None is silent."""
    with ExitStack() as stack:
        console = Console(mute=target is None or world().rank > 0)
        console.release_log()

        def add_warnings() -> None:
            for warning in console.warnings:
                console.say(f"warning: {warning}")

        def start() -> None:
            if target != "-":
                stack.enter_context(redirect_stdout(_opened(target, stack)))
                stack.callback(add_warnings)  # the console puts them on standard error only
            stack.enter_context(console.showing())

        on_root(lambda: None if target is None else start())
        yield TextLog(console)


def _opened(target: Any, stack: ExitStack) -> TextIO:
    """The stream of a target that is a path, or is open already."""
    try:
        if isinstance(target, Path):
            return stack.enter_context(target.open("a", encoding="utf-8"))
    except OSError as error:
        raise InputError(f"KSPy: txt: cannot write {target}: {error.strerror}.") from None
    return target
