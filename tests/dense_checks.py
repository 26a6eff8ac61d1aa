"""The dense interface against NumPy. Run as a script, it checks the solvers on all ranks too."""

import zlib

import numpy as np
from eigenproblems import blocks, exact, insulator_levels, metal_levels, ring, with_levels

from kspy.linalg import dense
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.linalg.dense import Matrix
from kspy.parallel.spread import gathered
from kspy.parallel.world import world
from kspy.solvers.registry import create_solver
from kspy.solvers.subspace.certificate import lies_above, lowest_outside
from kspy.solvers.subspace.operators import Explicit


def check_algebra(n, k, dtype):
    rng = np.random.default_rng(n)
    tall, square = rng.standard_normal((n, k)), rng.standard_normal((n, n))
    if np.dtype(dtype).kind == "c":
        tall, square = (m + 1j * rng.standard_normal(m.shape) for m in (tall, square))
    symmetric, positive = square + square.conj().T, square @ square.conj().T / n + np.eye(n)
    lower = np.linalg.cholesky(positive)
    inverse = np.linalg.inv(lower)

    def new(array):
        return Matrix.from_array(array.astype(dtype))

    def same(matrix, expected):
        error = np.abs(matrix.to_array() - expected).max(initial=0)
        assert error <= 1e3 * np.finfo(dtype).eps * max(1, np.abs(expected).max(initial=0))

    half = new(np.tril(symmetric))
    same(
        dense.product(new(square), new(tall), "TN", 2.0, new(tall)),
        2 * square.conj().T @ tall + tall,
    )
    same(dense.product(new(tall), new(tall), "NT"), tall @ tall.conj().T)
    same(dense.symmetric_product(half, new(tall)), symmetric @ tall)
    for precision, multiply in dense.multipliers(half.copy(), np.float64).items():
        same(multiply(new(tall).astype(precision)), symmetric @ tall)
    same(dense.gram(new(tall), transpose=True).mirror(), tall.conj().T @ tall)
    same(dense.symmetric_inner(new(square), new(square)).mirror(), square.conj().T @ square)
    same(dense.inverse_factor(new(positive)), inverse)
    same(dense.invert_positive(new(positive)).mirror(), np.linalg.inv(positive))
    same(dense.triangular_solve(new(lower), new(tall), transpose=True), inverse.conj().T @ tall)
    same(
        dense.congruence(new(inverse), half.copy()).mirror(), inverse @ symmetric @ inverse.conj().T
    )
    levels, lowest = dense.eigensystem(half)
    np.testing.assert_allclose(
        levels, np.linalg.eigvalsh(symmetric), atol=1e4 * np.finfo(dtype).eps
    )
    vectors = lowest(k)
    same(vectors.copy().scale(levels[:k]), symmetric @ vectors.to_array())
    same(dense.gram(vectors, transpose=True), np.eye(k))

    cut = n // 3
    same(new(square)[cut:, :k].transposed(), square[cut:, :k].conj().T)
    same(new(square)[cut:, cut:].add(new(square)[: n - cut, : n - cut], 2.0),
         square[cut:, cut:] + 2 * square[: n - cut, : n - cut])  # fmt: skip
    same(new(tall).beside(new(square)).shift(1.0), np.hstack([tall, square]) + np.eye(n, n + k))
    sparse = blocks(symmetric, 7)
    same(dense.from_blocks(sparse, dtype), np.tril(symmetric))
    back = dense.to_blocks(new(np.tril(symmetric)), sparse.pattern)
    assert np.array_equal(back.data, sparse.data.astype(dtype))


def check_sums():
    rank, ranks = world().rank, world().size
    for count in 0, 3, 50_001, 1_200_007:
        summed = world().sum(np.arange(count) * (rank + 1.0))
        assert np.array_equal(summed, np.arange(count) * ranks * (ranks + 1) / 2)


def check_superblocks():
    hamiltonian, _ = ring(250)
    atoms = np.arange(250)
    pattern = BlockPattern(np.full(250, 4), atoms, np.roll(atoms, 1))
    block = np.random.default_rng(0).standard_normal((1000, 5))
    sparse = dense.SuperblockMatrix(BlockMatrix.from_dense(pattern, hamiltonian), float)
    assert dense.superblock_fraction(pattern) <= 0.5
    np.testing.assert_allclose(
        sparse.multiply(Matrix.from_array(block)).to_array(), hamiltonian @ block, atol=1e-13
    )


def check_solver(name, levels, electrons, kT, **options):
    """Several steps and two geometries, with the same bits on every rank."""
    solver = create_solver(name, **options)
    hamiltonian, overlap = world().broadcast(with_levels(levels))
    for step in range(3):
        if step != 1:
            overlap = overlap + 1e-4 * np.eye(len(levels))
            solver.set_overlap(blocks(overlap))
        hamiltonian = hamiltonian + 1e-4 * np.diag(np.cos(np.arange(len(levels))))
        solution = solver.solve(blocks(hamiltonian), electrons / 2, kT, 1e-8)
    answer, weighted = exact(hamiltonian, overlap, electrons, kT), solver.energy_density()
    assert answer.error(2 * solution.density.to_dense()) < 1e-8
    np.testing.assert_allclose(2 * weighted.to_dense(), answer.energy_density, atol=1e-6)
    arrays = solution.density.data, weighted.data, *gathered(solver.save()).values()
    digest = *(zlib.crc32(a.tobytes()) for a in arrays), solution.band_energy, solution.entropy
    assert len(set(world().allgather(digest))) == 1


def check_missed_states():
    """Two levels have come down among those of a subspace, which holds neither."""
    levels = insulator_levels(200, 70)
    vectors = world().broadcast(np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0])
    levels[[100, 150]] = -0.35
    operator = Explicit(Matrix.from_array(vectors * levels @ vectors.T), single=True)
    held = Matrix.from_array(vectors[:, :70])
    assert lies_above(operator, held, -0.351) and not lies_above(operator, held, -0.349)
    floor, states = lowest_outside(operator, held, -0.2, last_filled=-0.3)
    assert -0.36 < floor < -0.35 + 1e-6
    np.testing.assert_allclose(states.levels[:2], -0.35, atol=1e-8)


def main():
    for n, k in (1, 1), (5, 2), (65, 1), (210, 70), (400, 130):
        for dtype in "dfDF":
            check_algebra(n, k, dtype)
    check_sums()
    check_missed_states()
    check_superblocks()
    assert Matrix.empty((512, 512)).local.size <= 1.2 * 512**2 / world().size
    for name, options in ("diag", {}), ("cs2cf", {"plain_steps": 1}), ("omm", {}), ("ucg", {}):
        check_solver(name, insulator_levels(20, 3), 6, 0.0, **options)  # less than one block
        check_solver(name, insulator_levels(200, 70), 140, 0.0, **options)
        check_solver(name, metal_levels(200), 131, 0.004, **options)
    print("checked")


if __name__ == "__main__":
    main()
