"""Unconstrained minimisation: `omm` and `ucg` are one minimiser with different preconditioners."""

from __future__ import annotations

from kspy.linalg.blocks import BlockMatrix
from kspy.solvers import options
from kspy.solvers.base import SolverError
from kspy.solvers.omm.bands import BandHessians, DirectPreconditioner, FixedMatrix
from kspy.solvers.omm.minimiser import GeneralMinimiser
from kspy.solvers.omm.preconditioners import ApproximateHessian, InverseOverlap, KineticEnergy
from kspy.solvers.omm.solver import Unconstrained


class Omm(Unconstrained):
    """The orbital minimisation method of Corsetti."""

    name = "omm"

    def __init__(
        self,
        flavour: str = "auto",
        tau: float | None = None,
        rebuild: int | None = None,
        single_precision: bool = True,
        max_rounds: int = 200,
    ) -> None:
        flavour = options.choice("flavour", flavour, ["auto", "overlap", "kinetic", "cholesky"])
        energy = 0.3 if tau is None else options.positive("tau", tau)
        lifetime = 50 if rebuild is None else options.count("rebuild", rebuild)
        reduce = {"overlap": False, "cholesky": True}.get(flavour)
        general = KineticEnergy(energy, lifetime) if reduce is None else InverseOverlap()
        direct = FixedMatrix(energy, lifetime) if reduce is None else FixedMatrix(None, 50)
        minimiser = GeneralMinimiser(general, 0, options.count("max_rounds", max_rounds))
        super().__init__(minimiser, None if reduce else direct, single_precision, reduce)
        self._flavour, self._kinetic_options = flavour, {"tau": tau, "rebuild": rebuild}
        if reduce is not None:
            self.note_unused(f"with the flavour {flavour}", **self._kinetic_options)

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        if self._flavour == "kinetic" and kinetic is None:
            raise SolverError(
                "The kinetic flavour of omm needs the kinetic energy matrix. "
                "Pass it as `kinetic`, or choose another flavour."
            )
        super().set_overlap(overlap, kinetic)
        if self._flavour == "auto" and kinetic is None:
            self.note_unused("without the kinetic energy matrix", **self._kinetic_options)


class Ucg(Unconstrained):
    """The unconstrained conjugate gradients of Del Ben, Marques and Canning."""

    name = "ucg"

    def __init__(
        self,
        preconditioner: str = "AprxHess",
        hessian_steps: int = 0,
        switch: float | None = None,
        rebuild: int | None = None,
        single_precision: bool = True,
        max_rounds: int = 200,
    ) -> None:
        threshold = 1.0 if switch is None else options.positive("switch", switch)
        lifetime = 20 if rebuild is None else options.count("rebuild", rebuild)
        preconditioner = options.choice("preconditioner", preconditioner, ["AprxHess", "InvOvl"])
        steps = options.count("hessian_steps", hessian_steps, least=0)
        general: InverseOverlap = ApproximateHessian(threshold, lifetime)
        direct: DirectPreconditioner | None = BandHessians(lifetime) if threshold >= 1 else None
        if preconditioner == "InvOvl":
            general, direct = InverseOverlap(), FixedMatrix(None, 20)
        minimiser = GeneralMinimiser(general, steps, options.count("max_rounds", max_rounds))
        super().__init__(minimiser, None if steps else direct, single_precision, None)
        if preconditioner == "InvOvl":
            self.note_unused("with the preconditioner InvOvl", switch=switch, rebuild=rebuild)
