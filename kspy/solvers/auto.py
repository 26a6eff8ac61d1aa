"""Which solver a problem should get, from a model of each one's time and memory.

The constants are fitted to whole runs, as `scripts/compare_solvers.py` makes them. Only their
ratios matter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from kspy.linalg.dense.limits import size_refusal
from kspy.parallel.world import world

SUBSPACE_SOLVERS = ("cs2cf", "omm", "ucg")
#: The solvers that take k-points.
KPOINT_SOLVERS = ("diag", *SUBSPACE_SOLVERS)
#: Up to this many functions, `diag` takes whole stacks of k-points at once.
LARGEST_STACKED = 200
#: The factor on the direct minimisation's products, with a wide gap and with a narrow one.
_DIRECT = {"omm": (2.8, 4.4), "ucg": (1.2, 2.2)}


@dataclass(frozen=True)
class ProblemSize:
    """What is known about one spin channel before any matrix is built."""

    #: The number of basis functions.
    dimension: int
    #: The number of states to fill.
    states: float
    #: The elements stored for S: `BlockPattern.stored`, or an estimate of it.
    stored: int
    #: How far the atoms reach along each cell vector, in any one unit, vacuum left out.
    extent: tuple[float, float, float]
    #: Whether a gap of several eV is expected, and the temperature is far below it.
    gapped: bool
    #: Whether at least a small gap is expected, at a temperature that leaves the occupations whole.
    whole: bool = False
    #: Whether the basis is an adaptive one, which is well conditioned and widens any gap.
    contracted: bool = False
    #: Whether that basis, and `foe` in it, will stay in single precision.
    single: bool = False
    #: Whether the smearing is Fermi and Dirac's, which `pexsi` and `foe` need.
    fermi_dirac: bool = True
    #: How many k-points a rank has at most, each a problem of this size. 0 at the Gamma point.
    kpoints: int = 0

    def fractions_in_range(self, ranges: float) -> list[float]:
        """The fraction of each extent, longest first, within `ranges` times the matrices' range."""
        lengths = sorted((max(length, 1e-3) for length in self.extent), reverse=True)
        coupled = min(1.0, 2 * self.stored / self.dimension**2)
        diameter = max((coupled * math.prod(lengths[:d])) ** (1 / d) for d in (1, 2, 3))
        return [min(1.0, ranges * diameter / length) for length in lengths]

    @property
    def separator(self) -> float:
        """The number of functions in two slabs, each one range thick, that cut a system in two."""
        return self.dimension * self.fractions_in_range(1.0)[0]

    @property
    def patch(self) -> float:
        """The number of functions that a column of an insulator's density matrix reaches."""
        if self.contracted:
            return min(self.dimension, 1500 if self.gapped else 4000)
        return self.dimension * math.prod(self.fractions_in_range(2.0))


def solver_seconds(name: str, size: ProblemSize) -> float:
    """A solver's time for an average SCF step on one core.

    With k-points it is the time for one of them, as if its matrices were real.
    """
    n, m = float(size.dimension), size.states
    if name == "diag":
        return n * n * (1.6e-10 * n + 1.3e-10 * m)
    if name == "pexsi":
        # Dissection leaves the cost in the top separators, unless the system is a long tube.
        longest, middle, _ = size.fractions_in_range(1.0)
        return 0.3 + 0.3e-8 * n * min(1.0, 3 * middle) * (n * longest) ** 2
    if name == "foe" and size.contracted:
        return 0.02 + 3.5e-10 * n * size.patch**2
    if name == "foe":
        return 0.1 + 7e-9 * n * size.patch**2 if size.gapped else math.inf
    if name in _DIRECT and (size.gapped or size.whole) and n > 4.5 * m:
        return 0.02 + 6e-12 * n**3 + 1e-10 * n * m * (n + m) * _DIRECT[name][not size.gapped]
    with_gap, without = {"cs2cf": (2.8, 3.9), "omm": (3.3, 8.0), "ucg": (2.5, 7.0)}[name]
    return 0.025 + 1.5e-11 * n**3 + 1e-10 * n * m * (n + m) * (with_gap if size.gapped else without)


