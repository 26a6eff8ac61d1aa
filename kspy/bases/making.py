"""An element's basis SZ, DZ, DZP or TZDP: made once, and then kept beside the compiled kernels."""

from __future__ import annotations

import json
import logging
from dataclasses import astuple, replace
from functools import cache
from hashlib import sha256

from ase.data import atomic_numbers

from kspy.bases.layout import QUALITIES, shared_exponents, shell_counts
from kspy.jit.cache import user_store
from kspy.parallel.world import alone, on_root
from kspy.system.confined import CONFINED_BASES, confined_species, require_radius
from kspy.system.species import Pseudopotential, Shell, Species

log = logging.getLogger(__name__)

#: Part of each basis's checksum. A change to the recipe needs a new number, and runs that began
#: with the old one can then be restarted only if that recipe stays.
_RECIPE = 1


def made_species(symbol: str, name: str, pseudo: Pseudopotential, radius: float) -> Species:
    """An element with an optimised basis, or the confined atom's for plain GTH up to DZP."""
    if name in CONFINED_BASES and not (pseudo.further_local_terms or pseudo.core):
        return confined_species(symbol, name, pseudo, radius)
    require_radius(radius)
    # The checksum is of what the basis is made from, since machines round the result differently.
    numbers = pseudo.checksum or (replace(pseudo, name="", core=None), _core_values(pseudo))
    recipe = _RECIPE, symbol, name, radius, numbers, *(pseudo.electrons * pseudo.reconfigured)
    checksum = sha256(repr(recipe).encode()).hexdigest()
    shells = on_root(lambda: _cached_shells(checksum, symbol, name, pseudo, radius))
    return Species(symbol, name, shells, pseudo, checksum)


def _core_values(pseudo: Pseudopotential) -> list[str]:
    """The core density, rounded so that its checksum is the same on any machine."""
    return [f"{value:.4e}" for value in pseudo.core.values] if pseudo.core else []


@cache
def _cached_shells(
    checksum: str, symbol: str, name: str, pseudo: Pseudopotential, radius: float
) -> tuple[Shell, ...]:
    """The optimised shells from the user's cache, where they are put when first made."""
    file = f"basis-{symbol}-{name}-{checksum[:32]}"
    if content := user_store().read(file):
        return tuple(Shell(l, tuple(a), tuple(c)) for l, a, c in json.loads(content))
    with alone():
        shells = optimised_shells(symbol, name, pseudo, radius)
    user_store().write(file, json.dumps([astuple(shell) for shell in shells]).encode())
    return shells


def optimised_shells(
    symbol: str, name: str, pseudo: Pseudopotential, radius: float
) -> tuple[Shell, ...]:
    """The shells that minimise the band energy of the element's reference systems.

    Each log record has `progress`: the steps that are done, and their number.
    """
    from kspy.bases.optimiser import ROUNDS, Optimiser, uncontracted_shells
    from kspy.bases.references import reference, reference_structures

    structures, references = reference_structures(symbol), []

    def report(done: int) -> None:
        progress = {"progress": (done, len(structures) + ROUNDS)}
        log.info("Making the basis %s for %s, once", name, symbol, extra=progress)

    report(0)
    exponents = shared_exponents(pseudo, QUALITIES[name], radius)
    counts = shell_counts(pseudo, QUALITIES[name], atomic_numbers[symbol])
    uncontracted = Species(symbol, name, uncontracted_shells(exponents, list(counts)), pseudo)
    for structure in structures:
        references.append(reference(uncontracted, structure))
        report(len(references))
    optimiser = Optimiser(pseudo, exponents, counts, references)
    for done in range(ROUNDS):
        optimiser.improve()
        report(len(structures) + done + 1)
    return optimiser.shells()
