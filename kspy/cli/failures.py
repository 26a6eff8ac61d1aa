"""From whatever ends a command to one message and an exit status."""

from __future__ import annotations

import signal
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Callable

from kspy.errors import ConvergenceError, InputError
from kspy.output.console import emit
from kspy.parallel.launch import launched
from kspy.parallel.world import world
from kspy.tasks.rank_failures import fail_together
from kspy.tasks.signals import Stopped


def _explain(error: BaseException, arguments: Namespace) -> tuple[int, str]:
    """The exit status for an error, and the message for the user."""
    resume = " Continue with --restart." if arguments.command == "run" else ""
    if isinstance(error, KeyboardInterrupt):
        error = Stopped(signal.SIGINT)
    if isinstance(error, Stopped):
        return 128 + error.number, f"{error}.{resume}"
    if isinstance(error, InputError):
        return 2, f"error: {error}"
    if isinstance(error, MemoryError):
        return 2, (
            f"error: {arguments.path}: out of memory ({str(error) or 'no size given'}). "
            "Lower the cutoff, use a smaller basis or a sparse solver, or use more machines."
        )
    if isinstance(error, OSError) and error.filename:
        return 1, f"error: {error.filename}: {error.strerror}. Check space and permissions.{resume}"

    from kspy.solvers.base import SolverError  # slow to import, and bad input must fail quickly

    if isinstance(error, ConvergenceError | SolverError):
        return 3, f"error: {arguments.path}: {error}"
    trace = "".join(traceback.format_exception(error))
    return 1, f"this is a bug; please report it with the input.\n{trace.rstrip()}"


def guarded(action: Callable[[], None], arguments: Namespace) -> int:
    """Run the action and return its exit status. However many ranks fail, one reports."""
    try:
        world()
    except InputError as error:  # several processes, and no MPI to join them
        if launched()[0] > 0:
            time.sleep(3)  # the launcher ends all when one exits, and rank 0 must speak first
        else:
            emit(f"kspy: error: {error}", sys.stderr)
        return 2
    try:
        action()
    except (Exception, Stopped, KeyboardInterrupt) as error:
        status, message = _explain(error, arguments)
        return fail_together(status, lambda: emit(f"kspy: {message}", sys.stderr))
    return 0
