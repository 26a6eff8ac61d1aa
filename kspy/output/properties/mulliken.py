"""Mulliken's share of the electrons for each atom: its part of the trace of PS."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kspy.scf.observables import populations
from kspy.scf.records import Electrons


def mulliken_results(electrons: Electrons, charges: Sequence[int]) -> dict[str, list[float]]:
    """`charges` are the ions'. A spin is the number of up electrons less that of down ones."""
    shares = [populations(density, electrons.overlap) for density in electrons.density_matrices]
    return {
        "mulliken_charges_e": (np.array(charges) - sum(shares)).tolist(),
        "mulliken_spins": (shares[0] - shares[-1]).tolist(),
    }
