"""Settings of the whole process, which only the command may make: it is not a guest."""

import atexit
import ctypes
import gc
import os
from contextlib import suppress

from kspy.parallel.launch import launched

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
#: A larger array than this, in bytes, gets fresh pages of its own. It falls with a rank's share of
#: the arrays, or the idle pages of each rank's heap would be as many as one process alone has.
LARGEST_IN_HEAP = max((1 << 27) // max(launched()[1], 2), 1 << 22)


def tune_process() -> None:
    """Call this before NumPy is imported."""
    # Idle OpenBLAS threads sleep after 2^n cycles, and leave the cores to the grid kernels.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    # The libraries make many objects that never die. Searching them for cycles, while
    # they load and again at the exit, would take a quarter of a small job's time.
    gc.set_threshold(30_000)
    atexit.register(gc.freeze)
    # Each SCF step frees and takes the same large arrays. Kept in one heap, their pages need not
    # be faulted in and zeroed again.
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, LARGEST_IN_HEAP)
        mallopt(_M_TRIM_THRESHOLD, 8 * LARGEST_IN_HEAP)
        mallopt(_M_ARENA_MAX, 1)


def release_heap() -> None:
    """Hand the heap's idle pages back to the system. Anyone may call this."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
