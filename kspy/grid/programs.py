"""From a block of P to the polynomial that multiplies a product of two Gaussians, and back.

The map is linear and sparse, so it is written down once as a list of operations

    register[target] += factor * variable * register[source]

which run on a batch of products at a time, one in each vector lane. Run backwards with source
and target swapped, the same list gives the transpose, and the derivatives by the variables.
One small interpreter so serves every angular momentum.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kspy.jit import bare_kernel, inline
from kspy.jit.simd import BATCH, address, aligned, fill_batch, load_batch, store
from kspy.system import polynomials

# The first registers hold the variables: 1, the product's weight, and its centre as seen from
# the first atom and from the second.
ONE, WEIGHT, FROM_FIRST, FROM_SECOND, VARIABLES = 0, 1, 2, 5, 8


class Program(NamedTuple):
    #: (n, 3): target, source and variable, as positions in the array of registers.
    operations: np.ndarray
    factors: np.ndarray
    #: The elements of the block that are read into the last registers.
    elements: np.ndarray
    registers: int
    #: The centre lies this share of the way from the first atom to the second.
    share: float


class Batch(NamedTuple):
    """Products that share a program; `members` indexes the pairs' `offsets` and `vectors`."""

    members: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    vectors: np.ndarray


def write_program(
    left: np.ndarray, right: np.ndarray, degrees: tuple[int, int], share: float
) -> Program:
    """`left` and `right` give each function of an atom as a polynomial about that atom."""
    rows, columns = (np.flatnonzero(side.any(axis=1)) for side in (left, right))
    elements = (rows[:, None] * len(right) + columns).ravel()
    left, right = left[rows], right[columns]
    full, recentre = _recentring(*degrees)
    half = full.max() + 1 + np.arange(left.shape[1] * len(right)).reshape(-1, len(right))
    block = half.max() + 1 + np.arange(len(elements)).reshape(len(left), -1)
    (i, a), (j, b) = np.nonzero(left), np.nonzero(right)
    used = np.unique(a)
    steps = [
        _operations(half[a], block[i], ONE, left[i, a][:, None]),
        _operations(full[used][:, b], half[used][:, j], ONE, right[j, b]),
        recentre,
    ]
    table = np.concatenate(steps)
    positions = (BATCH * table[:, :3]).astype(np.uint32)
    return Program(positions, table[:, 3].copy(), elements, int(block.max()) + 1, share)


def _operations(*columns: Any) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 4)


@cache
def _recentring(left: int, right: int) -> tuple[np.ndarray, np.ndarray]:
    """Registers for products of monomials about the two atoms, and the operations that move both
    to the common centre, by Horner's scheme, and sum them into the result."""
    a, b = polynomials.powers(left), polynomials.powers(right)
    first = VARIABLES + polynomials.count(left + right)
    full = first + np.arange(len(a) * len(b)).reshape(len(a), len(b))
    steps = []
    for registers, powers, variable in (full, a, FROM_FIRST), (full.T, b, FROM_SECOND):
        for axis, step in enumerate(np.eye(3, dtype=int)):
            for lowest in range(powers.max()):
                for power in range(powers.max(), lowest, -1):
                    source = np.flatnonzero(powers[:, axis] == power)
                    target = polynomials.index(powers[source] - step)
                    steps.append(
                        _operations(registers[target], registers[source], variable + axis, 1.0)
                    )
    steps.append(_operations(VARIABLES + polynomials.index(a[:, None] + b), full, WEIGHT, 1.0))
    return full, np.concatenate(steps)


def new_registers(program: Program, precision: type = np.float64) -> np.ndarray:
    """Their precision is the one in which the program runs."""
    return aligned(program.registers * BATCH, dtype=precision)


@inline
def _clear(first: int, last: int, work: np.ndarray) -> None:
    for register in range(first, last):
        store(address(work), register * BATCH, fill_batch(work.dtype.type(0)))


@inline
def _begin(program: Program, batch: Batch, start: int, stop: int, work: np.ndarray) -> None:
    _clear(0, program.registers - len(program.elements), work)
    registers = address(work)
    for lane in range(min(BATCH, stop - start)):
        registers[ONE * BATCH + lane] = 1.0
        registers[WEIGHT * BATCH + lane] = batch.weights[start + lane]
        for axis in range(3):
            along = batch.vectors[batch.members[start + lane], axis]
            registers[(FROM_FIRST + axis) * BATCH + lane] = program.share * along
            registers[(FROM_SECOND + axis) * BATCH + lane] = (program.share - 1) * along


