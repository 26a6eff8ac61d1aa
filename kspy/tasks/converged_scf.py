"""Running an SCF so that it either converges or raises, with one retry."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from kspy.errors import ConvergenceError
from kspy.scf.engine import Engine, Guess
from kspy.scf.records import GroundState, Step
from kspy.solvers.base import SolverError
from kspy.system.structure import Structure

log = logging.getLogger(__name__)


class ScfError(ConvergenceError):
    """An SCF has failed. `finding` says how, and the message adds what to try."""

    def __init__(self, finding: str, advice: str = "") -> None:
        super().__init__(finding, advice)  # both, so that it can be pickled
        self.finding, self.advice = finding, advice

    def __str__(self) -> str:
        return f"{self.finding}. {self.advice}".strip()


def require_convergence(state: GroundState, tolerance: float) -> GroundState:
    """The state itself if it is converged and finite; otherwise raises ScfError."""
    if not (np.isfinite(state.free_energy) and np.isfinite(state.forces).all()):
        raise ScfError(
            "The SCF gave an energy or forces that are not finite",
            "Check the geometry; try `solver: diag` and a smaller scf.mixing.",
        )
    if state.converged:
        return state
    steps, residual, adaptive = len(state.steps), state.steps[-1].residual, state.contraction_error
    if adaptive and residual <= tolerance:
        raise ScfError(
            f"The functions of adaptive_basis did not converge in {steps} SCF steps",
            "That happens with little or no gap, as in a small cell. Give adaptive_basis a larger "
            "radius or tolerance, or remove it.",
        )
    raise ScfError(
        f"The SCF did not converge in {steps} steps: the residual is {residual:.1e} and must fall "
        f"below {tolerance:.1e}",
        state.likely_cause,
    )


def converge(
    engine: Engine,
    structure: Structure,
    guess: Guess,
    on_step: Callable[[Step], None] | None = None,
) -> GroundState:
    """The ground state. A failed SCF gets one more try, from a safe guess, if that can help."""
    tolerance, state = engine.plan.tolerance, None
    try:
        return require_convergence(state := engine.compute(structure, on_step, guess), tolerance)
    except (ConvergenceError, SolverError) as error:
        if state and state.is_hopeless:
            raise
        finding = error.finding if isinstance(error, ScfError) else str(error).rstrip(".")
        log.warning("%s. Trying once more from a safe guess.", finding)
    return require_convergence(engine.compute(structure, on_step, "safe"), tolerance)
