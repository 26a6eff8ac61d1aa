"""The innermost kernels: polynomials times Gaussians, onto a subgrid and back.

Everything is in units of mesh steps. A Gaussian is exp(-d.Q.d) about its centre, and is cut off
outside a box, which grows with its depth: the logarithm of its charge over the threshold. It is a
product of three one-dimensional tables. In a skewed cell three two-dimensional tables hold the
cross terms of Q; they are taken about the nearest mesh point, so they serve all centres. Vectors
run along z. There is a kernel for each degree, so that sums over powers unroll, and for each
precision, which is that of the subgrid.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kspy.jit import inline, variant
from kspy.jit.processor import flush_subnormals, prefetch, restore_mode
from kspy.jit.simd import (
    LINE,
    address,
    exp,
    fill_row,
    if_above,
    lanes_of,
    load_row,
    row_lanes,
    scratch,
    single_exp,
    store,
    total,
)
from kspy.system.polynomials import count

#: The most planes of a box that are worked on at once, with one load of each factor of y.
PLANES = 2
_AHEAD = 4  # boxes, whose coefficients are on their way from memory


class Windows(NamedTuple):
    """The narrowed Gaussians exp(-d.Q.d) of one level: one window for each kind of product."""

    forms: np.ndarray  # Q
    #: A box reaches extent * sqrt(depth) from its centre along each axis.
    extents: np.ndarray
    #: The cross factors exp(-2 Q_ab n_a n_b), as [window, (xy, xz, yz), reach + n_a, reach + n_b].
    #: The last two axes are padded.
    cross: np.ndarray
    #: No box goes further than this from its nearest mesh point.
    reach: int


class GaussianList(NamedTuple):
    """The Gaussians that a kernel puts on a subgrid, in the order in which it visits them."""

    centres: np.ndarray  # in the subgrid's indices
    depths: np.ndarray
    #: Each Gaussian's index in `Windows`.
    windows: np.ndarray
    #: Each Gaussian's row in the array of coefficients or moments.
    rows: np.ndarray


@inline
def _monomial(t: int, u: int, v: int) -> int:
    """The index of x^t y^u z^v among the monomials, as in `polynomials.index`."""
    n, m = t + u + v, u + v
    return n * (n + 1) * (n + 2) // 6 + m * (m + 1) // 2 + v


@inline
def _add(vectors: Any, at: int, value: Any) -> None:
    store(vectors, at, load_row(vectors, at) + value)


@inline
def _fetch_row(rows: np.ndarray, row: int) -> None:
    for k in range(0, rows.shape[1], LINE // rows.itemsize):
        prefetch(address(rows), row * rows.shape[1] + k)


@inline
def _tabulate(
    centre: np.ndarray,
    depth: float,
    form: np.ndarray,
    extent: np.ndarray,
    powers: int,
    tables: np.ndarray,
    box: Any,
) -> None:
    """Fill tables[axis, power, point], and box[axis + (0, 3, 6)] = points, first index, its offset.

    The offset is from the nearest mesh point. Beyond the box, a table is zero to the end of a row.
    """
    offset, root, table = scratch(3, 0.0), math.sqrt(depth), address(tables)
    length, number = tables.shape[2], tables.dtype.type
    for axis in range(3):
        nearest = int(centre[axis] + 0.5)
        offset[axis] = centre[axis] - nearest
        box[3 + axis] = math.ceil(centre[axis] - extent[axis] * root)
        box[axis] = int(centre[axis] + extent[axis] * root) + 1 - box[3 + axis]
        box[6 + axis] = box[3 + axis] - nearest
    counting, row = scratch(8, number(0)), lanes_of(load_row(table, 0))
    for lane in range(row):
        counting[lane] = lane
    for point in range(0, max(box[0], box[1], box[2]), row):
        lanes = load_row(counting, 0) + point
        for axis in range(3):
            pull = form[axis, 0] * offset[0] + form[axis, 1] * offset[1] + form[axis, 2] * offset[2]
            n = lanes + box[6 + axis]
            exponent = (2 * pull - form[axis, axis] * n) * n - pull * offset[axis]
            value = exp(exponent) if row == 4 else single_exp(exponent)
            value = if_above(lanes, box[axis] - 1, 0.0, value)  # keeps the axes' symmetry
            for power in range(powers):
                store(table, (axis * powers + power) * length + point, value)
                value *= n - offset[axis]


@inline
def _cross_rows(windows: Windows, window: int, box: Any, i: int) -> tuple[int, int, int]:
    """Where the xy, xz and yz tables start for plane i of a box."""
    _, _, height, width = windows.cross.shape
    x, y, z = windows.reach + box[6] + i, windows.reach + box[7], windows.reach + box[8]
    first = 3 * window * height
    return (
        (first + x) * width + y,
        (first + height + x) * width + z,
        (first + 2 * height + y) * width + z,
    )


def _planes_at_once(degree: int) -> int:
    """How many planes a kernel takes together: as many as leave each power of y a register."""
    return PLANES if degree < 7 else 1


@cache
def collocator(degree: int, skewed: bool, precision: type) -> Any:
    """The kernel that adds sum_k coefficients[row, k] monomial_k(d) exp(-d.Q.d) to a subgrid.

    It takes the boxes whose depths lie between two bounds, and leaves out `cut` of each depth.
    """
    n, lanes, group, zero = degree + 1, row_lanes(precision), _planes_at_once(degree), precision(0)
    line_size, sums_size = lanes * n * group, lanes * group

    def collocate(
        coefficients: np.ndarray,
        gaussians: GaussianList,
        cut: float,
        shallowest: float,
        deepest: float,
        windows: Windows,
        tables: np.ndarray,
        work: np.ndarray,
        subgrid: np.ndarray,
    ) -> None:
        grid, table, cross = address(subgrid), address(tables), address(windows.cross)
        length, planes, width = tables.shape[2], address(work), windows.cross.shape[3]
        box, line, sums = scratch(9, len(work)), scratch(line_size, zero), scratch(sums_size, zero)
        (_, ny, nz), mode = subgrid.shape, flush_subnormals()
        for task in range(len(gaussians.depths)):
            ahead = min(task + _AHEAD, len(gaussians.depths) - 1)
            if shallowest < gaussians.depths[ahead] <= deepest:
                _fetch_row(coefficients, gaussians.rows[ahead])
            if not shallowest < gaussians.depths[task] <= deepest:
                continue
            depth, window, row = (
                gaussians.depths[task] - cut,
                gaussians.windows[task],
                gaussians.rows[task],
            )
            shape = windows.forms[window], windows.extents[window]
            _tabulate(gaussians.centres[task], depth, shape[0], shape[1], n, tables, box)
            for k in range(0, box[2], lanes):
                for t in range(n):
                    for u in range(n):
                        value = fill_row(zero)
                        for v in range(n):
                            if t + u + v < n:
                                z = load_row(table, (2 * n + v) * length + k)
                                value += coefficients[row, _monomial(t, u, v)] * z
                        if t + u < n:
                            store(planes, k * n * n + lanes * (t * n + u), value)
            for i in range(0, box[0], group):
                xy, xz, yz = _cross_rows(windows, window, box, i)
                corner = ((box[3] + i) * ny + box[4]) * nz + box[5]
                for k in range(0, box[2], lanes):
                    for u in range(n):
                        for p in range(group):
                            value = fill_row(zero)
                            for t in range(n):
                                if t + u < n:
                                    plane = load_row(planes, k * n * n + lanes * (t * n + u))
                                    value += table[t * length + i + p] * plane
                            if skewed:
                                value *= load_row(cross, xz + p * width + k)
                            store(line, lanes * (p * n + u), value)
                    for j in range(box[1]):
                        at = corner + j * nz + k
                        for p in range(group):
                            value = fill_row(zero) if skewed else load_row(grid, at + p * ny * nz)
                            for u in range(n):
                                y = table[(n + u) * length + j]
                                value += y * load_row(line, lanes * (p * n + u))
                            if skewed:
                                value *= cross[xy + p * width + j] * load_row(
                                    cross, yz + j * width + k
                                )
                                value += load_row(grid, at + p * ny * nz)
                            store(sums, lanes * p, value)
                        for p in range(group):
                            store(grid, at + p * ny * nz, load_row(sums, lanes * p))
        restore_mode(mode)

    return variant(collocate, degree, skewed, lanes)


@cache
def integrator(degree: int, skewed: bool, precision: type) -> Any:
    """The transpose of `collocator`: the moments of a subgrid under each Gaussian."""
    n, lanes, group, zero = degree + 1, row_lanes(precision), _planes_at_once(degree), precision(0)
    monomials = count(degree)
    line_size, sums_size = lanes * n * group, lanes * monomials

    def integrate(
        moments: np.ndarray,
        gaussians: GaussianList,
        cut: float,
        shallowest: float,
        deepest: float,
        windows: Windows,
        tables: np.ndarray,
        work: np.ndarray,
        subgrid: np.ndarray,
    ) -> None:
        grid, table, cross = address(subgrid), address(tables), address(windows.cross)
        length, planes, width = tables.shape[2], address(work), windows.cross.shape[3]
        box, line, sums = scratch(9, len(work)), scratch(line_size, zero), scratch(sums_size, zero)
        (_, ny, nz), mode = subgrid.shape, flush_subnormals()
        for task in range(len(gaussians.depths)):
            if not shallowest < gaussians.depths[task] <= deepest:
                continue
            _fetch_row(moments, gaussians.rows[task])
            depth, window, row = (
                gaussians.depths[task] - cut,
                gaussians.windows[task],
                gaussians.rows[task],
            )
            shape = windows.forms[window], windows.extents[window]
            _tabulate(gaussians.centres[task], depth, shape[0], shape[1], n, tables, box)
            for k in range(0, box[2], lanes):
                for t in range(n):
                    for u in range(n - t):
                        store(planes, k * n * n + lanes * (t * n + u), fill_row(zero))
            for i in range(0, box[0], group):
                xy, xz, yz = _cross_rows(windows, window, box, i)
                corner = ((box[3] + i) * ny + box[4]) * nz + box[5]
                for k in range(0, box[2], lanes):
                    for u in range(n * group):
                        store(line, lanes * u, fill_row(zero))
                    for j in range(box[1]):
                        for p in range(group):
                            value = load_row(grid, corner + (p * ny + j) * nz + k)
                            if skewed:
                                value *= cross[xy + p * width + j] * load_row(
                                    cross, yz + j * width + k
                                )
                            for u in range(n):
                                _add(line, lanes * (p * n + u), table[(n + u) * length + j] * value)
                    for p in range(group * skewed):
                        for u in range(n):
                            at = lanes * (p * n + u)
                            store(
                                line, at, load_row(line, at) * load_row(cross, xz + p * width + k)
                            )
                    for u in range(n):
                        for t in range(n):
                            if t + u < n:
                                at = k * n * n + lanes * (t * n + u)
                                value = load_row(planes, at)
                                for p in range(group):
                                    x = table[t * length + i + p]
                                    value += x * load_row(line, lanes * (p * n + u))
                                store(planes, at, value)
            for m in range(monomials):
                store(sums, lanes * m, fill_row(zero))
            for k in range(0, box[2], lanes):
                for t in range(n):
                    for u in range(n):
                        for v in range(n):
                            if t + u + v < n:
                                z = load_row(table, (2 * n + v) * length + k)
                                value = z * load_row(planes, k * n * n + lanes * (t * n + u))
                                _add(sums, lanes * _monomial(t, u, v), value)
            for m in range(monomials):
                moments[row, m] = total(load_row(sums, lanes * m))
        restore_mode(mode)

    return variant(integrate, degree, skewed, lanes)
