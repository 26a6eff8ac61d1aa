"""pexsi along a periodic wire, where it leaves out the decayed fill. Answers come from SciPy."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lattice_models import distance, exact, lattice

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.ldl import Factor
from kspy.linalg.ordering import plan_elimination
from kspy.linalg.supernodes import Supernodes
from kspy.solvers.pexsi import Pexsi
from kspy.solvers.pexsi.pencil import SparsePencil

WIRE = lattice((80, 3, 3), disorder=0.02, reach=1.5, overlap=0.13)
STATES, KT = 301.5, 0.002


@settings(max_examples=200, derandomize=True, deadline=None)
@given(atoms=st.integers(3, 40), cuts=st.sets(st.integers(0, 39)), seed=st.integers(0, 99))
def test_a_ring_in_any_number_of_pieces_has_each_atom_once_in_its_order(atoms, cuts, seed):
    names, bonds = (
        np.random.default_rng(seed).permutation(atoms),
        np.setdiff1d(range(atoms), [*cuts]),
    )
    ends = np.sort([names[bonds], names[(bonds + 1) % atoms]], axis=0)
    plan = plan_elimination(BlockPattern(np.full(atoms, 40), *ends))
    assert sorted(plan.order) == list(range(atoms))


@pytest.mark.parametrize(("height", "decays"), [(1e-3, False), (0.5, True)])
def test_fill_is_left_out_only_where_it_has_decayed(height, decays):
    (hamiltonian, overlap), z, negligible = WIRE, -0.05 + 1j * height, 1e-7
    nodes = Supernodes(overlap.pattern)
    factor, where = Factor(nodes, complex), nodes.locate(overlap.pattern)
    factor.factorise(where, hamiltonian.data, overlap.data, -z, negligible)
    factor.invert()
    inverse = np.linalg.inv(hamiltonian.to_dense() - z * overlap.to_dense())
    assert np.abs(factor.values[where] - inverse[overlap.pattern.coordinates()]).max() < negligible
    assert (sum(factor._kept) < 0.8 * sum(nodes.heights - nodes.widths)) == decays


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("norm", [1.0, 1e-4])
def test_a_metallic_wire_is_within_the_tolerance(tolerance, norm):
    hamiltonian, overlap = (matrix.scaled(norm) for matrix in WIRE)
    solver, answer = Pexsi(), exact(hamiltonian, overlap, STATES, KT)
    solver.set_overlap(overlap)
    found = solver.solve(hamiltonian, STATES, KT, tolerance)
    assert norm * distance(found.density, answer.density, STATES) < tolerance
    assert norm * distance(solver.energy_density(), answer.energy_density, STATES) < tolerance


def test_good_predictions_of_mu_spare_inertia_counts_until_the_levels_move_far():
    (hamiltonian, overlap), solver, counts = WIRE, Pexsi(), []
    solver.set_overlap(overlap)
    sites = np.random.default_rng(1).uniform(-1, 1, overlap.pattern.dimension)
    ripple = BlockMatrix.from_dense(overlap.pattern, np.diag(KT * sites))
    spy = mock.patch.object(
        SparsePencil, "count_below", autospec=True, side_effect=SparsePencil.count_below
    )
    for size in (0, 1.2, 3, 5, 200):
        present = ripple.scaled(size).add(hamiltonian)
        with spy as counted:
            found = solver.solve(present, STATES, KT, 1e-6)
        counts.append(counted.call_count)
        assert distance(found.density, exact(present, overlap, STATES, KT).density, STATES) < 1e-6
    assert counts[2] == 1 < min(counts[1], counts[4])
