"""Matrices whose workspace or share would overflow the 32-bit integers of (Sca)LAPACK."""

from types import SimpleNamespace

import dense_checks
import numpy as np
import pytest
from eigenproblems import blocks, exact, insulator_levels, with_levels
from hypothesis import given, settings
from hypothesis import strategies as st

from kspy.linalg.dense import backend, limits
from kspy.linalg.dense.lapack import Lapack
from kspy.solvers import SolverError, auto, density_matrix, orthonormal
from kspy.solvers.registry import create_solver


@pytest.mark.parametrize("order", [46_000, 46_251, 46_252, 46_340, 66_000])
def test_stedc_is_used_only_while_lapacks_own_query_is_sane(order):
    work, unused, whole = np.zeros(1), np.zeros(1), np.zeros(1, np.int32)
    arguments = "I", order, unused, unused, unused, order, work, -1, whole, -1
    Lapack().checked("stedc", work.dtype, *arguments)
    sane = work[0] >= order**2 and limits.padded_workspace(work[0], order) < 2**31
    assert limits.divide_and_conquer_fits(order, 1) == sane == (order < 46_252)


@pytest.fixture
def short_integers(monkeypatch):
    """Integers so short that stedc's workspace overflows them at any size."""
    monkeypatch.setattr(limits, "LARGEST_INTEGER", 300)
    routine = Lapack.routine

    def without_stedc(self, name):
        assert "stedc" not in name
        return routine(self, name)

    monkeypatch.setattr(Lapack, "routine", without_stedc)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 1), (65, 1), (210, 70)])
def test_one_process_turns_to_another_eigensolver(short_integers, n, k):
    dense_checks.check_algebra(n, k, np.float64)


def test_that_eigensolver_separates_degenerate_levels(short_integers):
    matrices = with_levels(np.repeat(insulator_levels(20, 4), 6))
    assert exact(*matrices, 40).error(density_matrix(*matrices, 40).density) < 1e-10


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(1, 3000), st.integers(1, 3000), st.integers(1, 30))
def test_the_largest_share_is_that_of_dealing_out_blocks(rows, columns, ranks):
    counts = [
        np.bincount(np.arange(count) // 64 % parts).max()
        for count, parts in zip((rows, columns), limits.process_grid(ranks), strict=True)
    ]
    assert limits.largest_share((rows, columns), ranks) == np.prod(counts)


@pytest.mark.parametrize("ranks", [2, 4, 16])
def test_ranks_refuse_near_the_root_of_their_number(ranks):
    for eigenvectors, limit in (True, 32_768 * ranks**0.5), (False, 46_341 * ranks**0.5):
        assert limits.size_refusal(int(0.99 * limit), ranks, eigenvectors) is None
        refusal = limits.size_refusal(int(1.001 * limit), ranks, eigenvectors)
        assert f"Use {ranks + 1} ranks" in refusal


@pytest.mark.parametrize("solver", ["diag", *auto.SUBSPACE_SOLVERS])
def test_a_dense_solver_refuses_before_any_algebra(monkeypatch, solver):
    monkeypatch.setattr(limits, "LARGEST_INTEGER", 100_000)
    monkeypatch.setattr(orthonormal, "world", lambda: SimpleNamespace(size=2))
    monkeypatch.delattr(Lapack, "routine")
    with pytest.raises(SolverError, match="32-bit"):
        create_solver(solver).set_overlap(blocks(np.eye(500), 100))


@pytest.mark.parametrize("memory", [1, 10**15])
@pytest.mark.parametrize(("dimension", "possible"), [(60_000, True), (70_000, False)])
def test_auto_chooses_diag_only_where_it_can_run(monkeypatch, dimension, possible, memory):
    monkeypatch.setattr(auto, "world", lambda: SimpleNamespace(size=4))
    size = auto.ProblemSize(dimension, dimension / 2, dimension**2 // 2, (1, 1, 1), gapped=False)
    assert (auto.choose_solver(size, memory, warm=False)[0] == "diag") == possible


def test_an_integer_is_never_wrapped():
    with pytest.raises(OverflowError, match="32-bit"):
        backend.integers(2**32 + 5)
    with pytest.raises(OverflowError, match="32-bit"):
        Lapack().call("scal", np.dtype(float), 2**32 + 1, 2.0, np.ones(1), 1)
