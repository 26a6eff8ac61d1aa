"""The kernels that run `polynomial_transform`'s programs: P to polynomials, back, and forces.

One call serves many kinds of product, since threads that return to Python often wait for each
other there. `expand` and `contract` take those products that need the precision of `work`:
double if they are deeper than `border`, and single if only deeper than `cut`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kspy.grid.polynomial_transform import FROM_FIRST, FROM_SECOND, ONE, VARIABLES, WEIGHT
from kspy.grid.product_kinds import KindTable
from kspy.jit import bare_kernel, inline
from kspy.jit.processor import prefetch
from kspy.jit.simd import (
    BATCH,
    LINE,
    address,
    fill_batch,
    load_batch,
    scratch,
    store,
    total,
)
from kspy.system import polynomials

_IN_A_LINE = LINE // 8  # elements of a block


class Runs(NamedTuple):
    """A list of products, cut into runs. A run is of one kind, and has its deepest first."""

    #: For each run: the index of its first product, with one more entry for the end; and its kind.
    starts: np.ndarray
    kinds: np.ndarray
    #: For each product: its pair of atoms; its weight exp(-ab R^2 / (a + b)), doubled if R > 0; and
    #: its depth, ln(charge / threshold).
    pairs: np.ndarray
    weights: np.ndarray
    depths: np.ndarray
    #: For each pair: its two atoms, the vector between them, and where its block starts.
    first: np.ndarray
    second: np.ndarray
    vectors: np.ndarray
    offsets: np.ndarray


class Transforms(NamedTuple):
    """For each kind, a sparse matrix T. Polynomials c go out as c T, and moments come in as T m."""

    starts: np.ndarray
    #: Each element's row and column, as positions in an array of registers: shape (n, 2).
    positions: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, matrices: Sequence[np.ndarray]) -> Transforms:
        """The sparse form of these dense matrices, one for each kind."""
        stacked = np.array(matrices)
        kinds, rows, columns = np.nonzero(stacked)
        order = np.lexsort((columns - rows, kinds))  # so that no sum waits for the one before
        positions = BATCH * np.stack([rows, columns], axis=1)[order].astype(np.uint32)
        starts = np.searchsorted(kinds, np.arange(len(stacked) + 1))
        return cls(starts, positions, stacked[kinds, rows, columns][order])


@cache
def derivative_table(degree: int) -> np.ndarray:
    """What d/dx of a monomial times a Gaussian needs, as [axis, 3, monomial].

    The middle index gives the monomial's power along the axis, then the indices of the monomials
    with that power lowered and raised by one.
    """
    powers, index = polynomials.powers(degree + 1), polynomials.index
    return np.array(
        [
            [powers[:, axis], index(np.maximum(powers - step, 0)), index(powers + step)]
            for axis, step in enumerate(np.eye(3, dtype=int))
        ]
    )


@inline
def _end_above(runs: Runs, run: int, depth: float) -> int:
    """The end of those products of a run that are deeper than `depth`, by bisection."""
    low, high = runs.starts[run], runs.starts[run + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if runs.depths[middle] > depth else (low, middle)
    return low


@inline
def _bounds(runs: Runs, run: int, cut: float, border: float, work: np.ndarray) -> tuple[int, int]:
    """The run's products that are deeper than `cut`, and need the precision of `work`."""
    first, stop = runs.starts[run], _end_above(runs, run, cut)
    deep = _end_above(runs, run, border)
    deep = min(stop, deep + (first - deep) % BATCH)
    return (first, deep) if work.itemsize == 8 else (deep, stop)


@inline
def _clear(first: int, last: int, work: np.ndarray) -> None:
    for register in range(first, last):
        store(address(work), register * BATCH, fill_batch(work.dtype.type(0)))


@inline
def _add(registers: Any, at: int, value: Any) -> None:
    store(registers, at, load_batch(registers, at) + value)


@inline
def _elements(table: KindTable, kind: int) -> tuple[np.ndarray, int]:
    """The elements of a block that a kind reads, and the first of their registers."""
    elements = table.elements[table.starts[kind, 1] : table.starts[kind + 1, 1]]
    return elements, table.registers[kind] - len(elements)


@inline
def _fetch_block(runs: Runs, product: int, elements: np.ndarray, values: Any) -> None:
    """Ask early for a later product's elements: in order of depth, the blocks lie far apart."""
    if product < runs.starts[-1]:
        offset = runs.offsets[runs.pairs[product]]
        for k in range(0, len(elements), _IN_A_LINE):
            prefetch(values, offset + elements[k])


