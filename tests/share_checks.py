"""Run under mpiexec: what ranks hold in shares acts as NumPy's whole arrays do."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kspy.grid.mesh import Mesh
from kspy.grid.regions import Region
from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.dense import operations, strips
from kspy.linalg.shared_blocks import SharedPattern
from kspy.linalg.tiled import TILE, TileMatrix, Tiling, combine, ownership, product
from kspy.output.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from kspy.parallel import spread
from kspy.parallel.world import alone, on_root, world
from kspy.scf.guess import load_matrices, save_matrices
from kspy.scf.observables import populations

RANK, RANKS = world().rank, world().size
rng = np.random.default_rng(0)  # the same on every rank
SIZES = rng.integers(1, 14, 40)
spread._PIECE = 1013
ownership._BATCH = 50_000
strips._BATCH, operations._UNDIVIDED = 1, 128
sys.modules["kspy.parallel.world"]._LONGEST = 997


def shared(ranks=RANKS):
    """A random matrix whose blocks lie at random on the first ranks, and its dense form."""
    whole = BlockPattern(SIZES, *rng.integers(0, len(SIZES), (2, 400)))
    values = rng.normal(size=(whole.dimension,) * 2)
    matrix = BlockMatrix.from_dense(whole, values + values.T)
    own = SharedPattern(whole, rng.integers(0, ranks, len(whole.rows)) == RANK)
    return matrix.on(own), matrix.to_dense()


def check_blocks():
    for ranks in RANKS, 1:
        (a, full), (b, other) = shared(ranks), shared()
        vector, chosen = rng.normal(size=len(full)), rng.random(len(full)) < 0.5
        assert_array_equal(a.to_dense(), full)
        assert_array_equal(b.on(a.pattern).to_dense(), other * (full != 0))
        assert a.dot(b.on(a.pattern)) == pytest.approx(np.vdot(full, other))
        assert a.largest() == np.abs(full).max()
        assert_allclose(a.times(vector), full @ vector, atol=1e-12)
        assert_allclose(
            populations(b, a), np.add.reduceat((full * other).sum(1), a.pattern.starts[:-1])
        )
        assert_array_equal(a.restricted(chosen).to_dense(), full[np.ix_(chosen, chosen)])
        lower = dense.from_blocks(a)
        assert_array_equal(lower.to_array(), np.tril(full))
        assert_array_equal(dense.to_blocks(lower, b.pattern).to_dense(), full * (other != 0))


def check_dense_products():
    (a, full), vectors = shared(), rng.normal(size=(SIZES.sum(), 200))
    for matrix, dtype in (a, "f4"), (a, "f8"), (a.gathered(), "f8"):
        block = dense.Matrix.from_array(vectors.astype(dtype))[:, 7:]
        found = strips.Strips(matrix, dtype).multiply(block).to_array()
        assert_allclose(found, full @ vectors[:, 7:], atol=1e3 * np.finfo(dtype).eps * 9)
    for factor in 1, 1j:
        half = full + factor * np.tril(full)
        positive = half @ half.conj().T + np.eye(len(full))
        lower = dense.cholesky(dense.Matrix.from_array(positive))
        assert_allclose(expected := lower.to_array(), np.linalg.cholesky(positive), atol=1e-9)
        assert_allclose(dense.invert_factor(lower).to_array(), np.linalg.inv(expected), atol=1e-9)
        positive[-1, -1] = 0
        with pytest.raises(np.linalg.LinAlgError):
            dense.cholesky(dense.Matrix.from_array(positive))


def check_tiles():
    """A filtered product has the very tiles that one rank alone makes."""
    (a, full), (b, other) = shared(), shared(1)
    order, vectors = rng.permutation(len(SIZES)), rng.normal(size=(len(full), TILE))

    def products(a, b, threshold):
        tilings = [Tiling(matrix.pattern, order) for matrix in (a, b)]
        left, right = tilings[0].to_tiles(a), tilings[1].to_tiles(b)
        half = product(left, right, threshold)
        terms = [(2.0, half, left), (-3.0, right), (0.5, TileMatrix.identity(len(full)))]
        whole = combine(terms, threshold, symmetric=True, within=tilings[0].present)
        numbers = (
            whole.trace(),
            half.dot(half.T),
            whole.dot(right),
            world().total(len(half.columns)),
        )
        return (
            tilings[0].to_blocks(whole).to_dense(),
            half.T.apply(vectors),
            numbers,
            len(half.tiles),
        )

    expected = (2 * full @ other @ full - 3 * other + 0.5 * np.eye(len(full))) * (full != 0)
    assert_allclose(products(a, b, 0)[0], expected, atol=1e-9)
    for given, threshold in ((a, b), 150), ((a.gathered(), b.gathered()), 150), ((a, b), 0):
        wholes = [matrix.gathered() for matrix in given]
        with alone():
            *serial, count = products(*wholes, threshold)
        *found, held = products(*given, threshold)
        assert_array_equal(found[0], serial[0])
        assert_allclose(found[1], serial[1], atol=1e-9)
        assert_allclose(found[2], serial[2])
        assert held < 0.6 * count and world().total(held) == count


def check_a_rank_that_asks_for_no_tiles():
    """Its empty indices may have another type than the other ranks' do, as SciPy's have."""
    matrix = TileMatrix.identity(4 * RANKS * TILE)
    rows = np.arange(4 * RANKS, dtype=np.int64) if RANK else np.zeros(0, np.int32)
    assert_array_equal(matrix.listing_rows(rows).columns, rows)


def check_regions():
    for shape, count in itertools.product([(9, 7, 8), (2, 5, 6)], [0, 1, 1, 2, 3]):
        mesh, field = Mesh(np.eye(3), shape), rng.normal(size=shape)
        boxes = [(rng.integers(0, shape), rng.integers(1, 7, 3)) for _ in range(count * RANKS)]
        region = Region(mesh, own := boxes[RANK::RANKS])
        axes = zip(region.corner, region.shape, shape, strict=True)
        places = np.ix_(*((start + np.arange(length)) % n for start, length, n in axes))
        assert_array_equal(region.from_slabs(field[mesh.slab]), field[places])
        covered = np.zeros(shape)
        covered[places] = 1
        for corner, size in own:
            assert covered[
                np.ix_(*((corner + np.arange(7)[:, None].clip(max=size - 1)) % shape).T)
            ].all()
        assert_allclose(region.to_slab(field[places]), (field * world().sum(covered))[mesh.slab])


def check_checkpoints(path):
    (up, full), vectors = shared(), rng.normal(size=(2, 150, 70))
    mesh, waves = Mesh(np.eye(3), (9, 7, 20)), rng.normal(size=(2, 9, 7, 11)) + 1j
    values = rng.normal(size=(2, *mesh.shape))
    saved = {
        **save_matrices([(up, up.scaled(2))]),
        "track": spread.stacked([dense.Matrix.from_array(own).spread() for own in vectors]),
        "waves": mesh.spread_waves(mesh.my_waves(waves)),
        "values": mesh.spread_values(values[:, mesh.slab]),
    }
    spread.read_on_root(saved, lambda own: write_checkpoint(path, Checkpoint({}, 0, {}, own)))
    with np.load(path) as file:
        for name, array in ("track", vectors), ("waves", waves), ("values", values):
            assert_array_equal(file[f"engine/{name}"], array)
    found = on_root(lambda: read_checkpoint(path)).engine
    assert isinstance(found["track"], spread.Spread)
    assert_array_equal([dense.Matrix.from_array(own).to_array() for own in found["track"]], vectors)
    assert_array_equal(mesh.my_waves(found["waves"]), mesh.my_waves(waves))
    assert_array_equal([own.to_dense() for own in load_matrices(found)[0]], [full, 2 * full])

    def fill_the_disk(arrays):
        arrays["track"].read(0, 5)
        raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        spread.read_on_root(saved, fill_the_disk)
    if RANK == 0:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    assert on_root(lambda: read_checkpoint(path)) is None


check_blocks()
check_dense_products()
check_tiles()
check_a_rank_that_asks_for_no_tiles()
check_regions()
check_checkpoints(Path(sys.argv[1], "checkpoint.npz"))
print("checked")
