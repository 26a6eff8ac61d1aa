"""Neighbour lists, against ASE's."""

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st

from kspy.system.neighbours import pairs_around
from kspy.system.structure import Structure


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 999),
    periodic=st.booleans(),
    cutoff=st.floats(1, 9),
    count=st.integers(0, 6),
)
def test_the_pairs_around_some_atoms_are_all_of_theirs(seed, periodic, cutoff, count):
    rng = np.random.default_rng(seed)
    cell = np.diag([30.0, 12, 7]) + rng.normal(size=(3, 3))
    atoms = Atoms("H60", scaled_positions=rng.uniform(-1, 2, (60, 3)), cell=cell, pbc=periodic)
    structure = Structure(tuple(atoms.symbols), atoms.positions, cell if periodic else None)
    chosen = np.sort(rng.permutation(60)[:count])
    found = pairs_around(structure, chosen, cutoff)
    first, second, distances = neighbor_list("ijd", atoms, cutoff, self_interaction=True)
    expected = (1e3 * first + 10 * second + distances)[np.isin(first, chosen)]
    keys = 1e3 * found.first + 10 * found.second + found.distances
    np.testing.assert_allclose(np.sort(keys), np.sort(expected), rtol=0, atol=1e-8)
