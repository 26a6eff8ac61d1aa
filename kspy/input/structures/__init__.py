"""Structure files.

The common formats have strict readers here, because ASE's give wrong atoms without a word for some
ordinary files: labels such as CA, lengths in bohr, a file that stops early. The rest go through ASE
(`ase_formats.py`). A reader is imported when it is needed, since some take half a second.
"""

from __future__ import annotations

from importlib import import_module
from pathlib import Path

from ase import Atoms

from kspy.errors import InputError
from kspy.input.structures.charge_and_spin import settle_charge_and_spin
from kspy.input.structures.files import contents, plain_text
from kspy.input.structures.formats import OWN_READERS, detect_format, format_by_name
from kspy.input.structures.reading import Reading

__all__ = ["format_by_name", "read_structure"]


def read_structure(path: Path, reading: Reading) -> Atoms:
    """The atoms of a structure file. Raises ValueError, whose message leaves out the path."""
    atoms = _read(path, reading)
    settle_charge_and_spin(atoms, reading)
    return atoms


def _read(path: Path, reading: Reading) -> Atoms:
    data = contents(path)
    reading.path, reading.folder = path, path.parent
    try:
        text: str | None = plain_text(data)
    except InputError:
        text = None
    name = reading.format or detect_format(path, text)
    if module := OWN_READERS.get(name):
        reader = getattr(import_module(f"{__name__}.{module}"), f"read_{module}")
        atoms: Atoms = reader(plain_text(data) if text is None else text, reading)
        return atoms
    from kspy.input.structures.ase_formats import read_with_ase

    return read_with_ase(path, name, text, len(data), reading)
