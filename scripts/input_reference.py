"""Write docs/input.md and docs/input.schema.json: python scripts/input_reference.py

The tables come from the settings classes, and the prose from input_reference.md.in.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from string import Template

from kspy.input import limits, units
from kspy.input.settings import SECTIONS, Section, Settings
from kspy.input.template import as_yaml

DOCS = Path(__file__).parents[1] / "docs"


def key_rows(section: type[Section], prefix: str = "") -> Iterator[str]:
    for key, field in section.model_fields.items():
        if not prefix and key in SECTIONS:
            yield from key_rows(SECTIONS[key], f"{key}.")
        else:
            default = "" if field.default is None else f"`{as_yaml(field.default)}`"
            form = field.metadata[0].form
            yield f"| `{prefix}{key}` | {default} | {form} | {field.description} |"


def unit_rows() -> Iterator[str]:
    for kind in (
        units.ENERGY,
        units.LENGTH,
        units.WAVE_NUMBER,
        units.TIME,
        units.FORCE,
        units.PRESSURE,
        units.TEMPERATURE,
        units.MASS,
    ):
        yield f"| {kind.name} | {', '.join(f'`{unit}`' for unit in kind.sizes)} |"


def pages() -> dict[Path, str]:
    prose = Template(Path(__file__).with_suffix(".md.in").read_text(encoding="utf-8"))
    sizes = {
        name: f"{value // 2**20} MiB" if name.endswith("BYTES") else f"{value:,.0f}"
        for name, value in vars(limits).items()
        if name.isupper()
    }
    tables = {"keys": "\n".join(key_rows(Settings)), "units": "\n".join(unit_rows())}
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    schema |= Settings.model_json_schema()
    return {
        DOCS / "input.md": prose.substitute(sizes | tables),
        DOCS / "input.schema.json": json.dumps(schema, indent=2, sort_keys=True) + "\n",
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
