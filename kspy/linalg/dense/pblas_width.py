"""The width of the panels in which PBLAS multiplies.

PBLAS asks its function `pilaenv`, which says 32 and which each site is meant to replace. Panels
so narrow leave a large product waiting for memory, so one that reads a variable is compiled and
loaded first.
"""

import ctypes
import logging
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from kspy.parallel.world import world

log = logging.getLogger(__name__)

_SOURCE = "int kspy_panel = 32; int pilaenv_(void) { return kspy_panel; }"


#: This process's variable, or None if it cannot have one; empty until that is known.
_variable: list[ctypes.c_int | None] = []


class PblasWidth:
    """Sets the width of PBLAS's panels, on all ranks that work together or on none.

    Make one before ScaLAPACK is loaded.
    """

    def __init__(self) -> None:
        if not all(world().allgather(bool(_variable))):
            code = world().broadcast(_compiled() if world().rank == 0 else None)
            if not _variable:
                _variable.append(_loaded(code) if code else None)
        self._wide = all(world().allgather(_variable[0] is not None))
        if not self._wide and world().rank == 0:
            log.info("ScaLAPACK keeps its narrow, slower panels: widening them needs a C compiler.")

    def suit(self, routine: str, size: int) -> None:
        """Set the width for a routine on a problem of some order.

        Routines for triangles treat a panel's square as full, so small problems need it narrow.
        """
        if (width := _variable[0]) is not None:
            best = 256 if routine == "gemm" else 32 * min(max(size // 700, 1), 8)
            width.value = best if self._wide else 32


def _compiled() -> bytes | None:
    """The shared library that replaces `pilaenv`; None if no C compiler works."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "pilaenv.so")
            command = [*shlex.split(os.environ.get("CC") or "cc"), "-shared", "-fPIC", "-xc", "-"]
            subprocess.run(
                [*command, "-o", path],
                input=_SOURCE.encode(),
                capture_output=True,
                check=True,
                timeout=60,
            )
            return path.read_bytes()
    except (OSError, ValueError, subprocess.SubprocessError):
        return None


def _loaded(code: bytes) -> ctypes.c_int | None:
    """Load that library, and return its variable for the width; None if it cannot be loaded."""
    try:
        with tempfile.NamedTemporaryFile(suffix=".so") as file:
            file.write(code)
            file.flush()
            return ctypes.c_int.in_dll(ctypes.CDLL(file.name, ctypes.RTLD_GLOBAL), "kspy_panel")
    except OSError:
        return None
