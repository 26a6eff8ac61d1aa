"""Tiled matrices and their filtered products, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from lattice_models import lattice

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.ordering import compact_order
from kspy.linalg.tiled import TILE, TileMatrix, Tiling, combine, product
from kspy.linalg.tiled.probes import norm, probes, spectrum_ends


def dense(matrix):
    tiles = matrix.tiles[matrix.places]
    tiles = np.where(matrix.flipped[:, None, None], tiles.transpose(0, 2, 1), tiles)
    shape = TILE * np.array(matrix.norm_matrix().shape)
    whole = scipy.sparse.bsr_array((tiles, matrix.columns, matrix.pointers), shape=shape).toarray()
    assert not whole[matrix.shape[0] :].any() and not whole[:, matrix.shape[1] :].any()
    return whole[: matrix.shape[0], : matrix.shape[1]]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    sizes=st.lists(st.integers(1, 40), min_size=1, max_size=12),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 99),
)
def test_the_algebra_is_numpys(sizes, dtype, seed):
    rng = np.random.default_rng(seed)
    pattern = BlockPattern(sizes, *rng.integers(len(sizes), size=(2, 2 * len(sizes))))
    halves = rng.normal(size=(2, pattern.dimension, pattern.dimension))
    blocks = [BlockMatrix.from_dense(pattern, half + half.T) for half in halves]
    tiling = Tiling(pattern, rng.permutation(len(sizes)))
    a, b = (tiling.to_tiles(matrix, dtype) for matrix in blocks)
    close = {"rtol": 0, "atol": 1e4 * np.finfo(dtype).eps * pattern.dimension}
    np.testing.assert_allclose(tiling.to_blocks(a).data, blocks[0].data, rtol=1e-6)
    A, B = dense(a), dense(b)
    ab, vectors = product(a, b, 0), rng.normal(size=(len(A), TILE))
    np.testing.assert_allclose(dense(ab.T), B @ A, **close)
    np.testing.assert_allclose(ab.T.apply(vectors), B @ A @ vectors, **close)
    terms = [(2.0, a, ab.T), (-3.0, b), (0.5, TileMatrix.identity(len(A), dtype))]
    expected = 2 * A @ B @ A - 3 * B + 0.5 * np.eye(len(A))
    np.testing.assert_allclose(dense(combine(terms, 0, symmetric=True)), expected, **close)
    found = a.trace(), a.dot(b), ab.dot(ab.T) / len(A)
    exact = np.trace(A), np.sum(A * B), np.trace(A @ B @ A @ B) / len(A)
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=close["atol"])


def decaying():
    distances = np.abs(np.subtract.outer(np.arange(800), np.arange(800)))
    pattern = BlockPattern(np.full(100, 8), *np.triu_indices(100))
    matrix = np.exp(-distances / 5) * np.cos(distances)
    return Tiling(pattern).to_tiles(BlockMatrix.from_dense(pattern, matrix)), matrix


@pytest.mark.parametrize("threshold", [1e-3, 1e-9])
def test_the_filter_keeps_a_product_sparse_and_its_error_near_the_threshold(threshold):
    tiled, matrix = decaying()
    square = product(tiled, tiled, threshold)
    assert len(square.tiles) < 0.4 * 50**2
    assert 0 < np.abs(dense(square) - matrix @ matrix).max() < 3 * threshold


def test_only_the_tiles_asked_for_are_made():
    tiled, matrix = decaying()
    found = product(tiled, tiled, 0, within=scipy.sparse.eye_array(50, format="csr"))
    mask = np.kron(np.eye(50), np.ones((TILE, TILE)))
    np.testing.assert_allclose(dense(found), mask * (matrix @ matrix), atol=1e-13)


def test_probes_tell_the_norm_and_the_ends_of_the_spectrum():
    tiled, matrix = decaying()
    assert norm(tiled.apply(probes(800))) == pytest.approx(np.linalg.norm(matrix), rel=0.1)
    levels = np.linalg.eigvalsh(matrix)
    np.testing.assert_allclose(spectrum_ends(tiled), levels[[0, -1]], atol=0.01 * np.ptp(levels))


def test_shuffled_atoms_are_put_back_into_few_tiles():
    overlap = lattice((400,), orbitals=4)[1]
    places = np.random.default_rng(0).permutation(400)
    old = overlap.pattern
    pattern = BlockPattern(old.sizes, places[old.rows], places[old.columns])
    shuffled = BlockMatrix(pattern, np.ones(pattern.stored))
    ordered = Tiling(pattern, compact_order(shuffled))
    assert ordered.present.nnz < 0.6 * Tiling(pattern).present.nnz
