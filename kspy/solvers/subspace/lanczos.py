"""The ends of the spectrum outside a subspace.

The lower end says whether a state has been missed, which no residual can, and turns residuals
into errors. The upper end bounds the Chebyshev filter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kspy.linalg.dense import Matrix
from kspy.linalg.dense.lapack import tridiagonal_eigensystem
from kspy.solvers.subspace.operators import LinearMap
from kspy.solvers.subspace.space import project_out

_MOST_STEPS = 400


@dataclass(frozen=True)
class Outside:
    """The ends of the spectrum outside a subspace, as Lanczos has seen them."""

    #: The lowest level outside the subspace, and a bound on the highest.
    floor: float
    ceiling: float
    #: The state at the floor. None if the subspace is the whole space.
    vector: Matrix | None = None


def look_outside(
    operator: LinearMap, vectors: Matrix, level: float, previous: Outside | None, seed: int
) -> Outside:
    """Run Lanczos on (1 - Y Y^T) H (1 - Y Y^T), long enough to find any state below `level`."""
    rows, room = operator.dimension, operator.dimension - vectors.shape[1]
    if room == 0:
        return Outside(np.inf, np.inf)
    vectors = vectors.astype(operator.precision)
    vector = Matrix.random((rows, 1), seed, operator.precision)
    if previous and previous.vector and previous.vector.shape == vector.shape:
        vector.add(previous.vector)
    length = project_out(vectors, project_out(vectors, vector)).norm()
    krylov: list[Matrix] = []
    diagonal = []
    couplings: list[float] = []
    while True:
        krylov.append(vector.scale(1 / length))
        vector = operator.apply(krylov[-1])
        diagonal.append(vector.dot(krylov[-1]))
        vector.add(krylov[-1], -diagonal[-1])
        if couplings:
            vector.add(krylov[-2], -length)
        length = project_out(vectors, vector).norm()
        couplings.append(length)
        steps = len(krylov)
        scale = max(np.abs(diagonal).max(), max(couplings))
        spent = length <= 100 * np.finfo(operator.precision).eps * scale
        spent = spent or steps >= min(2 * room - 1, _MOST_STEPS)
        if spent or steps % 2 == 0:
            values, _ = tridiagonal_eigensystem(diagonal, couplings, vectors=False)
            if spent or steps >= _steps_needed(values, level, rows):
                break
    values, mixtures = tridiagonal_eigensystem(diagonal, couplings, vectors=True)
    lowest = Matrix.zeros((rows, 1), operator.precision)
    for weight, member in zip(mixtures[:, 0], krylov, strict=True):
        lowest.add(member, weight)
    margin = length * abs(mixtures[-1, -1]) + 0.01 * (values[-1] - values[0])
    return Outside(float(values[0]), float(values[-1] + margin), lowest)


def _steps_needed(values: np.ndarray, level: float, rows: int) -> float:
    """The Lanczos steps after which a state at `level` would show, from a random start."""
    if values[0] <= level:
        return 12
    rate = 2 * np.arcsinh(np.sqrt((values[0] - level) / max(values[-1] - values[0], 1e-300)))
    return max(12, np.log(20 * np.sqrt(rows)) / rate)
