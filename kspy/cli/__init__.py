"""The `kspy` command. Nothing heavy is imported until the arguments are understood."""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from kspy import __version__
from kspy.parallel.process import tune_process

_STATUSES = """exit status: 0 done and converged, 1 a file could not be written, 2 bad input,
3 not converged, 130 or 143 stopped by a signal"""
_PSEUDO = "write an element's ONCV pseudopotential as UPF, for a plane-wave code"


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="kspy", description="Kohn-Sham DFT with Gaussians and plane waves.", epilog=_STATUSES
    )
    parser.add_argument("--version", action="version", version=f"kspy {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def writes(made: argparse.ArgumentParser, output: str) -> None:
        made.add_argument("-o", "--output", type=Path, metavar="PATH", help=output)
        made.add_argument("--force", action="store_true", help="replace what is there")

    def command(name: str, purpose: str, subject: str, output: str = "") -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        made.add_argument("path", type=Path, metavar=subject)
        if output:
            writes(made, output)
        return made

    run = command("run", "run a job", "INPUT.yaml", "the output folder (default: INPUT.out)")
    check = command("check", "validate an input and print the size of its job", "INPUT.yaml")
    for each in (run, check):
        each.add_argument(
            "--set",
            action="append",
            default=[],
            dest="overrides",
            metavar="KEY=VALUE",
            help="override the input, as in md.steps=200 or mesh=[48,48,48]",
        )
    check.add_argument(
        "--ranks", type=_positive, metavar="P", help="estimate the memory of each of P MPI ranks"
    )
    check.set_defaults(output=None, restart=False)
    run.add_argument(
        "--restart", action="store_true", help="continue the folder's run, if there is one"
    )
    run.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    command(
        "init",
        "write a commented input for a structure file",
        "STRUCTURE",
        "the input to write (default: STRUCTURE.yaml)",
    )
    command("report", "draw a finished or running job as one HTML page", "DIR")
    convert = command(
        "convert",
        "write a trajectory as extended XYZ",
        "DIR|TRAJECTORY.h5",
        "the file to write (default: trajectory.xyz beside the trajectory)",
    )
    convert.add_argument(
        "--every", type=_positive, default=1, metavar="N", help="keep every Nth frame"
    )
    pseudo = commands.add_parser("pseudo", help=_PSEUDO, description=_PSEUDO, allow_abbrev=False)
    pseudo.add_argument("path", metavar="ELEMENT")
    pseudo.add_argument("--xc", default="PBE", help="the functional (default: PBE)")
    pseudo.add_argument("--f-in-core", action="store_true", help="for a lanthanide from Ce to Yb")
    writes(pseudo, "the file to write (default: ELEMENT.upf)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    started = time.perf_counter()
    arguments = _parser().parse_args(argv, argparse.Namespace(started=started, quiet=False))
    tune_process()

    from kspy.cli.failures import guarded

    def act() -> None:
        from kspy.cli.commands import dispatch

        dispatch(arguments)

    return guarded(act, arguments)
