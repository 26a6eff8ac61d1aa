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


def best_width(routine: str, size: int) -> int:
    """Routines for triangles treat a panel's square as full, so a small matrix needs it narrow."""
    return 256 if routine == "gemm" else 32 * min(max(size // 700, 1), 8)


def take_control() -> ctypes.c_int:
    """The variable, which acts on all ranks or on none. Call this before ScaLAPACK is loaded."""
    code = world().broadcast(_compiled() if world().rank == 0 else None)
    library = _loaded(code) if code else None
    if all(world().allgather(library is not None)) and library:
        shared = ctypes.CDLL(library._name, ctypes.RTLD_GLOBAL | os.RTLD_NOLOAD)
        return ctypes.c_int.in_dll(shared, "kspy_panel")
    if world().rank == 0:
        log.info("ScaLAPACK keeps its narrow, slower panels: widening them needs a C compiler.")
    return ctypes.c_int()


def _compiled() -> bytes | None:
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


def _loaded(code: bytes) -> ctypes.CDLL | None:
    """The library, with its function still hidden from other libraries."""
    try:
        with tempfile.NamedTemporaryFile(suffix=".so") as file:
            file.write(code)
            file.flush()
            return ctypes.CDLL(file.name, ctypes.RTLD_LOCAL)
    except OSError:
        return None
