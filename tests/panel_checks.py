"""Run under mpiexec: prints the width that other libraries are given after a product, or 0."""

import ctypes

import numpy as np

from kspy.linalg import dense
from kspy.parallel.world import world

square = np.random.default_rng(0).standard_normal((300, 300))
found = dense.product(*[dense.Matrix.from_array(square)] * 2).to_array()
np.testing.assert_allclose(found, square @ square, atol=1e-11)
if world().rank == 0:
    print(getattr(ctypes.CDLL(None), "pilaenv_", int)())
