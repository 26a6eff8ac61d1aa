"""Fourier transforms and spectral derivatives along one axis of an array.

A mesh has thousands of short lines along each axis. Here a cache line's worth of them is
transformed at once, one in each pair of vector lanes, by Stockham's self-sorting FFT. That uses the
processor's full vectors, which the FFTs in NumPy's and SciPy's wheels are not compiled for.

There is only the forward FFT: the inverse is the same with its results in reverse order. Two real
lines are transformed as the real and imaginary parts of one complex line.
"""

import math
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kspy.jit import bare_kernel, inline
from kspy.jit.simd import (
    LINE,
    address,
    aligned,
    conjugate,
    fill_line,
    lanes_of,
    load_line,
    store,
    times_complex,
    times_i,
)


class Action(IntEnum):
    """What `transform` does to each line f(j) of n points."""

    #: c(m) = sum over j of f(j) exp(-2 pi i m j / n) / n.
    FORWARD = 0
    #: f(j) = sum over m of c(m) exp(2 pi i m j / n).
    BACKWARD = 1
    #: df/dj. The highest wave of an even n has none, so the operator is real and antisymmetric.
    DERIVATIVE = 2


_FORWARD, _BACKWARD, _DERIVATIVE = map(int, Action)
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


class _Plan(NamedTuple):
    """The constants of an FFT of n points."""

    #: The factors of n, one for each stage.
    radices: np.ndarray
    #: The real and imaginary parts of exp(-2 pi i j / n).
    roots: np.ndarray
    #: 2 pi m / n^2, which differentiates and normalises.
    wave_numbers: np.ndarray


def fast_length(least: int) -> int:
    """The smallest length from `least` on that has no prime factor but 2, 3 and 5."""
    length = max(1, least)
    while pow(30, length.bit_length(), length):
        length += 1
    return length


@cache
def _plan(points: int, dtype: np.dtype) -> _Plan:
    radices, rest = [], points
    for radix in 4, *range(2, points + 1):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    steps = np.arange(points)
    roots = np.exp(-2j * np.pi * steps / points).view(float).reshape(points, 2)
    frequencies = (steps - points * (2 * steps > points)) * (2 * steps != points)
    wave_numbers = 2 * np.pi * frequencies / points**2
    return _Plan(np.array(radices, np.int64), roots.astype(dtype), wave_numbers.astype(dtype))


