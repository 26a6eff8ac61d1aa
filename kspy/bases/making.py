"""An element's basis SZ, DZ, DZP or TZDP: from the shipped table, or made once and then kept."""

from __future__ import annotations

import json
import logging
from dataclasses import replace
from functools import cache
from hashlib import sha256
from pathlib import Path

import numpy as np

from kspy.bases.layout import default_radius, require_radius
from kspy.jit.cache import user_store
from kspy.oncv.making import ONCV, key_of, oncv_name, oncv_pseudopotential
from kspy.parallel.threads import one_blas_thread
from kspy.parallel.world import alone, on_root
from kspy.system.gaussians import normalised_shell, norms
from kspy.system.species import Pseudopotential, Shell, Species
from kspy.system.stored import shells_from_json, shells_to_json

log = logging.getLogger(__name__)

#: The bases of the ONCV potentials, a file for each element; `scripts/make_bases.py` writes them.
SHIPPED = Path(__file__).with_name("shipped")


def made_species(symbol: str, name: str, pseudo: Pseudopotential, radius: float | None) -> Species:
    """An element with an optimised basis, at an orbital radius in bohr or at the default one.

    The basis's checksum is of what was asked for, since machines round the result differently.
    """
    numbers = pseudo.checksum or (replace(pseudo, name="", core=None), _core_values(pseudo))
    checksum = sha256(repr((symbol, name, radius, numbers, pseudo.electrons)).encode()).hexdigest()
    if radius is None and oncv_name(pseudo.name):
        return Species(
            symbol, name, shipped_shells(key_of(symbol, pseudo.name), name), pseudo, checksum
        )
    require_radius(radius := radius or default_radius(pseudo))
    shells = on_root(lambda: _kept_shells(checksum, symbol, name, pseudo, radius))
    return Species(symbol, name, shells, pseudo, checksum)


def shipped_shells(key: str, name: str) -> tuple[Shell, ...]:
    """The shells that were optimised with PBE. A potential's orbitals hardly depend on that."""
    table = json.loads((SHIPPED / f"{key}.json").read_text())[name]
    exponents = np.array(table["exponents"])
    return tuple(
        normalised_shell(l, exponents, row / norms(l, exponents))
        for l, letter in enumerate("spdf")
        for row in np.array(table.get(letter, []))
    )


def _core_values(pseudo: Pseudopotential) -> list[str]:
    """The core density, rounded so that its checksum is the same on any machine."""
    return [f"{value:.4e}" for value in pseudo.core.values] if pseudo.core else []


@cache
def shipped_partners(name: str) -> dict[str, Species]:
    from kspy.bases.systems import PARTNERS

    return {s: made_species(s, name, oncv_pseudopotential(s, ONCV), None) for s in PARTNERS}


@cache
def _kept_shells(
    checksum: str, symbol: str, name: str, pseudo: Pseudopotential, radius: float
) -> tuple[Shell, ...]:
    """The shells from the user's cache, under a name that changes with this package's code."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    file = f"basis-{symbol}-{name}-{sha256(sources + checksum.encode()).hexdigest()[:32]}"
    if not (content := user_store().read(file)):
        from kspy.bases.recipe import STAGES, Recipe  # SciPy is slow to import

        def report(done: int) -> None:
            progress = {"progress": (done, STAGES)}
            log.info("Making the basis %s for %s, once", name, symbol, extra=progress)

        report(0)
        with alone(), one_blas_thread():
            shells = Recipe(symbol, pseudo, radius, shipped_partners, report).shells(name)
        user_store().write(file, content := json.dumps(shells_to_json(shells)).encode())
    return shells_from_json(json.loads(content))
