"""The matrices H - zS of one geometry: their inertia, and sums of their selected inverses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kspy.jit import kernel
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.ldl import Factor
from kspy.linalg.supernodes import Supernodes
from kspy.parallel.memory import free_memory
from kspy.parallel.threads import map_threads, thread_count
from kspy.parallel.world import world
from kspy.solvers.base import SINGULAR_OVERLAP, SolverError
from kspy.solvers.orthonormal import DEPENDENT

#: A pivot this much larger than the matrix follows a tiny one, and may spoil the later signs.
_GROWTH = 1e9
#: Fill below this fraction of the matrix is less than the rounding error of an inertia count.
_ROUNDING = 1e-15
#: Leaving out fill of a size e moves a pole's term of P by up to e / Im z, for a unit S. That may
#: be this fraction of the tolerance.
_FILL_FRACTION = 0.1


class Resolvents(NamedTuple):
    """What is kept of G = (H - zS)^-1 for a list of z."""

    #: Re sum_z weights[k, z] G(z) on the pattern, for each k.
    sums: np.ndarray
    #: Tr(GS) for each z.
    traces: np.ndarray
    #: ln det(H - zS) - ln det S for each z, on the branch of sum ln(energy - z).
    logarithms: np.ndarray
    #: The largest |Tr(G (H - zS)) - dimension|, which only rounding makes other than zero.
    rounding: float


class SparsePencil:
    """The pencil H - zS for sparse LDL^T: one geometry's S, and the layout of the factor.

    The values of z are dealt out to the ranks and their threads.
    """

    def __init__(
        self, overlap: BlockMatrix, previous: SparsePencil | None, single: bool = False
    ) -> None:
        """Factor and invert S, in the layout of `previous` if that has room for it.

        With `single`, sweeps are in single precision. Inertia counts never are.
        """
        self.overlap, self.single, pattern = overlap, single, overlap.pattern
        where = None
        if previous is not None:
            self.nodes: Supernodes = previous.nodes
            same = pattern.same_as(previous.overlap.pattern)
            where = previous._where if same else self.nodes.locate(pattern)
        if where is None:
            self.nodes = Supernodes(pattern)
            where = self.nodes.locate(pattern)
        assert where is not None
        self._where: np.ndarray = where
        #: How many values of z can be worked on at once.
        self.workers = round(world().total(thread_count()))
        self._diagonal = pattern.diagonal_elements[0]

        factor = Factor(self.nodes, float)
        pivots = factor.factorise(where, overlap.data, overlap.data, 0.0)
        if not (pivots > DEPENDENT * overlap.diagonal().min()).all():
            raise SolverError(SINGULAR_OVERLAP)
        self._log_determinant = np.log(pivots).sum()
        factor.invert()
        self.inverse = BlockMatrix(pattern, factor.values[where])
        #: The mean of (S^-1)_ii S_ii, by which S magnifies errors in the matrices' elements.
        self.amplification = float(np.mean(self.inverse.diagonal() * overlap.diagonal()))

    def _by_thread(self, count: int) -> list[range]:
        """This rank's share of range(count), as a range for each thread that has the memory."""
        mine = range(count)[world().rank :: world().size]
        needed = 16 * self.nodes.offsets[-1] + 32 * len(self._where)
        room = free_memory() // needed
        threads = max(1, min(thread_count(), len(mine), room))
        return [mine[thread::threads] for thread in range(threads)]

    def count_below(self, hamiltonian: BlockMatrix, energies: Sequence[float]) -> np.ndarray:
        """Rows of an energy and the number of eigenvalues below it, by Sylvester's law.

        An energy that gives a tiny pivot is moved a little.
        """
        found = np.zeros((len(energies), 2))
        matrices = self._where, hamiltonian.data, self.overlap.data
        scale = np.abs(hamiltonian.data[self._diagonal]).max() + 1

        def count(indices: range) -> None:
            factor = Factor(self.nodes, float)
            for k in indices:
                for nudge in (0, 1e-9, -1e-8, 1e-7, -1e-6, 1e-4):
                    energy = energies[k] + nudge * scale
                    pivots = factor.factorise(*matrices, -energy, _ROUNDING * scale)
                    if pivots.all() and np.abs(pivots).max() < _GROWTH * (scale + abs(energy)):
                        found[k] = energy, np.count_nonzero(pivots < 0)
                        break
                else:
                    found[k] = np.nan

        map_threads(count, self._by_thread(len(energies)))
        if np.isnan(world().sum(found)).any():
            raise SolverError(
                "H - mu S has tiny pivots that no shift repairs. Use the solver diag."
            )
        return found

    def resolve(
        self, hamiltonian: BlockMatrix, z: np.ndarray, weights: np.ndarray, tolerance: float
    ) -> Resolvents:
        """One sweep: a factorisation and a selected inversion for each z.

        The fill decays with distance, the faster the larger Im z is. What would not move P by the
        tolerance is left out.
        """
        unit = self.overlap.diagonal().min() / self.amplification
        negligible = _FILL_FRACTION * tolerance * unit * np.minimum(z.imag, 1)
        scalars = np.zeros((3, len(z)), complex)
        matrices = self._where, hamiltonian.data, self.overlap.data
        on_diagonal = [array[self._diagonal] for array in matrices]

        def sweep(indices: range) -> np.ndarray:
            factor = Factor(self.nodes, np.complex64 if self.single else complex)
            sums = np.zeros((len(weights), len(self._where)))
            for k in indices:
                pivots = factor.factorise(*matrices, -z[k], negligible[k]).astype(complex)
                factor.invert()
                stored = _collect(factor.values, *matrices, weights[:, k].copy(), sums)
                diagonal = _collect(factor.values, *on_diagonal, np.empty(0, complex), sums)
                with_h, with_s = 2 * np.array(stored) - diagonal
                # Every pivot lies below the real axis, even where rounding says otherwise.
                logarithm = np.log(pivots.real + 1j * np.abs(pivots.imag)).sum().conjugate()
                scalars[:, k] = with_s, logarithm, with_h - z[k] * with_s - len(pivots)
            return sums

        sums, *others = map_threads(sweep, self._by_thread(len(z)))
        for other in others:
            sums += other
        traces, logarithms, residuals = world().sum(scalars)
        rounding = float(np.abs(residuals).max())
        return Resolvents(world().sum(sums), traces, logarithms - self._log_determinant, rounding)

    def sandwich(self, hamiltonian: BlockMatrix) -> np.ndarray:
        """S^-1 H S^-1 on the pattern: the derivative of (S - tH)^-1, by a complex step."""
        step = 1e-30
        factor = Factor(self.nodes, complex)
        factor.factorise(self._where, self.overlap.data, hamiltonian.data, -1j * step)
        factor.invert()
        return world().broadcast(factor.values.imag[self._where] / step)


@kernel
def _collect(
    values: np.ndarray,
    where: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> tuple[complex, complex]:
    """Add Re(weight G) to each sum, and return the products of G with two matrices."""
    with_first, with_second = 0j, 0j
    for k in range(len(where)):
        element = values[where[k]]
        with_first += element * first[k]
        with_second += element * second[k]
        for row in range(len(weights)):
            sums[row, k] += (weights[row] * element).real
    return with_first, with_second
