"""The SCF's solvers, when they work in an adaptive basis."""

from __future__ import annotations

from collections.abc import Sequence

from kspy.adaptive.centres import Centres
from kspy.adaptive.solver import AdaptiveSolver
from kspy.adaptive.support import Support
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.scf.channels import SpinChannels
from kspy.solvers.base import Solver
from kspy.system.derivatives import Derivatives


class AdaptiveChannels(SpinChannels):
    """Spin channels in an adaptive basis. Each has functions of its own, on the same supports."""

    solvers: Sequence[AdaptiveSolver]

    def __init__(
        self,
        solvers: Sequence[Solver],
        electrons: Sequence[float],
        kT: float,
        centres: Centres,
        tolerances: tuple[float, float],
        scf_tolerance: float,
    ) -> None:
        """`tolerances` are those of the functions: at rest, and in dynamics."""
        super().__init__([AdaptiveSolver(s, scf_tolerance) for s in solvers], electrons, kT)
        self._centres, self._tolerances = centres, tolerances

    def start(self, system: KohnSham, kinetic: BlockMatrix, *, extrapolate: bool) -> None:
        support = Support(self._centres, system.orbitals)
        for solver in self.solvers:
            solver.set_support(support, self._tolerances[extrapolate], extrapolate=extrapolate)
        super().start(system, kinetic, extrapolate=extrapolate)

    def finish(self) -> tuple[Derivatives, float]:
        total, error = Derivatives.zero(len(self._centres.order)), 0.0
        for solver in self.solvers:
            derivatives, own = solver.finish()
            for _ in range(self._per_state):
                total, error = total + derivatives, error + own
        return total, error
