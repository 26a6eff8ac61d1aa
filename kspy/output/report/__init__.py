"""One self-contained HTML page that shows a finished or running job."""

from __future__ import annotations

import json
import logging
from pathlib import Path
from typing import Any

from kspy.errors import InputError
from kspy.output import results as results_format
from kspy.output.files import RESULTS, TRAJECTORY, replacing
from kspy.output.properties.bands import BANDS
from kspy.output.properties.dos import PROJECTED
from kspy.output.report import charts, spectra
from kspy.output.report.distribution import radial_distribution
from kspy.output.report.page import render
from kspy.output.trajectory import Trajectory

log = logging.getLogger(__name__)


def write_report(folder: Path) -> Path:
    """Write report.html in a job's output folder, and return its path."""
    if folder.name == RESULTS and folder.is_file():
        folder = folder.parent
    try:
        results = _read_results(folder / RESULTS)
        notes: list[str] = []
        pictures = charts.from_results(results)
        pictures += filter(None, [spectra.states(results)])
        for name, draw in (PROJECTED, spectra.projected_states), (BANDS, spectra.bands):
            if name in (results.get("property_files") or ()):
                try:
                    pictures.append(draw(results, folder / name))
                except (OSError, ValueError, LookupError, AttributeError, TypeError) as error:
                    notes.append(f"{name} cannot be read, and is left out: {error}")
                    log.warning("%s", notes[-1])
        if results.get("md"):
            try:
                with Trajectory(folder / TRAJECTORY) as trajectory:
                    pictures.append(charts.distribution(radial_distribution(trajectory)))
            except InputError as error:
                notes.append(f"The radial distribution is left out: {error}")
                log.warning("%s", notes[-1])
        page = render(folder.resolve().name, results, pictures, notes)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RecursionError) as error:
        raise InputError(
            f"{folder / RESULTS}: not as kspy wrote it ({type(error).__name__}: {error}). "
            "Restore it, or write it anew with `kspy run --restart`."
        ) from error
    path = folder / "report.html"
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    return path


def _read_results(path: Path) -> dict[str, Any]:
    try:
        results = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise InputError(
            f"{path.parent}: has no {RESULTS}. Give the output folder of a run, such as water.out."
        ) from None
    if results["format_version"] > results_format.VERSION:
        raise InputError(
            f"{path}: has the format version {results['format_version']}. Upgrade kspy to read it."
        )
    return results
