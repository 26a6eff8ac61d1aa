"""Which elements get atomic grids, the force error to expect, and the cutoff that keeps it small.

Forces are in hartree/bohr and cutoffs in hartree.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import chain

from ase.units import Bohr

from kspy.augmentation.crowding import RANGE, Crowding, crowding
from kspy.augmentation.splitting import Splitting
from kspy.scf.egg_box import egg_box_forces
from kspy.scf.model import Model
from kspy.system.neighbours import Pairs, find_pairs
from kspy.system.species import Species
from kspy.system.structure import Structure

#: The force error above which the user is warned: on a plain mesh, and with atomic grids.
_ALLOWED = {False: 1e-3, True: 3e-4}
#: The default cutoff keeps the error this factor lower, since bonded atoms differ from free ones.
_MARGIN = 2.0
_LOWEST, _LOWEST_WITH_SPHERES, _HIGHEST_WITH_SPHERES, _STEP = 75.0, 100.0, 175.0, 12.5
_HIGHEST = 10_000.0
#: An element whose egg-box force is below this, and whose Gaussians fit the mesh, needs no grid.
_HARMLESS = 6e-5
#: By default a primitive up to this exponent stays soft: its sphere would reach the neighbours.
_WIDE = 3.7
#: The force error that screening, or the atomic grids' quadrature and fits, leave at any cutoff.
_LEAST_ERROR = {False: 2e-5, True: 5e-5}


def needs_sphere(species: Species, xc: str, cutoff: float) -> bool:
    """Whether the mesh alone is too coarse for a species, which then gets an atomic grid."""
    splitting = Splitting(cutoff)
    return (
        bool(splitting.hard_exponents(species))
        or species.pseudo.ion_exponent > splitting.sharpest_ion
        or any(force > _HARMLESS for force in egg_box_forces(species, xc, cutoff, None))
    )


def _splits_well(species: Species, splitting: Splitting) -> bool:
    """Whether the mesh holds the soft primitives, and the hard ones end before the neighbours."""
    held = splitting.sharpest_soft(species) <= splitting.sharpest_held(species)
    return held and min(splitting.hard_exponents(species), default=math.inf) >= _WIDE


class ForceError:
    """The expected error of one structure's forces, as a function of the cutoff."""

    def __init__(self, model: Model, structure: Structure) -> None:
        self._model, self._structure, self._symbols = model, structure, structure.symbols
        self._species = {symbol: model.species[symbol] for symbol in sorted(set(structure.symbols))}
        self._allowed = _ALLOWED[model.atomic_grids]

    @cached_property
    def _pairs(self) -> Pairs:
        """The pairs of atoms that may crowd each other. Only atomic grids need them."""
        return find_pairs(self._structure, RANGE)[len(self._structure) :]

    def spheres(self, cutoff: float) -> tuple[str, ...]:
        """The elements that have atomic grids."""
        wanted = self._species.items() if self._model.atomic_grids else ()
        return tuple(symbol for symbol, own in wanted if needs_sphere(own, self._model.xc, cutoff))

    def crowding(self, cutoff: float) -> Crowding:
        """The pair of atoms that is most crowded for its atomic grids at this cutoff."""
        if not self._model.atomic_grids:
            return Crowding()
        return crowding(self._symbols, self._pairs, self._species, Splitting(cutoff))

    def _egg_box(self, cutoff: float, held: float) -> Iterator[float]:
        spheres = self.spheres(cutoff)
        for symbol, own in self._species.items():
            splitting = Splitting(cutoff) if symbol in spheres else None
            yield from egg_box_forces(own, self._model.xc, held, splitting)

    def at(self, cutoff: float, held: float) -> float:
        """The force error at the cutoff that was asked for, on a mesh whose own is `held`."""
        least = _LEAST_ERROR[bool(self.spheres(cutoff))]
        egg_box = max(self._egg_box(cutoff, held))
        return math.hypot(least, egg_box, self.crowding(cutoff).force_error)

    def _suffices(self, cutoff: float) -> bool:
        if self._model.atomic_grids:
            if not all(_splits_well(own, Splitting(cutoff)) for own in self._species.values()):
                return False
            if cutoff < _LOWEST_WITH_SPHERES and self.spheres(cutoff):
                return False
        errors = chain([self.crowding(cutoff).force_error], self._egg_box(cutoff, cutoff))
        return all(_MARGIN * error <= self._allowed for error in errors)

    def _lowest_that_suffices(self, highest: float, above: float = 0.0) -> float:
        return next((c for c in _ladder(highest) if c > above and self._suffices(c)), highest)

    def default_cutoff(self) -> float:
        """The lowest round cutoff whose error is within the margin, or else the highest tried."""
        grids = self._model.atomic_grids
        return self._lowest_that_suffices(_HIGHEST_WITH_SPHERES if grids else _HIGHEST)

    def warning(self, cutoff: float, held: float) -> str | None:
        """What to tell the user, if the error is above what these settings promise."""
        if (error := self.at(cutoff, held)) <= self._allowed:
            return None
        remedy = f"Set `cutoff: {2 * self._lowest_that_suffices(_HIGHEST, above=cutoff):.0f} Ry`"
        remedy += (
            " to keep that under 3e-4."
            if self._model.atomic_grids
            else " to keep that under 1e-3, or leave out `atomic_grids: false`."
        )
        cause = f"The cutoff is low for this basis: the mesh holds {2 * held:.0f} Ry"
        if 2 * (worst := self.crowding(cutoff)).force_error > error:
            a, b = (f"{i + 1} ({self._symbols[i]})" for i in worst.atoms)
            cause = (
                f"Atoms {a} and {b} are {worst.distance * Bohr:.2f} Angstrom apart, too close for "
                f"their atomic grids at {2 * cutoff:.0f} Ry"
            )
        return f"{cause}, and forces may be off by {error:.1e} hartree/bohr. {remedy}"


def _ladder(highest: float) -> Iterator[float]:
    """Round cutoffs, in steps of 25 Ry and later of about a tenth."""
    cutoff = _LOWEST
    while cutoff < highest:
        yield cutoff
        cutoff += _STEP if cutoff < 200 else 25 * math.ceil(cutoff / 250)
