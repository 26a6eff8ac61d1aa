"""Mulliken's population of each atom: its part of the trace of PS."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kspy.scf.observables import populations
from kspy.scf.records import Electrons


def mulliken_results(electrons: Electrons, charges: Sequence[int]) -> dict[str, list[float]]:
    """Each atom's charge, and its up electrons less its down ones. `charges` are the ions'."""
    by_spin = [populations(density, electrons.overlap) for density in electrons.density_matrices]
    return {
        "mulliken_charges_e": (np.array(charges) - sum(by_spin)).tolist(),
        "mulliken_spins": (by_spin[0] - by_spin[-1]).tolist(),
    }
