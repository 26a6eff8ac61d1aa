"""The transforms along one axis, against NumPy's."""

import numpy as np
import pytest

from kspy.grid.fft import Action, fast_length, transform

LENGTHS = [1, 2, 3, 4, 5, 7, 12, 22, 45, 49, 64, 75, 120, 143]
each_precision = pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-13), ("f4", 2e-5)])


def values(length, axis, dtype):
    shape = [3, 19, 10]
    shape[axis] = length
    return np.random.default_rng(length).standard_normal(shape).astype(dtype)


@each_precision
def test_real_lines_there_and_back(dtype, error):
    for length in LENGTHS:
        source = values(length, 2, dtype)
        expected = np.fft.rfft(source, norm="forward")
        waves = transform(Action.FORWARD, source, np.empty_like(expected), 2)
        np.testing.assert_allclose(waves, expected, atol=error)
        back = transform(Action.BACKWARD, waves, np.empty_like(source), 2)
        np.testing.assert_allclose(back, source, atol=error)


@each_precision
@pytest.mark.parametrize("axis", [0, 1])
def test_complex_lines_in_place(axis, dtype, error):
    for length in LENGTHS:
        source = values(length, axis, dtype).view(np.result_type(dtype, 1j))
        waves = source.copy()
        transform(Action.FORWARD, waves, waves, axis)
        np.testing.assert_allclose(waves, np.fft.fft(source, axis=axis, norm="forward"), atol=error)
        np.testing.assert_allclose(
            transform(Action.BACKWARD, waves, waves, axis), source, atol=error
        )


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_derivative_is_that_of_every_wave_but_the_highest(axis):
    for length in LENGTHS:
        source = values(length, axis, "f8")
        numbers = 2 * np.pi * np.fft.fftfreq(length) * (2 * np.arange(length) != length)
        waves = np.moveaxis(np.fft.fft(source, axis=axis), axis, -1)
        expected = np.moveaxis(np.fft.ifft(1j * numbers * waves).real, -1, axis)
        found = transform(Action.DERIVATIVE, source, np.empty_like(source), axis)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_fast_lengths_are_the_products_of_2_3_and_5():
    smooth = sorted(2**a * 3**b * 5**c for a in range(10) for b in range(7) for c in range(5))
    for least in range(1, 500):
        assert fast_length(least) == next(n for n in smooth if n >= least)
