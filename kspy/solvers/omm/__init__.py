"""Unconstrained minimisation: `omm` and `ucg` are one minimiser with different preconditioners."""

from __future__ import annotations

from kspy.linalg.blocks import BlockMatrix
from kspy.solvers import options
from kspy.solvers.omm.minimiser import Minimiser
from kspy.solvers.omm.preconditioners import ApproximateHessian, InverseOverlap, KineticEnergy
from kspy.solvers.subspace.solver import SubspaceSolver


class _Unconstrained(SubspaceSolver):
    iteration: Minimiser

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        super().set_overlap(overlap, kinetic)
        self.iteration.preconditioner.new_geometry(self._basis, kinetic)


class Omm(_Unconstrained):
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
        preconditioner: InverseOverlap = KineticEnergy(
            0.3 if tau is None else options.positive("tau", tau),
            50 if rebuild is None else options.count("rebuild", rebuild),
            required=flavour == "kinetic",
        )
        reduce = {"overlap": False, "cholesky": True}.get(flavour)
        if reduce is not None:
            preconditioner = InverseOverlap()
        minimiser = Minimiser(preconditioner, 0, options.count("max_rounds", max_rounds))
        super().__init__(minimiser, single_precision, reduce)
        self._flavour, self._kinetic_options = flavour, {"tau": tau, "rebuild": rebuild}
        if reduce is not None:
            self.note_unused(f"with the flavour {flavour}", **self._kinetic_options)

    def set_overlap(self, overlap: BlockMatrix, kinetic: BlockMatrix | None = None) -> None:
        super().set_overlap(overlap, kinetic)
        if self._flavour == "auto" and kinetic is None:
            self.note_unused("without the kinetic energy matrix", **self._kinetic_options)


class Ucg(_Unconstrained):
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
        inner: InverseOverlap = ApproximateHessian(
            1.0 if switch is None else options.positive("switch", switch),
            20 if rebuild is None else options.count("rebuild", rebuild),
        )
        preconditioner = options.choice("preconditioner", preconditioner, ["AprxHess", "InvOvl"])
        if preconditioner == "InvOvl":
            inner = InverseOverlap()
        steps = options.count("hessian_steps", hessian_steps, least=0)
        minimiser = Minimiser(inner, steps, options.count("max_rounds", max_rounds))
        super().__init__(minimiser, single_precision, None)
        if preconditioner == "InvOvl":
            self.note_unused("with the preconditioner InvOvl", switch=switch, rebuild=rebuild)