@inline
def _begin(table: KindTable, kind: int, runs: Runs, start: int, lanes: int, work: Any) -> None:
    """Set a batch's variables, and clear the registers that follow, up to the block's."""
    _clear(0, _elements(table, kind)[1], work)
    registers, fraction = address(work), table.fractions[kind]
    for lane in range(lanes):
        registers[ONE * BATCH + lane] = 1.0
        registers[WEIGHT * BATCH + lane] = runs.weights[start + lane]
        for axis in range(3):
            along = runs.vectors[runs.pairs[start + lane], axis]
            registers[(FROM_FIRST + axis) * BATCH + lane] = fraction * along
            registers[(FROM_SECOND + axis) * BATCH + lane] = (fraction - 1) * along


@inline
def _run(
    table: KindTable, kind: int, runs: Runs, start: int, lanes: int, data: Any, work: Any
) -> None:
    """Leave a batch's polynomials in the registers that follow the variables."""
    _begin(table, kind, runs, start, lanes, work)
    (elements, block), values, registers = _elements(table, kind), address(data), address(work)
    for lane in range(BATCH):
        _fetch_block(runs, start + BATCH + lane, elements, values)
        offset = runs.offsets[runs.pairs[start + min(lane, lanes - 1)]]
        for k in range(len(elements)):
            registers[(block + k) * BATCH + lane] = values[offset + elements[k]]
    operations, factors = address(table.operations), address(table.factors)
    for k in range(table.starts[kind, 0], table.starts[kind + 1, 0]):
        scale = factors[k] * load_batch(registers, operations[3 * k + 2])
        _add(registers, operations[3 * k], scale * load_batch(registers, operations[3 * k + 1]))


@inline
def _take_moments(
    transforms: Transforms, kind: int, moments: Any, lanes: int, spare: Any, work: Any
) -> None:
    """Add T m to the registers of `work` that follow the variables."""
    source, target = address(spare), address(work)
    if lanes < BATCH:
        _clear(0, moments.shape[1], spare)
    for lane in range(lanes):
        for k in range(moments.shape[1]):
            source[k * BATCH + lane] = moments[lane, k]
    positions, factors = address(transforms.positions), address(transforms.factors)
    for k in range(transforms.starts[kind], transforms.starts[kind + 1]):
        value = factors[k] * load_batch(source, positions[2 * k + 1])
        _add(target, VARIABLES * BATCH + positions[2 * k], value)


