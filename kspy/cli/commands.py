"""What each command does."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from kspy.errors import InputError
from kspy.output.console import Console
from kspy.output.files import TRAJECTORY, replacing
from kspy.parallel.world import on_root, world

if TYPE_CHECKING:
    from kspy.input.job import Job


@contextmanager
def _naming_input(path: Path) -> Iterator[None]:
    """Put the input file's name on InputErrors from the layers that do not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _resumed_job(path: Path, overrides: list[str], folder: Path) -> Job:
    """The input's job, with the defaults and the choices of the folder's run if there is one."""
    from kspy.input.job import load_job
    from kspy.output import identity_keys
    from kspy.output.choices import resumed
    from kspy.output.folder import stored_identity

    with _naming_input(path):
        identity = on_root(lambda: stored_identity(folder))
    if identity is None:
        return load_job(path, overrides)
    return resumed(load_job(path, overrides, identity[identity_keys.DEFAULTS]), identity)


def _run(arguments: Namespace, console: Console) -> None:
    """`kspy run` and `kspy check`."""
    from kspy.input.job import load_job

    path = arguments.path
    name = path.stem if path.suffix.lower() in {".yaml", ".yml"} else path.name
    folder = arguments.output or path.with_name(f"{name}.out")
    if arguments.restart:
        job = _resumed_job(path, arguments.overrides, folder)
    else:
        job = load_job(path, arguments.overrides)

    from kspy.tasks.setup import check_job, run_job

    with _naming_input(path):
        if arguments.command == "check":
            check_job(job, console, arguments.ranks)
            return
        run_job(
            job,
            folder,
            console,
            restart=arguments.restart,
            force=arguments.force,
            started=arguments.started,
        )


def _output_path(arguments: Namespace, source: Path, suffix: str) -> Path:
    """The file that a command should write. Raises InputError if it may not."""
    target = arguments.output or source.with_suffix(suffix)
    if target.is_dir() or not target.parent.is_dir() or target.resolve() == source.resolve():
        raise InputError(f"{target}: cannot be written. Name a new file, in a folder that exists.")
    if target.exists() and not arguments.force:
        raise InputError(f"{target} already exists. Replace it with --force, or use -o.")
    return target


def _init(arguments: Namespace) -> Path:
    from kspy.input.template import starter_input

    target = _output_path(arguments, arguments.path, ".yaml")
    text = starter_input(arguments.path, os.path.relpath(arguments.path, target.parent))
    with replacing(target) as draft:
        draft.write_text(text, encoding="utf-8")
    return target


def _report(arguments: Namespace) -> Path:
    from kspy.output.report import write_report

    return write_report(arguments.path)


def _convert(arguments: Namespace) -> Path:
    from kspy.output.trajectory import Trajectory
    from kspy.output.xyz import write_frames

    source = arguments.path / TRAJECTORY if arguments.path.is_dir() else arguments.path
    with Trajectory(source) as trajectory:
        target = _output_path(arguments, source, ".xyz")
        write_frames(target, map(trajectory.atoms, range(0, len(trajectory), arguments.every)))
    return target


def _pseudo(arguments: Namespace) -> Path:
    from kspy.hamiltonian.functional_names import canonical_name
    from kspy.input.words import ELEMENTS, quoted
    from kspy.oncv.making import F_IN_CORE, ONCV, generated, key_of
    from kspy.oncv.upf import upf_text

    if (symbol := arguments.path.capitalize()) not in ELEMENTS:
        raise InputError(f"{quoted(arguments.path)} is no element; give a symbol such as Si.")
    key = key_of(symbol, F_IN_CORE if arguments.f_in_core else ONCV)
    if arguments.f_in_core and key == symbol:
        raise InputError(f"--f-in-core is for the lanthanides from Ce to Yb, and not for {symbol}.")
    target = _output_path(arguments, Path(symbol), ".upf")
    text = upf_text(generated(key, canonical_name(arguments.xc)))
    with replacing(target) as draft:
        draft.write_text(text, encoding="utf-8")
    return target


def dispatch(arguments: Namespace) -> None:
    """Run the command that the arguments name, on every rank."""
    if world().size > 1:
        import ase.parallel

        # Once mpi4py is loaded, ASE would make its reading and writing collective.
        ase.parallel.world.comm = ase.parallel.DummyMPI()  # type: ignore[union-attr]
    console = Console(quiet=arguments.quiet, mute=world().rank > 0)
    with console.showing():
        if arguments.command in {"run", "check"}:
            from kspy.parallel.compile_ahead import compiling_ahead

            with compiling_ahead():
                _run(arguments, console)
        else:
            writers = {"init": _init, "report": _report, "convert": _convert, "pseudo": _pseudo}
            written = on_root(lambda: writers[arguments.command](arguments))
            console.release_log()
            console.say(f"Wrote {written}")
