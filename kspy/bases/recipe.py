"""The one recipe for SZ, DZ, DZP and TZDP, for any element and pseudopotential.

1. A first DZP is optimised for the atom and the element's crystals.
2. It gives the bond lengths of the crystals, and the densities of the molecules and compounds.
3. The basis is optimised for all the systems, in the potentials of those densities.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
from ase.data import atomic_numbers

from kspy.bases.exponents import exponents_for
from kspy.bases.layout import QUALITIES, shell_counts
from kspy.bases.optimiser import ROUNDS, Optimiser, uncontracted_shells
from kspy.bases.references import Reference, ground_state, reference
from kspy.bases.systems import System, compounds, elemental_systems, first_systems
from kspy.system.species import Pseudopotential, Shell, Species

#: The range of the mesh's cutoff in hartree, and its ratio to DZP's sharpest exponent.
_CUTOFFS, _CUTOFF_PER_EXPONENT = (75.0, 250.0), 18.0
STAGES = 5


class Recipe:
    """Makes one element's bases, which share most of the work."""

    def __init__(
        self,
        symbol: str,
        pseudo: Pseudopotential,
        radius: float,
        partners: Callable[[str], Mapping[str, Species]],
        report: Callable[[int], None] = lambda done: None,
    ) -> None:
        """`partners` gives the `PARTNERS` in a basis by name, or none to do without.

        `report` is told how many of the `STAGES` are done.
        """
        self._report = report
        self._symbol, self._pseudo, self._radius, self._partners = symbol, pseudo, radius, partners
        sharpest = max(pseudo.ion_exponent, *self._exponents("DZP"))
        self._cutoff = float(np.clip(_CUTOFF_PER_EXPONENT * sharpest, *_CUTOFFS))
        self._references: dict[str, list[Reference]] = {}

    def _exponents(self, name: str) -> np.ndarray:
        return exponents_for(
            self._pseudo, QUALITIES[name], atomic_numbers[self._symbol], self._radius
        )

    def _counts(self, name: str) -> dict[int, int]:
        return shell_counts(self._pseudo, QUALITIES[name], atomic_numbers[self._symbol])

    def _species(self, name: str, shells: tuple[Shell, ...]) -> dict[str, Species]:
        own = Species(self._symbol, name, shells, self._pseudo)
        return {**self._partners(name), self._symbol: own}

    def _uncontracted(self, name: str) -> dict[str, Species]:
        shells = uncontracted_shells(self._exponents(name), list(self._counts(name)))
        return self._species(name, shells)

    @cached_property
    def _systems(self) -> list[tuple[System, np.ndarray | None]]:
        """Each system, with its density unless that is the free atoms'."""
        symbol, cutoff, species = self._symbol, self._cutoff, self._uncontracted("DZP")
        references = [reference(system, species, cutoff) for system in first_systems(symbol)]
        first = self._species("DZP", self._optimised("DZP", references, rounds=1))
        solve = partial(ground_state, species=first, cutoff=cutoff)

        def pressure(system: System) -> float:
            return solve(system)[1]

        self._report(1)
        systems = list(elemental_systems(symbol, pressure))
        self._report(2)
        systems += compounds(symbol, pressure) if len(first) > 1 else []
        self._report(3)
        return [(own, None if own.is_like_free_atoms else solve(own)[0]) for own in systems]

    def _optimised(self, name: str, references: list[Reference], rounds: int) -> tuple[Shell, ...]:
        largest = self._counts(_largest_alike(name))
        counts = dict.fromkeys(largest, 0) | self._counts(name)
        optimiser = Optimiser(self._pseudo, self._exponents(name), counts, references)
        for _ in range(rounds):
            optimiser.improve()
        return optimiser.shells()

    def shells(self, name: str) -> tuple[Shell, ...]:
        """The shells of a basis, which minimise the band energy of all the systems."""
        if (largest := _largest_alike(name)) not in self._references:
            species = self._uncontracted(largest)
            self._references[largest] = [
                reference(system, species, self._cutoff, density)
                for system, density in self._systems
            ]
        self._report(4)
        shells = self._optimised(name, self._references[largest], ROUNDS)
        self._report(STAGES)
        return shells


def _largest_alike(name: str) -> str:
    """The largest basis that has the same Gaussians."""
    return "TZDP" if name == "TZDP" else "DZP"