def gathered_elements(size: ProblemSize) -> int:
    """The elements of the whole S, H and P that each rank gathers if a solver takes no shares."""
    return 3 * size.stored * (world().size > 1)


def share_of_tiles() -> float:
    """The fraction of a tiled matrix's memory on one rank: its rows, copies and the index."""
    return min(1.0, 1.3 / world().size + 0.03)


def solver_memory(name: str, size: ProblemSize) -> int:
    """The bytes that one spin channel's solver needs on one rank, at its peak."""
    if size.kpoints:  # complex, and whole on one rank
        n, stacked = size.dimension, name == "diag" and size.dimension <= LARGEST_STACKED
        squares = 2.3 if stacked else 3.0 if name == "diag" else 6.0
        each = 16 * n * (squares * n + size.states * (12 if name in SUBSPACE_SOLVERS else 2))
        return int(size.kpoints * (each + (20_000 + 60 * n * world().size * stacked)))
    n = size.dimension
    if name == "pexsi":
        return int(8 * (14 * size.stored + gathered_elements(size)) + 48 * n * size.separator)
    if name == "foe" and size.contracted:
        return int(
            (4 if size.single else 8) * (2 * size.stored + 6 * n * size.patch) * share_of_tiles()
        )
    if name == "foe":
        return int(8 * (6 * size.stored + gathered_elements(size)) + 100 * size.patch**2)
    blocks = n * size.states * (12 if name in SUBSPACE_SOLVERS else 2)
    return int(8 * (size.stored + 4.2 * n * n + blocks) / world().size)


def solver_refusal(name: str, size: ProblemSize) -> str | None:
    """Why a solver's dense matrices are too large for the library's integers; None if not."""
    ranks = 1 if size.kpoints else world().size
    if name in SUBSPACE_SOLVERS:  # a cold start diagonalises H on three functions for each state
        start = min(3 * math.ceil(size.states), size.dimension)
        return size_refusal(size.dimension, ranks, False) or size_refusal(start, ranks, True)
    return size_refusal(size.dimension, ranks, True) if name == "diag" else None


def choose_solver(size: ProblemSize, memory: int, *, warm: bool = True) -> tuple[str, str]:
    """The solver expected to be fastest within `memory` bytes, and the reason.

    Subspace solvers count only if most of their problems will have a warm start, and not in
    an adaptive basis, where most states are filled and S changes with each step.
    """
    names = ["diag", *("pexsi", "foe") * (size.fermi_dirac and not size.kpoints)]
    names += SUBSPACE_SOLVERS * (warm and not size.contracted)
    names = [name for name in names if not solver_refusal(name, size)] or ["diag"]
    names.sort(key=lambda name: solver_seconds(name, size))
    fitting = [name for name in names if solver_memory(name, size) <= memory]
    if not fitting:
        general = [name for name in ("diag", "pexsi") if name in names] or names
        return min(general, key=lambda name: solver_memory(name, size)), "needs the least memory"
    best = fitting[0]
    if size.kpoints and best == "diag" and size.dimension <= LARGEST_STACKED:
        return best, f"{size.dimension} functions are few enough to diagonalise at each k-point"
    if len(names) == 1:
        return best, "no other solver can do this problem"
    problem = f"{size.states:g} states in {size.dimension} functions{' with a gap' * size.gapped}"
    if "diag" not in names:
        return best, f"for {problem}, diag would overflow ScaLAPACK's integers on so few ranks"
    other = names[0] if names[0] != best else "diag" if best != "diag" else names[1]
    ratio = solver_seconds(other, size) / solver_seconds(best, size)
    if ratio < 1:
        return best, f"for {problem}, {other} would be faster but does not fit in memory"
    times = "over 100" if ratio > 100 else f"{ratio:.{int(ratio < 10)}f}"
    return best, f"for {problem}, {other} is expected to take {times} times as long"
