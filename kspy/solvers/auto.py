"""Which solver a problem should get, from a model of each one's time and memory."""

from __future__ import annotations

from dataclasses import dataclass

SUBSPACE_SOLVERS = ("cs2cf", "omm", "ucg")


@dataclass(frozen=True)
class ProblemSize:
    """What is known about one spin channel before any matrix is built."""

    #: The number of basis functions.
    dimension: int
    #: The number of states to fill.
    states: float
    #: The elements stored for S: `BlockPattern.stored`, or an estimate of it.
    stored: int
    #: The electronic temperature, in hartree.
    kT: float
    #: How far the atoms reach along each cell vector, in any one unit, vacuum left out.
    extent: tuple[float, float, float]
    #: How many geometries the job expects to visit.
    geometries: int = 1


def _separator(size: ProblemSize) -> float:
    """The functions in a slab, one interaction range thick, that cuts the system in two."""
    short, middle, long = sorted(max(length, 1e-3) for length in size.extent)
    share = min(1.0, 2 * size.stored / size.dimension**2)  # of the system, in one atom's range
    diameter = max(
        share * long, (share * long * middle) ** (1 / 2), (share * long * middle * short) ** (1 / 3)
    )
    return size.dimension * min(1.0, diameter / long)


def solver_memory(name: str, size: ProblemSize) -> int:
    """The bytes that one spin channel's solver needs at its peak."""
    n, sparse = size.dimension, 8 * size.stored
    if name == "pexsi":
        return int(12 * sparse + 64 * n * _separator(size))
    if name == "foe":
        return int(12 * sparse + 64 * n * min(n, 4 * _separator(size)))
    return int(4 * sparse + 8 * 5 * n * n)


def choose_solver(size: ProblemSize, memory: int) -> tuple[str, str]:
    """The solver expected to be fastest within `memory` bytes, and the reason."""
    flops = {
        "diag": 14.0 * size.dimension**3,
        "pexsi": 4e3 * size.dimension * _separator(size) ** 2,
    }
    fitting = [name for name in flops if solver_memory(name, size) <= memory]
    if not fitting:
        return min(flops, key=lambda name: solver_memory(name, size)), "it needs the least memory"
    return min(fitting, key=flops.__getitem__), "it needs the fewest operations"
