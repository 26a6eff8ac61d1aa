"""From a block of P to the polynomial that multiplies a product of two Gaussians, and back.

The map is linear and sparse, so it is written down once as a list of operations

    register[target] += factor * variable * register[source]

which run on a batch of products at a time, one in each vector lane. Run backwards with source
and target swapped, the same list gives the transpose, and the derivatives by the variables.
One small interpreter, in expansion.py, so serves every angular momentum.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kspy.jit.simd import BATCH
from kspy.system import polynomials

# The first registers hold the variables: 1, the product's weight, and its centre as seen from
# the first atom and from the second.
ONE, WEIGHT, FROM_FIRST, FROM_SECOND, VARIABLES = 0, 1, 2, 5, 8


class Program(NamedTuple):
    """The operations that turn a block of P into the polynomial of one kind of product."""

    #: Each operation's target, source and variable, as positions in the registers: shape (n, 3).
    operations: np.ndarray
    factors: np.ndarray
    #: The elements of the block that are read into the last registers.
    elements: np.ndarray
    #: The number of registers that the program uses.
    registers: int


def write_program(left: np.ndarray, right: np.ndarray, degrees: tuple[int, int]) -> Program:
    """The program for the polynomial sum_ij P_ij left_i right_j, about the product's centre.

    `left` and `right` give each function of an atom as a polynomial about that atom.
    """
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
    return Program(positions, table[:, 3].copy(), elements, int(block.max()) + 1)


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
