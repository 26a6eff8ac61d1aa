"""`normal` precision keeps its promise where it is hardest: small cells of transition metals.

There P does not decay between an atom and its images, and d and f functions carry weight.
"""

import numpy as np
import pytest
from ase.build import bulk
from ase.data import chemical_symbols
from ground_states import ground_state

METALS = [chemical_symbols[z] for z in (*range(21, 31), *range(39, 49), *range(72, 81))]
QUICK = [("Zn", "DZVP", 4), ("Pd", "DZVP", 4), ("Ru", "SZV", 4), ("Ni", "DZVP", 2)]
CASES = [
    pytest.param(*case, marks=[pytest.mark.slow] * (case not in QUICK))
    for metal in METALS
    for case in ((metal, "DZVP", 4), (metal, "SZV", 4), (metal, "DZVP", 2))
]


def rattled_fcc(metal, atoms):
    """At the volume of the element's own crystal."""
    complex_cells = {"Mn": 12.2, "Hg": 23.4}
    if metal not in complex_cells:
        own = bulk(metal)
    volume = complex_cells.get(metal) or own.get_volume() / len(own)
    crystal = bulk(metal, "fcc", a=(4 * volume) ** (1 / 3), cubic=atoms == 4)
    crystal *= (atoms // len(crystal), 1, 1)
    crystal.rattle(0.04, seed=1)
    return crystal


@pytest.mark.parametrize(("metal", "basis", "atoms"), CASES)
def test_normal_is_within_its_promise_of_tight(metal, basis, atoms):
    crystal = rattled_fcc(metal, atoms)
    keys = {"basis": f"{basis}-MOLOPT-SR-GTH", "cutoff": 250, "electronic_temperature": 3000}
    normal, tight = (ground_state(crystal, precision=p, **keys) for p in ("normal", "tight"))
    errors = [
        abs(normal.free_energy - tight.free_energy) / atoms,
        np.abs(normal.forces - tight.forces).max(),
        np.abs(normal.stress - tight.stress).max(),
    ]
    assert np.all(np.less(errors, [1e-6, 2e-5, 1e-6]))


@pytest.mark.parametrize("skew", [0.0, 0.5, 1.6])
def test_single_precision_on_the_mesh_changes_nothing_that_matters(skew, monkeypatch):
    crystal = bulk("SiC", "zincblende", a=4.36, cubic=True)
    crystal.rattle(0.05, seed=1)
    crystal.set_cell([[1, 0, 0], [skew, 1, 0], [0, skew / 2, 1]] @ crystal.cell[:])
    mixed = ground_state(crystal, cutoff=80, electronic_temperature=5000)
    for module in "subgrids", "multigrid":
        for depth in "SINGLE_DEPTH", "SCF_SINGLE_DEPTH":
            monkeypatch.setattr(f"kspy.grid.{module}.{depth}", 0.0)
    double = ground_state(crystal, cutoff=80, electronic_temperature=5000)
    assert 0 < abs(mixed.free_energy - double.free_energy) / len(crystal) < 1e-7
    assert np.abs(mixed.forces - double.forces).max() < 3e-6
