"""A digest of all the source that a module's kernels can depend on."""

from __future__ import annotations

import hashlib
import re
import time
from functools import cache
from pathlib import Path

#: The folder that holds the package.
_ROOT = Path(__file__).absolute().parents[2]
_STARTED = time.time()
# Parsing the modules would slow every start. kspy has no relative imports.
_IMPORT = re.compile(
    r"^[ \t]*(?:from (kspy[\w.]*) import (\([^)]*\)|.*)|import (kspy[\w.]*))", re.MULTILINE
)


@cache
def source_digest(module: str) -> str | None:
    """The digest of a module and of the kspy modules that it imports, directly or not.

    None if the files may not hold the code that is running: the module is not kspy's, has no
    source, or was edited or upgraded under this process.
    """
    if module.partition(".")[0] != "kspy" or _file(module) is None:
        return None
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in digests and (path := _file(name)):
            if (source := _read(path)) is None:
                return None
            digests[name], imported = source
            waiting += imported
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()


@cache
def _file(name: str) -> Path | None:
    stem = _ROOT.joinpath(*name.split("."))
    return next((p for p in (stem / "__init__.py", stem.with_suffix(".py")) if p.is_file()), None)


@cache
def _read(path: Path) -> tuple[str, list[str]] | None:
    """A file's digest, and every name that it imports from kspy, since any may be a module."""
    try:
        content = path.read_bytes()
        if _STARTED < path.stat().st_mtime <= time.time():
            return None
    except OSError:
        return None
    imported = []
    for package, members, plain in _IMPORT.findall(content.decode()):
        imported += [package or plain, *(f"{package}.{m}" for m in re.findall(r"\w+", members))]
    return hashlib.sha256(content).hexdigest(), imported
