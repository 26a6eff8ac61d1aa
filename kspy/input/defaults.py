"""Standing in for the defaults of the input's keys, as a restart does with those of its run.

Keys are dotted here, as `--set` writes them: `cutoff`, `md.timestep`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from kspy.input.settings import SECTIONS, Settings
from kspy.input.source import Source

#: These keys say which atoms are meant, or how the input is spelt, and have no default to keep.
_WITHOUT_DEFAULT = {"format_version", "structure", "format", "frame", "atoms", "cell"}


def dotted(keys: Mapping[str, Any]) -> dict[str, Any]:
    """An input as a flat map, in lower case."""
    flat = {}
    for key, value in keys.items():
        if (key := key.lower()) not in SECTIONS:
            flat[key] = value
        elif value:
            flat.update({f"{key}.{name.lower()}": item for name, item in value.items()})
    return flat


def open_keys(source: Source) -> frozenset[str]:
    """The keys that an input leaves to kspy: those that are absent, null or `auto`."""
    source.settings()  # refuses a malformed input
    given = dotted(source.data)
    keys = dotted(Settings().model_dump()).keys() - _WITHOUT_DEFAULT
    return frozenset(k for k in keys if given.get(k) is None or str(given[k]).lower() == "auto")


def fill_in(source: Source, values: Mapping[str, Any]) -> None:
    """Make the input say these values."""
    data: dict[str, Any] = {}
    for key, value in {**dotted(source.data), **values}.items():
        section, _, name = key.rpartition(".")
        (data.setdefault(section, {}) if section else data)[name] = value
    source.data = data
