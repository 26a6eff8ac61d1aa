"""The innermost kernels: polynomials times Gaussians, onto a patch of grid and back.

Everything is in units of mesh steps. A Gaussian is exp(-d.Q.d) about its centre, cut off outside
a box. It is a product of three one-dimensional tables; in a skewed cell a fourth factor holds the
cross terms of Q, and since it is taken about the nearest mesh point, all centres share it.
Vectors run along z. There is one kernel for each degree, so that the sums over powers unroll.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kspy.grid.simd import (
    ROW,
    address,
    exp,
    fill_row,
    if_above,
    load_row,
    scratch,
    store,
    total,
)
from kspy.jit import bare_kernel, inline
from kspy.system.polynomials import count

_LANES = np.arange(float(ROW))


class Window(NamedTuple):
    """The Gaussian that a set of boxes shares."""

    form: np.ndarray  # Q
    #: A box reaches extent * sqrt(depth + margin) from its centre along each axis.
    extent: np.ndarray
    margin: float
    #: exp(-cross terms) at whole offsets from -reach to reach, padded along z; skewed cells only.
    cross: np.ndarray
    reach: np.ndarray


class Placement(NamedTuple):
    """Where a patch lies: the mesh point m has the index (m - lowest) % period + halo."""

    to_steps: np.ndarray  # position @ to_steps is in mesh steps
    lowest: np.ndarray
    period: np.ndarray
    halo: np.ndarray


@inline
def _monomial(t: int, u: int, v: int) -> int:
    n, m = t + u + v, u + v
    return n * (n + 1) * (n + 2) // 6 + m * (m + 1) // 2 + v


@bare_kernel
def _tabulate(
    centres: np.ndarray,
    depths: np.ndarray,
    task: int,
    degree: int,
    window: Window,
    placement: Placement,
    tables: np.ndarray,
    box: np.ndarray,
) -> None:
    """Fill tables[axis, power, point], and box[axis] = (points, patch index, cross index)."""
    nearest, offset = scratch(3), scratch(3)
    for axis in range(3):
        steps = 0.0
        for k in range(3):
            steps += centres[task, k] * placement.to_steps[k, axis]
        nearest[axis] = math.floor(steps + 0.5)
        offset[axis] = steps - nearest[axis]
    root, length, table = math.sqrt(depths[task] + window.margin), tables.shape[2], address(tables)
    for axis in range(3):
        radius = window.extent[axis] * root
        low, high = math.ceil(offset[axis] - radius), math.floor(offset[axis] + radius)
        place = (int(nearest[axis]) - placement.lowest[axis]) % placement.period[axis]
        box[axis, 0] = high - low + 1
        box[axis, 1] = place + placement.halo[axis] + low
        box[axis, 2] = window.reach[axis] + low
        pull = 0.0
        for k in range(3):
            pull += window.form[axis, k] * offset[k]
        for point in range(0, high - low + 1, ROW):
            n = load_row(address(_LANES), 0) + (low + point)
            value = exp((2 * pull - window.form[axis, axis] * n) * n - pull * offset[axis])
            value = if_above(n, high, 0.0, value)  # padding must not break the axes' symmetry
            for power in range(degree + 1):
                store(table, (axis * (degree + 1) + power) * length + point, value)
                value *= n - offset[axis]


@cache
def collocator(degree: int, skewed: bool) -> Any:
    """The kernel that adds sum_k coefficients[task, k] monomial_k(d) exp(-d.Q.d) to a patch."""
    n = degree + 1
    line_size, plane_size = ROW * n, ROW * n * n

    def collocate(
        coefficients: np.ndarray,
        centres: np.ndarray,
        depths: np.ndarray,
        window: Window,
        placement: Placement,
        tables: np.ndarray,
        box: np.ndarray,
        patch: np.ndarray,
    ) -> None:
        grid, table, cross = address(patch), address(tables), address(window.cross)
        length, line, plane = tables.shape[2], scratch(line_size), scratch(plane_size)
        _, ny, nz = patch.shape
        _, cy, cz = window.cross.shape
        for task in range(len(depths)):
            _tabulate(centres, depths, task, degree, window, placement, tables, box)
            for k in range(0, box[2, 0], ROW):
                for t in range(n):
                    for u in range(n):
                        value = fill_row(0.0)
                        for v in range(n):
                            if t + u + v < n:
                                z = load_row(table, (2 * n + v) * length + k)
                                value += coefficients[task, _monomial(t, u, v)] * z
                        if t + u < n:
                            store(plane, ROW * (t * n + u), value)
                rows = box[1, 0]
                for i in range(box[0, 0]):
                    for u in range(n):
                        value = fill_row(0.0)
                        for t in range(n):
                            if t + u < n:
                                value += table[t * length + i] * load_row(plane, ROW * (t * n + u))
                        store(line, ROW * u, value)
                    at = ((box[0, 1] + i) * ny + box[1, 1]) * nz + box[2, 1] + k
                    across = ((box[0, 2] + i) * cy + box[1, 2]) * cz + box[2, 2] + k
                    for j in range(rows):
                        value = fill_row(0.0) if skewed else load_row(grid, at)
                        for u in range(n):
                            value += table[(n + u) * length + j] * load_row(line, ROW * u)
                        if skewed:
                            value = value * load_row(cross, across + j * cz) + load_row(grid, at)
                        store(grid, at, value)
                        at += nz

    return bare_kernel(collocate)


@cache
def integrator(degree: int, skewed: bool) -> Any:
    """The transpose of `collocator`: the moments of a patch under each Gaussian."""
    n, monomials = degree + 1, count(degree)
    line_size, plane_size, sums_size = ROW * n, ROW * n * n, ROW * monomials

    def integrate(
        moments: np.ndarray,
        centres: np.ndarray,
        depths: np.ndarray,
        window: Window,
        placement: Placement,
        tables: np.ndarray,
        box: np.ndarray,
        patch: np.ndarray,
    ) -> None:
        grid, table, cross = address(patch), address(tables), address(window.cross)
        length, line, plane = tables.shape[2], scratch(line_size), scratch(plane_size)
        sums = scratch(sums_size)
        _, ny, nz = patch.shape
        _, cy, cz = window.cross.shape
        for task in range(len(depths)):
            _tabulate(centres, depths, task, degree, window, placement, tables, box)
            for m in range(monomials):
                store(sums, ROW * m, fill_row(0.0))
            for k in range(0, box[2, 0], ROW):
                for m in range(n * n):
                    store(plane, ROW * m, fill_row(0.0))
                rows = box[1, 0]
                for i in range(box[0, 0]):
                    for u in range(n):
                        store(line, ROW * u, fill_row(0.0))
                    at = ((box[0, 1] + i) * ny + box[1, 1]) * nz + box[2, 1] + k
                    across = ((box[0, 2] + i) * cy + box[1, 2]) * cz + box[2, 2] + k
                    for j in range(rows):
                        value = load_row(grid, at + j * nz)
                        if skewed:
                            value *= load_row(cross, across + j * cz)
                        for u in range(n):
                            _add(line, u, table[(n + u) * length + j] * value)
                    for u in range(n):
                        for t in range(n):
                            if t + u < n:
                                x = table[t * length + i]
                                _add(plane, t * n + u, x * load_row(line, ROW * u))
                for t in range(n):
                    for u in range(n):
                        for v in range(n):
                            if t + u + v < n:
                                z = load_row(table, (2 * n + v) * length + k)
                                value = z * load_row(plane, ROW * (t * n + u))
                                _add(sums, _monomial(t, u, v), value)
            for m in range(monomials):
                moments[task, m] = total(load_row(sums, ROW * m))

    return bare_kernel(integrate)


@inline
def _add(vectors: Any, which: int, value: Any) -> None:
    store(vectors, ROW * which, load_row(vectors, ROW * which) + value)