@inline
def _put(values: np.ndarray, start: int, stop: int, registers: Any) -> None:
    for lane in range(min(BATCH, stop - start)):
        for k in range(values.shape[1]):
            registers[(VARIABLES + k) * BATCH + lane] = values[start + lane, k]


@inline
def _add(registers: Any, at: int, value: Any) -> None:
    store(registers, at, load_batch(registers, at) + value)


@inline
def _run(
    program: Program, batch: Batch, start: int, stop: int, data: np.ndarray, work: np.ndarray
) -> None:
    _begin(program, batch, start, stop, work)
    first, values, registers = (
        program.registers - len(program.elements),
        address(data),
        address(work),
    )
    for lane in range(BATCH):
        offset = batch.offsets[batch.members[min(start + lane, stop - 1)]]
        for k in range(len(program.elements)):
            registers[(first + k) * BATCH + lane] = values[offset + program.elements[k]]
    for k in range(len(program.factors)):
        target, source = program.operations[k, 0], program.operations[k, 1]
        scale = program.factors[k] * load_batch(registers, program.operations[k, 2])
        _add(registers, target, scale * load_batch(registers, source))


@bare_kernel
def expand(
    program: Program,
    batch: Batch,
    first: int,
    stop: int,
    data: np.ndarray,
    work: np.ndarray,
    result: np.ndarray,
) -> None:
    """result[first:stop] = those products' polynomials, for the matrix with blocks `data`."""
    registers = address(work)
    for start in range(first, stop, BATCH):
        _run(program, batch, start, stop, data, work)
        for lane in range(min(BATCH, stop - start)):
            for k in range(result.shape[1]):
                result[start + lane, k] = registers[(VARIABLES + k) * BATCH + lane]


@bare_kernel
def contract(
    program: Program,
    batch: Batch,
    first: int,
    stop: int,
    moments: np.ndarray,
    work: np.ndarray,
    data: np.ndarray,
) -> None:
    """The transpose of `expand`, added to `data`."""
    registers, values = address(work), address(data)
    block = program.registers - len(program.elements)
    for start in range(first, stop, BATCH):
        _begin(program, batch, start, stop, work)
        _clear(block, program.registers, work)
        _put(moments, start, stop, registers)
        for k in range(len(program.factors) - 1, -1, -1):
            target, source = program.operations[k, 0], program.operations[k, 1]
            scale = program.factors[k] * load_batch(registers, program.operations[k, 2])
            _add(registers, source, scale * load_batch(registers, target))
        for lane in range(min(BATCH, stop - start)):
            offset = batch.offsets[batch.members[start + lane]]
            for k in range(len(program.elements)):
                values[offset + program.elements[k]] += registers[(block + k) * BATCH + lane]


@bare_kernel
def differentiate(
    program: Program,
    batch: Batch,
    data: np.ndarray,
    moments: np.ndarray,
    work: np.ndarray,
    more_work: np.ndarray,
    result: np.ndarray,
) -> None:
    """result[product, variable] = the derivative of (its polynomial . its moments)."""
    registers, adjoint = address(work), address(more_work)
    for start in range(0, len(moments), BATCH):
        _run(program, batch, start, len(moments), data, work)
        _clear(0, program.registers - len(program.elements), more_work)
        _put(moments, start, len(moments), adjoint)
        for k in range(len(program.factors) - 1, -1, -1):
            target, source = program.operations[k, 0], program.operations[k, 1]
            variable = program.operations[k, 2]
            if variable == ONE:  # these come first, and only bring in the block
                break
            scale, value = load_batch(registers, variable), load_batch(registers, source)
            _add(registers, target, 0.0 - scale * value)  # undo, to see what the step before saw
            _add(adjoint, variable, value * load_batch(adjoint, target))
            _add(adjoint, source, scale * load_batch(adjoint, target))
        for lane in range(min(BATCH, len(moments) - start)):
            for variable in range(VARIABLES):
                result[start + lane, variable] = adjoint[variable * BATCH + lane]
