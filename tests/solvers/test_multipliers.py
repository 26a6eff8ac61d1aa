"""Products with a matrix that is laid out once, against NumPy's."""

import numpy as np
import pytest

from kspy.linalg import dense
from kspy.linalg.dense import Matrix, packed
from kspy.linalg.dense.packed import Packed

each_precision = pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-13)])


@pytest.fixture(params=[False, True], ids=["narrow registers", "wide registers"])
def registers(request, monkeypatch):
    """LLVM compiles either kernel for any processor."""
    monkeypatch.setattr(packed, "has_wide_registers", lambda: request.param)
    packed._multiplier.cache_clear()
    yield
    packed._multiplier.cache_clear()


def lower_triangle(size, dtype):
    """With rubbish above the diagonal, which no product may read."""
    square = Matrix.random((size, size), size, dtype)
    lower = np.tril(square.local).astype(float)
    square.local[np.triu_indices(size, 1)] = np.nan
    return square, lower


@each_precision
@pytest.mark.parametrize("size", [1, 7, 48, 101, 803])
def test_each_form_multiplies_as_the_whole_matrix_does(size, dtype, tolerance, registers):
    square, lower = lower_triangle(size, dtype)
    forms = {"lower": lower, "upper": lower.T, "symmetric": lower + np.tril(lower, -1).T}
    for form, whole in forms.items():
        matrix = Packed(square, form)
        for columns in 0, 1, 8, 29:
            block = Matrix.random((size, columns + 3), 0, dtype)[:, 3:]
            found = matrix.multiply(block).local
            np.testing.assert_allclose(found, whole @ block.local, atol=tolerance)


@each_precision
@pytest.mark.parametrize("size", [40, 400])
def test_a_factored_multiplier_leaves_its_block_alone(size, dtype, tolerance):
    (square, lower), block = lower_triangle(size, dtype), Matrix.random((size, 11), 0, dtype)
    before = block.local.copy()
    found = dense.factored_multiplier(square)(block).local
    np.testing.assert_allclose(found, lower.T @ lower @ before, atol=tolerance)
    assert np.array_equal(block.local, before)


def test_the_caller_keeps_its_subnormal_numbers():
    Packed(Matrix.identity(5, "f4")).multiply(Matrix.identity(5, "f4"))
    assert np.float32(1e-30) * np.float32(1e-10) > 0
