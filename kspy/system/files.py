"""Users' files of pseudopotentials and orbitals: each one's format, and which one is meant."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from kspy.errors import InputError
from kspy.system.species import Pseudopotential, Shell
from kspy.system.tabulated.orb import fitted_shells, is_orb_format, read_orb
from kspy.system.tabulated.potential import Unsupported, pseudopotential
from kspy.system.tabulated.psp8 import is_abinit_format, read_psp8
from kspy.system.tabulated.upf import read_upf

#: Of the files that a folder may hold for an element, with the preferred one first.
PSEUDO_SUFFIXES, BASIS_SUFFIXES = (".upf", ".psp8", ".gth"), (".orb", ".basis")


def checksum(path: Path) -> str:
    """The SHA-256 of a file's bytes."""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if path.suffix.lower() in suffixes)
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from None


def file_for(symbol: str, path: Path, suffixes: tuple[str, ...]) -> Path:
    """The path itself, or a folder's file whose name begins with the element's symbol."""
    if not path.is_dir():
        return path
    named = re.compile(rf"{symbol}(?![a-z])", re.IGNORECASE)
    own = [file for file in files_in(path, suffixes) if named.match(file.name)]
    if not own:
        raise InputError(
            f"The folder {path} has no file for the element {symbol}, such as "
            f"{symbol}{suffixes[0]}."
        )
    if len({file.stem for file in own}) > 1:
        names = ", ".join(file.name for file in own[:4])
        raise InputError(
            f"The folder {path} has {len(own)} files for {symbol} ({names}); name the one you want."
        )
    return min(own, key=lambda file: suffixes.index(file.suffix.lower()))


@contextmanager
def _naming_file(path: Path) -> Iterator[None]:
    """Put the file's path before the message of an InputError."""
    try:
        yield
    except InputError as cause:
        raise InputError(f"{path}: {cause}.") from None


def _require_element(found: str, symbol: str) -> None:
    if found != symbol:
        raise InputError(f"it is for the element {found[:20] or 'of no name'}, not for {symbol}")


@lru_cache(maxsize=32)
def tabulated_pseudopotential(text: str, path: Path, symbol: str) -> Pseudopotential | None:
    """The pseudopotential in a UPF or psp8 file; None if the text is in neither format."""
    with _naming_file(path):
        if re.search(r"<paw_(setup|dataset)|^\s*PAW(_[A-Z]+)? ", text[:2000]):
            raise Unsupported.PAW.error()
        if re.search("(?i)<(UPF|PP_[A-Z]+)[ >\n]", text) or path.suffix.lower() == ".upf":
            tables = read_upf(text)
        elif is_abinit_format(text) or path.suffix.lower() == ".psp8":
            tables = read_psp8(text)
        else:
            return None
        _require_element(tables.symbol, symbol)
        return pseudopotential(tables, path.name)


def is_orb_file(text: str, path: Path) -> bool:
    return is_orb_format(text) or path.suffix.lower() == ".orb"


@lru_cache(maxsize=32)
def tabulated_shells(
    text: str, path: Path, symbol: str, pseudo: Pseudopotential
) -> tuple[Shell, ...] | None:
    """Gaussian fits of the orbitals in an orb file; None if the text is not in that format."""
    if not is_orb_file(text, path):
        return None
    with _naming_file(path):
        element, radii, orbitals = read_orb(text)
        _require_element(element, symbol)
        return fitted_shells(radii, orbitals, pseudo)
