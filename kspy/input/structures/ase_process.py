"""ASE's readers in a process of their own, with limits on its time and memory.

Some of them loop at the end of a truncated file, and others take the memory for whatever count a
file declares. Neither can be stopped from within the process that runs them.
"""

from __future__ import annotations

import contextlib
import io
import json
import os
import pickle
import re
import resource
import signal
import subprocess
import sys
import warnings
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import ase.io
import numpy as np
import psutil
from ase import Atoms
from ase.io.formats import ioformats

from kspy.input import limits
from kspy.input.structures.reading import Reading, check_count

#: The limit on a reader's wall time, as a multiple of that on its processor time.
_WALL_TIME_FACTOR = 6
#: In Bohr magnetons: what is left of the moments in a run that found no magnetism.
_NO_MOMENT = 0.05
_ADVICE = "Convert it to extended XYZ or CIF."
_CUT_ADVICE = "Check that it is not truncated, or convert it to extended XYZ."
#: What ASE's readers raise when they run out of lines. Other errors come from what they lack.
_OUT_OF_LINES = (IndexError, StopIteration, RuntimeError, EOFError, json.JSONDecodeError)


@dataclass
class Request:
    """A file for ASE to read, as it is sent to the reading process."""

    path: str
    format: str
    #: What ASE is given in place of the file, if it is text.
    text: str | None
    size: int
    reading: Reading
    options: dict[str, Any] = field(default_factory=dict)


class _ReadPastTheEnd(BaseException):
    """Stops a reader at the end of its file. It is no Exception, which the reader might catch."""


class _GuardedText(io.StringIO):
    """A file that stops a reader which keeps asking for lines after the last."""

    name = ""
    _empty_reads = 0

    def readline(self, size: int | None = -1, /) -> str:  # type: ignore[override]
        line = super().readline(-1 if size is None else size)
        self._empty_reads = 0 if line else self._empty_reads + 1
        if self._empty_reads > 1000:
            raise _ReadPastTheEnd
        return line


def _limit_resources(size: int) -> None:
    """Limit this process's time and memory for a file of `size` bytes.

    The system then ends it, even if its parent is gone.
    """
    seconds = limits.READER_SECONDS + size // 2**20
    used = psutil.Process()
    most = {
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_CPU: int(sum(used.cpu_times()[:2])) + 1 + seconds,
        resource.RLIMIT_AS: used.memory_info().vms + limits.READER_BYTES + 32 * size,
    }
    for kind, value in most.items():
        with contextlib.suppress(ValueError, OSError):  # a lower limit holds already
            resource.setrlimit(kind, (value, value))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_WALL_TIME_FACTOR * seconds)


def _frames(request: Request) -> list[Atoms]:
    reader = ioformats[request.format]
    source: Any = request.path
    if request.text is not None and reader.acceptsfd and not reader.isbinary:
        source = _GuardedText(request.text)
        source.name = request.path
    try:
        reader.module  # noqa: B018 (imported before the limits, which are for the file)
        _limit_resources(request.size)
        frames: Any = ase.io.read(
            source, ":", request.format, False, do_not_split_by_at_sign=True, **request.options
        )
    except _ReadPastTheEnd:
        raise ValueError(f"as {request.format}, the file is truncated; copy it again.") from None
    except MemoryError:
        raise ValueError(
            f"as {request.format}, it is over the limit on memory. {_ADVICE}"
        ) from None
    except Exception as error:  # its readers raise every kind
        cause = f"{type(error).__name__}: {str(error)[:100]!r}"
        short = isinstance(error, _OUT_OF_LINES) or re.search("shape|dimension", str(error))
        cut = short or not (request.text or "").endswith(("\n", "}", ">"))
        advice = _CUT_ADVICE if cut else _ADVICE
        raise ValueError(f"ASE cannot read it as {request.format} ({cause}). {advice}") from None
    return list(frames)


def _start_from_final_moments(atoms: Atoms) -> None:
    """Make the moments that a run ended with the starting moments, where it was magnetic."""
    moments = atoms.calc.results.get("magmoms") if atoms.calc else None
    if moments is not None and len(moments) == len(atoms) and np.abs(moments).max() > _NO_MOMENT:
        atoms.set_initial_magnetic_moments(None)  # they may have been vectors
        atoms.set_initial_magnetic_moments(moments)


def _answer(request: Request, channel: BinaryIO) -> None:
    """Send one frame and the reading that chose it, or the error."""
    reading = request.reading
    answer: tuple[Atoms, Reading] | ValueError
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", UserWarning)
        try:
            frames = _frames(request)
            reading.warnings += [f"ASE warns: {str(each.message)[:200]!r}" for each in warned[:3]]
            atoms = frames[reading.select_frame(len(frames))]
            if not isinstance(atoms, Atoms) or not len(atoms):
                raise ValueError(f"as {request.format}, it has no atoms. {_CUT_ADVICE}")
            check_count(len(atoms))
            _start_from_final_moments(atoms)
            atoms.calc = None
            answer = atoms, reading
        except ValueError as error:
            answer = ValueError(str(error))
    pickle.dump(answer, channel)
    channel.flush()


def _in_fork(request: Request) -> bytes:
    """The pickled answer, from a forked process."""
    inlet, outlet = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of threads, whose locks time out
        child = os.fork()
    if child == 0:
        try:
            os.close(inlet)
            _answer(request, os.fdopen(outlet, "wb"))
        finally:
            os._exit(0)
    os.close(outlet)
    try:
        with os.fdopen(inlet, "rb") as channel:
            return channel.read()
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def _in_new_interpreter(request: Request) -> bytes:
    """The pickled answer, from a new Python, since some MPI networks do not survive a fork."""
    path = {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    code = f"from {__name__} import serve; serve()"
    command = [sys.executable, "-P", "-c", code]
    sent = pickle.dumps(request)
    return subprocess.run(command, input=sent, capture_output=True, env=os.environ | path).stdout


def serve() -> None:
    """Answer the request on the standard input. What a reader prints is kept out of the answer."""
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    _answer(pickle.load(sys.stdin.buffer), channel)


def read_with_limits(request: Request) -> Atoms:
    """The wanted frame as ASE reads it. `request.reading` gets the frame's number and the notes."""
    sent = (_in_new_interpreter if "mpi4py.MPI" in sys.modules else _in_fork)(request)
    try:
        answer = pickle.loads(sent)
    except (EOFError, pickle.UnpicklingError):
        raise ValueError(
            f"ASE's reader of {request.format} was stopped at the limit on time or memory. "
            f"{_ADVICE}"
        ) from None
    if isinstance(answer, ValueError):
        raise answer
    atoms: Atoms = answer[0]
    request.reading.frame, request.reading.notes[:] = answer[1].frame, answer[1].notes
    request.reading.warnings[:] = answer[1].warnings
    return atoms
