"""What the measuring scripts share: running kspy as a user would, and keeping the figures."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--json", type=Path, help="add the figures to this file")


def save(options: argparse.Namespace, name: str, figures: Any) -> None:
    if path := options.json:
        kept = json.loads(path.read_text()) if path.exists() else {"format_version": 1}
        lines = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in (kept | {name: figures}).items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def as_options(overrides: list[str]) -> list[str]:
    return [word for override in overrides for word in ("--set", override)]


def run_kspy(path: Path, overrides: list[str]) -> dict[str, Any]:
    """results.json, with the whole process's time as the total."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "kspy", "run", str(path), "-o", folder, "--quiet"]
        start = time.perf_counter()
        done = subprocess.run(command + as_options(overrides), capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if done.returncode:
            raise SystemExit(done.stderr)
        results = json.loads(Path(folder, "results.json").read_text())
    results["timings"]["total"] = seconds
    return results