def transform(
    action: Action, source: np.ndarray, target: np.ndarray, axis: int, part: slice = slice(None)
) -> np.ndarray:
    """Fill `target` from `source`. They are contiguous, of one precision, and may be one array.

    The last axis is real, and has only the frequencies m >= 0; an FFT along any other is complex.
    `part` picks some lines along such an axis, by their flat index over the later axes.
    """
    if not source.size:
        return target
    dtype = source.real.dtype
    if not (source.flags.c_contiguous and target.flags.c_contiguous and target.real.dtype == dtype):
        raise ValueError("an FFT needs contiguous arrays of one precision")
    points = (target if action == Action.BACKWARD else source).shape[axis]
    work = aligned(2, points + 2, LINE // dtype.itemsize, dtype=dtype)
    lines = math.prod(source.shape[:axis]), source.shape[axis], -1
    if axis == source.ndim - 1:
        rows = (array.reshape(lines[0], -1).view(dtype) for array in (source, target))
        _along_rows(_plan(points, dtype), int(action), *rows, work[0], work[1])
    else:
        first, last, _ = part.indices(math.prod(source.shape[axis + 1 :]))
        width = source.itemsize // dtype.itemsize
        columns = (array.reshape(lines).view(dtype) for array in (source, target))
        span = width * first, width * last
        _along_columns(_plan(points, dtype), int(action), *columns, *span, work[0], work[1])
    return target


@inline
def _turned(value: Any, plan: _Plan, root: int) -> Any:
    """A value times the twiddle factor exp(-2 pi i root / n)."""
    roots = address(plan.roots)
    return times_complex(value, roots[2 * root], roots[2 * root + 1]) if root else value


@inline
def _stage(plan: _Plan, radix: int, stride: int, x: Any, y: Any) -> None:
    """One stage, after those whose radices multiply to `stride`: short DFTs, and their twiddles."""
    lanes, points = lanes_of(load_line(x, 0)), len(plan.roots)
    span, step = points // radix * lanes, stride * lanes
    for root in range(0, points // radix, stride):
        for at in range(root * lanes, root * lanes + step, lanes):
            to, a, b = at + (radix - 1) * root * lanes, load_line(x, at), load_line(x, at + span)
            if radix == 4:
                c, d = load_line(x, at + 2 * span), load_line(x, at + 3 * span)
                a, c, b, d = a + c, a - c, b + d, times_i(b - d)
                store(y, to, a + b)
                store(y, to + step, _turned(c - d, plan, root))
                store(y, to + 2 * step, _turned(a - b, plan, 2 * root))
                store(y, to + 3 * step, _turned(c + d, plan, 3 * root))
            elif radix == 2:
                store(y, to, a + b)
                store(y, to + step, _turned(a - b, plan, root))
            elif radix == 3:
                c = load_line(x, at + 2 * span)
                even, odd = a - 0.5 * (b + c), _SIN_THIRD * times_i(b - c)
                store(y, to, a + (b + c))
                store(y, to + step, _turned(even - odd, plan, root))
                store(y, to + 2 * step, _turned(even + odd, plan, 2 * root))
            elif radix == 5:
                c, d = load_line(x, at + 2 * span), load_line(x, at + 3 * span)
                e = load_line(x, at + 4 * span)
                b, e, c, d = b + e, times_i(b - e), c + d, times_i(c - d)
                store(y, to, a + b + c)
                even = a + _COS_FIFTH * b + _COS_TWO_FIFTHS * c
                odd = _SIN_FIFTH * e + _SIN_TWO_FIFTHS * d
                store(y, to + step, _turned(even - odd, plan, root))
                store(y, to + 4 * step, _turned(even + odd, plan, 4 * root))
                even = a + _COS_TWO_FIFTHS * b + _COS_FIFTH * c
                odd = _SIN_TWO_FIFTHS * e - _SIN_FIFTH * d
                store(y, to + 2 * step, _turned(even - odd, plan, 2 * root))
                store(y, to + 3 * step, _turned(even + odd, plan, 3 * root))
            else:  # only a mesh that the user gives has such a factor
                for k in range(radix):
                    total = a
                    for j in range(1, radix):
                        power = j * k % radix * (points // radix)
                        total += _turned(load_line(x, at + j * span), plan, power)
                    store(y, to + k * step, _turned(total, plan, k * root))


@inline
def _apply(plan: _Plan, action: int, x: Any, y: Any) -> tuple[Any, Any]:
    """The buffer with the FFT of x, or for a derivative with both FFTs; and the free buffer."""
    lanes = lanes_of(load_line(x, 0))
    for second in range(1 + (action == _DERIVATIVE)):
        for m in range(second * len(plan.roots)):
            store(x, m * lanes, plan.wave_numbers[m] * times_i(load_line(x, m * lanes)))
        stride = np.int64(1)  # a literal would have a `_stage` compiled for it alone
        for radix in plan.radices:
            # A constant radix gives each of these a loop without the others' branches.
            if radix == 4:
                _stage(plan, np.int64(4), stride, x, y)
            elif radix == 3:
                _stage(plan, np.int64(3), stride, x, y)
            elif radix == 5:
                _stage(plan, np.int64(5), stride, x, y)
            else:
                _stage(plan, radix, stride, x, y)
            x, y, stride = y, x, stride * radix
    return x, y


@inline
def _clear(buffer: np.ndarray) -> None:
    for line in range(len(buffer)):
        store(address(buffer), line * buffer.shape[1], fill_line(buffer.dtype.type(0)))


@bare_kernel
def _along_columns(
    plan: _Plan,
    action: int,
    source: np.ndarray,
    target: np.ndarray,
    first: int,
    last: int,
    buffer: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Transform [:, :, first:last] along the middle axis; pairs of numbers count as complex."""
    (blocks, points, width), x = source.shape, address(buffer)
    given, wanted, lanes = address(source), address(target), lanes_of(load_line(x, 0))
    scale = buffer.dtype.type(1 / points if action == _FORWARD else 1.0)
    for block in range(blocks):
        for column in range(first, last, lanes):
            corner, count = block * points * width + column, min(lanes, last - column)
            if count == lanes:
                for j in range(points):
                    store(x, j * lanes, load_line(given, corner + j * width))
            else:
                _clear(buffer)
                for lane in range(count):
                    for j in range(points):
                        x[j * lanes + lane] = given[corner + j * width + lane]
            result, _ = _apply(plan, action, x, address(spare))
            for j in range(points):
                to = corner + (j if action == _FORWARD or j == 0 else points - j) * width
                if count == lanes:
                    store(wanted, to, scale * load_line(result, j * lanes))
                else:
                    for lane in range(count):
                        wanted[to + lane] = scale * result[j * lanes + lane]


@inline
def _join_spectra(points: int, halves: Any, x: Any) -> None:
    """From the waves A(m) and B(m) of two real lines, in turn, to those of a + ib."""
    lanes = lanes_of(load_line(x, 0))
    for m in range(points // 2 + 1):
        a, ib = load_line(halves, 2 * m * lanes), times_i(load_line(halves, (2 * m + 1) * lanes))
        if m == 0 or 2 * m == points:
            store(x, m * lanes, 0.5 * (a + ib + conjugate(a - ib)))
        else:
            store(x, m * lanes, a + ib)
            store(x, (points - m) * lanes, conjugate(a - ib))


@inline
def _part_spectra(points: int, x: Any, halves: Any) -> None:
    """The inverse of `_join_spectra`, divided by n."""
    lanes = lanes_of(load_line(x, 0))
    for m in range(points // 2 + 1):
        plus = load_line(x, m * lanes) * (0.5 / points)
        minus = conjugate(load_line(x, (points - m if m else 0) * lanes)) * (0.5 / points)
        store(halves, 2 * m * lanes, plus + minus)
        store(halves, (2 * m + 1) * lanes, times_i(minus - plus))


@bare_kernel
def _along_rows(
    plan: _Plan,
    action: int,
    source: np.ndarray,
    target: np.ndarray,
    buffer: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Transform real rows. A row of waves holds real and imaginary parts in turn."""
    points, x, y = len(plan.roots), address(buffer), address(spare)
    lanes, waves = lanes_of(load_line(x, 0)), points // 2 + 1
    for first in range(0, len(source), lanes):
        count = min(lanes, len(source) - first)
        if count < lanes:
            _clear(buffer)
            _clear(spare)
        for lane in range(count):
            row, start = address(source[first + lane]), lane % 2 * lanes + lane // 2 * 2
            if action == _BACKWARD:
                for m in range(waves):
                    at = start + 2 * m * lanes
                    y[at], y[at + 1] = row[2 * m], row[2 * m + 1]
            else:
                for j in range(points):
                    x[j * lanes + lane] = row[j]
        if action == _BACKWARD:
            _join_spectra(points, y, x)
        result, halves = _apply(plan, action, x, y)
        if action == _FORWARD:
            _part_spectra(points, result, halves)
        for lane in range(count):
            row, start = address(target[first + lane]), lane % 2 * lanes + lane // 2 * 2
            if action == _FORWARD:
                for m in range(waves):
                    at = start + 2 * m * lanes
                    row[2 * m], row[2 * m + 1] = halves[at], halves[at + 1]
            else:
                row[0] = result[lane]
                for j in range(1, points):
                    row[j] = result[(points - j) * lanes + lane]
