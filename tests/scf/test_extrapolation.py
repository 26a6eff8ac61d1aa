"""The prediction of P from earlier time steps, on paths that are known in closed form."""

import numpy as np
import pytest

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.scf.guess import DensityMatrixHistory

PATTERN = BlockPattern(np.full(12, 25), *np.triu_indices(12))
TOLERANCE = 1e-6


def symmetric(seed):
    matrix = np.random.default_rng(seed).standard_normal((300, 300))
    return matrix + matrix.T


def blocks(matrix):
    return BlockMatrix.from_dense(PATTERN, matrix)


def error(overlap, density, time):
    """The predicted P less the true one, given S and P as functions of the step's number."""
    history = DensityMatrixHistory()
    for earlier in range(time - history.depth, time):
        history.add((blocks(density(earlier)),), blocks(overlap(earlier)), continues=True)
    (predicted,) = history.predict(blocks(overlap(time)), TOLERANCE)
    return predicted.to_dense() - density(time)


@pytest.mark.parametrize("seed", range(3))
def test_the_prediction_of_vibrations_does_not_lag(seed):
    """A lag acts as friction. The fastest vibration is an O-H stretch in steps of 0.5 fs."""
    frequencies, phases = 0.33 * np.abs(np.sin(symmetric(seed))), 10 * symmetric(seed + 10)

    def matrix(time):
        return 0.03 * np.exp(0.3 * np.sin(frequencies * time + phases))

    lags = []
    for time in range(0, 200, 20):
        velocity = 0.3 * frequencies * np.cos(frequencies * time + phases) * matrix(time)
        wrong = error(matrix, matrix, time)
        assert np.linalg.norm(wrong) < 0.01 * np.linalg.norm(velocity)
        lags.append(np.vdot(wrong, velocity) / np.vdot(velocity, velocity))
    assert abs(np.mean(lags)) < 1.5e-4


@pytest.mark.parametrize("speed", [0, 1e-16, 1e-3])
def test_a_line_is_continued_exactly_however_little_the_overlap_moves(speed):
    def overlap(time):
        return np.eye(300) + speed * np.sin(symmetric(0) * time)

    def density(time):
        return symmetric(1) + 0.01 * time * symmetric(2)

    assert np.abs(error(overlap, density, 10)).max() < 1e-10
