"""The largest matrices that libraries with 32-bit integers can take.

ScaLAPACK indexes each rank's share of a matrix with such an integer, and both it and LAPACK take
the length of a workspace as one. That of divide and conquer (stedc) holds whole matrices.
"""

from __future__ import annotations

import math

LARGEST_INTEGER = 2**31 - 1
#: The side of a block in the block-cyclic layout.
BLOCK = 64


def process_grid(ranks: int) -> tuple[int, int]:
    """The rows and columns of ScaLAPACK's grid of ranks.

    With more rows than columns, a product with a tall block moves the block and not H.
    """
    columns = max(d for d in range(1, math.isqrt(ranks) + 1) if ranks % d == 0)
    return ranks // columns, columns


def largest_share(shape: tuple[int, int], ranks: int) -> int:
    """The elements that the first rank holds of a block-cyclic matrix. No rank holds more."""
    return math.prod(
        count // (BLOCK * parts) * BLOCK + min(count % (BLOCK * parts), BLOCK)
        for count, parts in zip(shape, process_grid(ranks), strict=True)
    )


def padded_workspace(asked: float, order: int) -> int:
    """A workspace's length, with room to spare.

    Single precision may round a size down, and pdstedc asks for too little on a rank that holds
    few columns.
    """
    return int(1.001 * asked) + 128 * (2 + order)


def divide_and_conquer_fits(order: int, ranks: int) -> bool:
    """Whether stedc's workspace fits a 32-bit length: N^2 + 4 N + 1, or 2 shares + 6 N."""
    asked = order**2 + 4 * order + 1
    if ranks > 1:
        asked = 2 * largest_share((order, order), ranks) + 6 * order
    return padded_workspace(asked, order) <= LARGEST_INTEGER


def size_refusal(order: int, ranks: int, eigenvectors: bool) -> str | None:
    """Why so many ranks cannot hold, or diagonalise, a square matrix; None if they can.

    One process always can: it turns to another eigensolver where stedc does not fit.
    """

    def fits(ranks: int) -> bool:
        if eigenvectors:
            return divide_and_conquer_fits(order, ranks)
        return largest_share((order, order), ranks) <= LARGEST_INTEGER

    if ranks == 1 or fits(ranks):
        return None
    enough = max(ranks + 1, order**2 // LARGEST_INTEGER)
    while not fits(enough):
        enough += 1
    return (
        f"A matrix of order {order} is too large to {'diagonalise' if eigenvectors else 'hold'} on "
        f"{ranks} ranks: a rank's part would overflow ScaLAPACK's 32-bit integers. Use {enough} "
        "ranks, one process, or a sparse solver."
    )