@bare_kernel
def expand(
    table: KindTable,
    runs: Runs,
    transforms: Transforms,
    cut: float,
    border: float,
    data: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    """result[product] = its polynomial times T, for the matrix with the blocks `data`."""
    registers, transformed = address(work[0]), address(work[1])
    positions, factors = address(transforms.positions), address(transforms.factors)
    for run, kind in enumerate(runs.kinds):
        first, stop = _bounds(runs, run, cut, border, work)
        for start in range(first, stop, BATCH):
            lanes, rows = min(BATCH, stop - start), result[start - runs.starts[0] :]
            _run(table, kind, runs, start, lanes, data, work[0])
            _clear(0, table.monomials, work[1])
            for k in range(transforms.starts[kind], transforms.starts[kind + 1]):
                value = load_batch(registers, VARIABLES * BATCH + positions[2 * k])
                _add(transformed, positions[2 * k + 1], factors[k] * value)
            for lane in range(lanes):
                for k in range(table.monomials):
                    rows[lane, k] = transformed[k * BATCH + lane]


@bare_kernel
def contract(
    table: KindTable,
    runs: Runs,
    transforms: Transforms,
    cut: float,
    border: float,
    data: np.ndarray,
    moments: np.ndarray,
    work: np.ndarray,
) -> None:
    """The transpose of `expand`, added to `data`."""
    registers, values = address(work[0]), address(data)
    operations, factors = address(table.operations), address(table.factors)
    for run, kind in enumerate(runs.kinds):
        (first, stop), (elements, block) = (
            _bounds(runs, run, cut, border, work),
            _elements(table, kind),
        )
        for start in range(first, stop, BATCH):
            lanes, rows = min(BATCH, stop - start), moments[start - runs.starts[0] :]
            _begin(table, kind, runs, start, lanes, work[0])
            _clear(block, block + len(elements), work[0])
            _take_moments(transforms, kind, rows, lanes, work[1], work[0])
            for k in range(table.starts[kind + 1, 0] - 1, table.starts[kind, 0] - 1, -1):
                scale = factors[k] * load_batch(registers, operations[3 * k + 2])
                value = scale * load_batch(registers, operations[3 * k])
                _add(registers, operations[3 * k + 1], value)
            for lane in range(lanes):
                _fetch_block(runs, start + BATCH + lane, elements, values)
                offset = runs.offsets[runs.pairs[start + lane]]
                for k in range(len(elements)):
                    values[offset + elements[k]] += registers[(block + k) * BATCH + lane]


@inline
def _shift_and_strain(
    exponent: float, monomials: int, neighbours: np.ndarray, work: np.ndarray, sums: Any
) -> None:
    """`polynomials.shift_and_strain` for the polynomials in work[0] and the moments in work[2].

    The registers (axis, 0) of `sums` get the derivative by the centre, and (axis, 1 + b) that by
    the strain.
    """
    coefficients, derivative, moments = address(work[0]), address(work[1]), address(work[2])
    for axis in range(3):
        # The integral of v d/dx (monomial k times the Gaussian).
        for k in range(neighbours.shape[2]):
            lowered = load_batch(moments, (VARIABLES + neighbours[axis, 1, k]) * BATCH)
            raised = load_batch(moments, (VARIABLES + neighbours[axis, 2, k]) * BATCH)
            store(derivative, k * BATCH, neighbours[axis, 0, k] * lowered - (2 * exponent) * raised)
        for k in range(monomials):
            coefficient = load_batch(coefficients, (VARIABLES + k) * BATCH)
            _add(sums, 4 * axis * BATCH, 0.0 - coefficient * load_batch(derivative, k * BATCH))
            for other in range(3):
                value = load_batch(derivative, neighbours[other, 2, k] * BATCH)
                if axis == other:  # x f' = (x f)' - f
                    value -= load_batch(moments, (VARIABLES + k) * BATCH)
                _add(sums, (4 * axis + 1 + other) * BATCH, coefficient * value)


@inline
def _run_adjoint(table: KindTable, kind: int, registers: Any, adjoint: Any) -> None:
    """Run a program backwards, from dE/d(polynomials) to dE/d(variables), undoing its steps."""
    operations = address(table.operations)
    for k in range(table.starts[kind + 1, 0] - 1, table.starts[kind, 0] - 1, -1):
        target, source, variable = operations[3 * k], operations[3 * k + 1], operations[3 * k + 2]
        if variable == ONE:  # these come first, and only bring in the block
            break
        scale, value = load_batch(registers, variable), load_batch(registers, source)
        _add(registers, target, 0.0 - scale * value)
        _add(adjoint, variable, value * load_batch(adjoint, target))
        _add(adjoint, source, scale * load_batch(adjoint, target))


@bare_kernel
def differentiate(
    table: KindTable,
    runs: Runs,
    transforms: Transforms,
    data: np.ndarray,
    moments: np.ndarray,
    neighbours: np.ndarray,
    by_centre: np.ndarray,
    gradient: np.ndarray,
    strain: np.ndarray,
    work: np.ndarray,
) -> float:
    """Return the sum of polynomials times moments, and add its derivatives to the arrays.

    If `by_centre` is empty, it follows from moments that go two degrees above the polynomials.
    All is in double precision: rounding a program's factors would bias the energy.
    """
    registers, adjoint, sums = address(work[0]), address(work[2]), address(work[3])
    by_vector, energy = scratch(BATCH, 0.0), 0.0
    for run, kind in enumerate(runs.kinds):
        first, stop, fraction = runs.starts[run], runs.starts[run + 1], table.fractions[kind]
        for start in range(first, stop, BATCH):
            lanes, row = min(BATCH, stop - start), start - runs.starts[0]
            _run(table, kind, runs, start, lanes, data, work[0])
            _clear(0, VARIABLES + moments.shape[1], work[2])
            _take_moments(transforms, kind, moments[row:], lanes, work[1], work[2])
            _clear(0, 12, work[3])
            if not len(by_centre):
                _shift_and_strain(table.exponents[kind], table.monomials, neighbours, work, sums)
            for lane in range(lanes if len(by_centre) else 0):
                for axis in range(3):
                    sums[4 * axis * BATCH + lane] = by_centre[row + lane, axis]
            _clear(VARIABLES + table.monomials, _elements(table, kind)[1], work[2])
            _run_adjoint(table, kind, registers, adjoint)
            energies = load_batch(registers, WEIGHT * BATCH) * load_batch(adjoint, WEIGHT * BATCH)
            energy += total(energies)
            for axis in range(3):
                value = (
                    fraction * load_batch(adjoint, (FROM_FIRST + axis) * BATCH)
                    + (fraction - 1) * load_batch(adjoint, (FROM_SECOND + axis) * BATCH)
                    - (2 * table.reduced[kind]) * energies * _vectors(registers, axis)
                )
                for other in range(3):
                    direct = load_batch(sums, (4 * axis + 1 + other) * BATCH)
                    strain[axis, other] += total(direct + value * _vectors(registers, other))
                store(by_vector, 0, value)
                for lane in range(lanes):
                    pair, centre = runs.pairs[start + lane], sums[4 * axis * BATCH + lane]
                    gradient[runs.first[pair], axis] += (1 - fraction) * centre - by_vector[lane]
                    gradient[runs.second[pair], axis] += fraction * centre + by_vector[lane]
    return energy


@inline
def _vectors(registers: Any, axis: int) -> Any:
    """One component of the vector from each lane's first atom to its second."""
    from_first = load_batch(registers, (FROM_FIRST + axis) * BATCH)
    return from_first - load_batch(registers, (FROM_SECOND + axis) * BATCH)
