"""List the kernels that a machine's first job compiles ahead: those of the README's example.

python scripts/common_kernels.py [--check]
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

from kspy.cli import main as kspy

EXAMPLE = Path(__file__).parents[1] / "inputs/silicon.yaml"


def listing() -> str:
    from kspy.jit.cache import KernelCache
    from kspy.parallel.compile_ahead import described, full_name

    lines: list[str] = []
    start, load = KernelCache.__init__, KernelCache.load_overload

    def named(cache: Any, function: Any, digest: str) -> None:
        start(cache, function, digest)
        cache.full_name = full_name(function)

    def recorded(cache: Any, signature: Any, context: Any) -> Any:
        if "<locals>" not in cache.full_name:  # the variants depend on the basis and the cell
            lines.append(json.dumps([cache.full_name, [described(kind) for kind in signature]]))
        return load(cache, signature, context)

    with (
        mock.patch.multiple(KernelCache, __init__=named, load_overload=recorded),
        mock.patch.dict("os.environ", OMP_NUM_THREADS="1"),  # which fixes the order
        tempfile.TemporaryDirectory() as folder,
    ):
        if kspy(["run", str(EXAMPLE), "-o", folder, "--quiet"]):
            raise SystemExit("the example failed")
    return "[\n" + ",\n".join(lines) + "\n]\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the list is out of date")
    check, text = parser.parse_args().check, listing()
    from kspy.parallel.compile_ahead import LIST

    if not check:
        LIST.write_text(text)
    elif set(LIST.read_text().splitlines()) != set(text.splitlines()):
        raise SystemExit("The list is out of date: run python scripts/common_kernels.py")


if __name__ == "__main__":
    main()
