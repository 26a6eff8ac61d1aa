"""The innermost kernels: polynomials times Gaussians, onto a patch of grid and back.

Everything is in units of mesh steps. A Gaussian is exp(-d.Q.d) about its centre, cut off outside
a box. It is a product of three one-dimensional tables. In a skewed cell three two-dimensional
tables hold the cross terms of Q; they are taken about the nearest mesh point, so all centres
share them. Vectors run along z. There is a kernel for each degree, so that sums over powers unroll.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kspy.grid.simd import ROW, address, exp, fill_row, if_above, load_row, scratch, store, total
from kspy.jit import bare_kernel, inline, variant
from kspy.system.polynomials import count

_LANES = np.arange(float(ROW))


class Windows(NamedTuple):
    """The shapes of Gaussian on one level, along the first axis of each array."""

    forms: np.ndarray  # Q
    #: A box reaches extent * sqrt(depth) from its centre along each axis.
    extents: np.ndarray
    #: [window, (xy, xz, yz), reach + offset, reach + offset]; the last axis is padded.
    cross: np.ndarray
    #: No box goes further than this from its nearest mesh point.
    reach: int


class Boxes(NamedTuple):
    """Gaussians in the order in which they are visited."""

    centres: np.ndarray  # in the patch's indices
    depths: np.ndarray
    windows: np.ndarray
    #: Where each one's coefficients or moments are.
    rows: np.ndarray


@inline
def _monomial(t: int, u: int, v: int) -> int:
    n, m = t + u + v, u + v
    return n * (n + 1) * (n + 2) // 6 + m * (m + 1) // 2 + v


@inline
def _add(vectors: Any, at: int, value: Any) -> None:
    store(vectors, at, load_row(vectors, at) + value)


@bare_kernel
def _tabulate(
    centre: np.ndarray,
    depth: float,
    form: np.ndarray,
    extent: np.ndarray,
    tables: np.ndarray,
    box: np.ndarray,
) -> None:
    """Fill tables[axis, power, point], and box[axis] = (points, first index, its offset)."""
    offset, root, table = scratch(3), math.sqrt(depth), address(tables)
    _, powers, length = tables.shape
    for axis in range(3):
        nearest = int(centre[axis] + 0.5)
        offset[axis] = centre[axis] - nearest
        box[axis, 1] = math.ceil(centre[axis] - extent[axis] * root)
        box[axis, 0] = int(centre[axis] + extent[axis] * root) + 1 - box[axis, 1]
        box[axis, 2] = box[axis, 1] - nearest
    for point in range(0, max(box[0, 0], box[1, 0], box[2, 0]), ROW):
        lanes = load_row(address(_LANES), 0) + point
        for axis in range(3):
            pull = form[axis, 0] * offset[0] + form[axis, 1] * offset[1] + form[axis, 2] * offset[2]
            n = lanes + box[axis, 2]
            value = exp((2 * pull - form[axis, axis] * n) * n - pull * offset[axis])
            value = if_above(lanes, box[axis, 0] - 1, 0.0, value)  # keeps the axes' symmetry
            for power in range(powers):
                store(table, (axis * powers + power) * length + point, value)
                value *= n - offset[axis]


@inline
def _cross_rows(windows: Windows, window: int, box: np.ndarray, i: int) -> tuple[int, int, int]:
    """Where the xy, xz and yz tables start for plane i of a box."""
    _, _, height, width = windows.cross.shape
    x, y, z = windows.reach + box[0, 2] + i, windows.reach + box[1, 2], windows.reach + box[2, 2]
    first = 3 * window * height
    return (
        (first + x) * width + y,
        (first + height + x) * width + z,
        (first + 2 * height + y) * width + z,
    )


@cache
def collocator(degree: int, skewed: bool) -> Any:
    """The kernel that adds sum_k coefficients[row, k] monomial_k(d) exp(-d.Q.d) to a patch."""
    n = degree + 1
    line_size = ROW * n

    def collocate(
        coefficients: np.ndarray,
        boxes: Boxes,
        cut: float,
        windows: Windows,
        tables: np.ndarray,
        work: np.ndarray,
        box: np.ndarray,
        patch: np.ndarray,
    ) -> None:
        grid, table, cross = address(patch), address(tables), address(windows.cross)
        length, line, planes = tables.shape[2], scratch(line_size), address(work)
        _, ny, nz = patch.shape
        for task in range(len(boxes.depths)):
            depth, window, row = boxes.depths[task] - cut, boxes.windows[task], boxes.rows[task]
            if depth <= 0:
                continue
            shape = windows.forms[window], windows.extents[window]
            _tabulate(boxes.centres[task], depth, shape[0], shape[1], tables, box)
            rows, columns = box[1, 0], box[2, 0]
            for k in range(0, columns, ROW):
                for t in range(n):
                    for u in range(n):
                        value = fill_row(0.0)
                        for v in range(n):
                            if t + u + v < n:
                                z = load_row(table, (2 * n + v) * length + k)
                                value += coefficients[row, _monomial(t, u, v)] * z
                        if t + u < n:
                            store(planes, k * n * n + ROW * (t * n + u), value)
            for i in range(box[0, 0]):
                xy, xz, yz = _cross_rows(windows, window, box, i)
                corner = ((box[0, 1] + i) * ny + box[1, 1]) * nz + box[2, 1]
                for k in range(0, columns, ROW):
                    for u in range(n):
                        value = fill_row(0.0)
                        for t in range(n):
                            if t + u < n:
                                plane = load_row(planes, k * n * n + ROW * (t * n + u))
                                value += table[t * length + i] * plane
                        store(line, ROW * u, value * load_row(cross, xz + k) if skewed else value)
                    for j in range(rows):
                        value = fill_row(0.0) if skewed else load_row(grid, corner + j * nz + k)
                        for u in range(n):
                            value += table[(n + u) * length + j] * load_row(line, ROW * u)
                        if skewed:
                            value *= cross[xy + j] * load_row(
                                cross, yz + j * windows.cross.shape[3] + k
                            )
                            value += load_row(grid, corner + j * nz + k)
                        store(grid, corner + j * nz + k, value)

    return variant(collocate, degree, skewed)


@cache
def integrator(degree: int, skewed: bool) -> Any:
    """The transpose of `collocator`: the moments of a patch under each Gaussian."""
    n, monomials = degree + 1, count(degree)
    line_size, sums_size = ROW * n, ROW * monomials

    def integrate(
        moments: np.ndarray,
        boxes: Boxes,
        cut: float,
        windows: Windows,
        tables: np.ndarray,
        work: np.ndarray,
        box: np.ndarray,
        patch: np.ndarray,
    ) -> None:
        grid, table, cross = address(patch), address(tables), address(windows.cross)
        length, line, planes = tables.shape[2], scratch(line_size), address(work)
        sums = scratch(sums_size)
        _, ny, nz = patch.shape
        for task in range(len(boxes.depths)):
            depth, window, row = boxes.depths[task] - cut, boxes.windows[task], boxes.rows[task]
            if depth <= 0:
                continue
            shape = windows.forms[window], windows.extents[window]
            _tabulate(boxes.centres[task], depth, shape[0], shape[1], tables, box)
            rows, columns = box[1, 0], box[2, 0]
            for k in range(0, columns, ROW):
                for t in range(n):
                    for u in range(n - t):
                        store(planes, k * n * n + ROW * (t * n + u), fill_row(0.0))
            for i in range(box[0, 0]):
                xy, xz, yz = _cross_rows(windows, window, box, i)
                corner = ((box[0, 1] + i) * ny + box[1, 1]) * nz + box[2, 1]
                for k in range(0, columns, ROW):
                    for u in range(n):
                        store(line, ROW * u, fill_row(0.0))
                    for j in range(rows):
                        value = load_row(grid, corner + j * nz + k)
                        if skewed:
                            value *= cross[xy + j] * load_row(
                                cross, yz + j * windows.cross.shape[3] + k
                            )
                        for u in range(n):
                            _add(line, ROW * u, table[(n + u) * length + j] * value)
                    for u in range(n):
                        value = load_row(line, ROW * u)
                        if skewed:
                            value *= load_row(cross, xz + k)
                        for t in range(n):
                            if t + u < n:
                                at = k * n * n + ROW * (t * n + u)
                                _add(planes, at, table[t * length + i] * value)
            for m in range(monomials):
                store(sums, ROW * m, fill_row(0.0))
            for k in range(0, columns, ROW):
                for t in range(n):
                    for u in range(n):
                        for v in range(n):
                            if t + u + v < n:
                                z = load_row(table, (2 * n + v) * length + k)
                                value = z * load_row(planes, k * n * n + ROW * (t * n + u))
                                _add(sums, ROW * _monomial(t, u, v), value)
            for m in range(monomials):
                moments[row, m] = total(load_row(sums, ROW * m))

    return variant(integrate, degree, skewed)
