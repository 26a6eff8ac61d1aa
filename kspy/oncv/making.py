"""An element's ONCV pseudopotential: made once for each functional, and then kept."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

from kspy.errors import InputError
from kspy.jit.cache import user_store
from kspy.oncv.choices import table
from kspy.parallel.threads import one_blas_thread
from kspy.parallel.world import alone, on_root
from kspy.system.species import Pseudopotential
from kspy.system.stored import pseudo_from_json, pseudo_to_json

if TYPE_CHECKING:
    from kspy.oncv.search import Generated

ONCV, F_IN_CORE = "ONCV", "ONCV-f-in-core"


def oncv_name(name: str) -> str | None:
    """`ONCV` or `F_IN_CORE`, if that is what a name means."""
    return next((own for own in (ONCV, F_IN_CORE) if own.upper() == name.strip().upper()), None)


def key_of(symbol: str, name: str) -> str:
    """An element's row in the table of choices. Only Ce to Yb have one for `F_IN_CORE`."""
    if symbol not in table():
        raise InputError(
            f"kspy makes ONCV pseudopotentials for H to Rn, and not for {symbol}. Give it a UPF "
            "or psp8 file, or a GTH potential, as in "
            f"`pseudo: {{{symbol}: GTH-PBE, default: ONCV}}`."
        )
    return f"{symbol}3+" if name == F_IN_CORE and f"{symbol}3+" in table() else symbol


def oncv_pseudopotential(symbol: str, name: str = ONCV, xc: str = "PBE") -> Pseudopotential:
    """An element's potential for a functional, by its canonical name. Raises InputError."""
    key = key_of(symbol, name)
    return on_root(lambda: _kept(key, xc))


def generated(key: str, xc: str) -> Generated:
    """A new potential with its atom and its errors. Raises InputError if none is sound."""
    from kspy.oncv.search import generate  # SciPy is slow to import

    choices = table()[key]
    try:
        with alone(), one_blas_thread():
            made = generate(choices, xc)
    except ArithmeticError as error:
        raise InputError(
            f"No sound ONCV pseudopotential of {choices.symbol} comes out for {xc}: {error}. Take "
            f"one for PBE instead: `pseudo: GTH-PBE`, or the file that `kspy pseudo "
            f"{choices.symbol}` writes."
        ) from None
    name = ONCV if key == choices.symbol else F_IN_CORE
    checksum = sha256(f"{ONCV} {key} {xc}".encode()).hexdigest()
    return made._replace(pseudo=replace(made.pseudo, name=name, functional=xc, checksum=checksum))


@cache
def _kept(key: str, xc: str) -> Pseudopotential:
    """The potential from the user's cache, under a name that changes with this package's code."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    file = f"oncv-{key}-{sha256(sources + repr((table()[key], xc)).encode()).hexdigest()[:32]}"
    if not (content := user_store().read(file)):
        content = json.dumps(pseudo_to_json(generated(key, xc).pseudo)).encode()
        user_store().write(file, content)
    return pseudo_from_json(json.loads(content))
