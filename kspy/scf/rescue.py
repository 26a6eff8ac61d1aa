"""When an SCF leaves the mixer for direct minimisation, and what to say if it fails anyway."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kspy.grid.space import Box
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.memory import available_memory
from kspy.parallel.world import world
from kspy.scf.channels import Channels
from kspy.scf.loop import Iterate, Start
from kspy.scf.model import Model
from kspy.scf.records import Plan, Step
from kspy.scf.stopwatch import Stopwatch
from kspy.solvers.smearing import SMEARINGS
from kspy.system.vacuum import VACUUM, find_gaps

log = logging.getLogger(__name__)

#: The mixer has stalled if its residual has not fallen by the first factor in so many steps. One
#: that does not start cautiously gets twice the steps, and turns cautious after the first half.
_PROGRESS, _PATIENCE = 3.0, 8
_MOST_MIXING = 40  # steps, after which the residual must be near the tolerance
_GOOD_RESIDUAL = 1e-3  # below this, the mixer's last P is a better start than its first
_WARM_SHIFT, _COLD_SHIFT = 0.1, 0.05
_NOISE = 1e-10  # a residual that no method gets far below
#: With this entropy, in units of k, a level is partly filled. Above the kT, that is no instability.
_OPEN_SHELL, _HOT = 0.5, 0.004
_COLDEST = 1e-6  # hartree: the minimiser's kT at 0 K
_RETRY = 10  # geometries, after which the mixer gets another chance
_LARGEST_BASIS = 5000
#: The secants that it keeps, at most and at least; and its dense matrices for each, and besides.
_LONGEST, _SHORTEST, _PER_SECANT, _BESIDES = 40, 6, 9, 25


class Rescue:
    """Each geometry asks `goes_first`, then `takes_over` after each step, and calls `finish`."""

    def __init__(self, model: Model, box: Box, plan: Plan) -> None:
        self._model, self._plan = model, plan
        periodic = box.structure.cell is not None
        finite = not periodic or find_gaps(box.structure.positions, box.cell).empty.min() >= VACUUM
        self._open_shell = finite and model.spins == 2 and model.kT < _HOT
        matrices = (available_memory() - plan.memory) / (8 * model.spins * plan.n_basis**2)
        history = min(_LONGEST, int((matrices - _BESIDES) / _PER_SECANT))
        self._history = world().broadcast(history)
        self._possible = self._history >= _SHORTEST and plan.n_basis <= _LARGEST_BASIS
        #: For how many geometries in a row the minimiser has been needed.
        self._streak = 0
        self._active, self._cold, self._steps_taken = False, False, 0
        #: H of the mixer's step with the least residual, and that residual.
        self._nearest: tuple[Sequence[BlockMatrix], float] | None = None
        self.notes: list[str] = []

    def goes_first(self, start: Start, *, cold: bool) -> bool:
        """Whether this geometry starts with the minimiser, because the last ones needed it."""
        needed = self._streak >= 2 and self._streak % _RETRY != 0
        self._active = needed and self._possible and not cold and start.suffices is None
        self._cold, self._steps_taken = cold, 0
        self._active &= self._model.max_iterations > 1
        return self._active

    def takes_over(self, steps: Sequence[Step], last: Iterate, *, cold: bool) -> bool:
        """Whether to leave the mixer after these steps."""
        model, self._steps_taken = self._model, len(steps)
        if self._active or model.adaptive_basis or model.max_iterations - len(steps) < 2:
            return False
        if self._possible and last.residual <= min(step.residual for step in steps):
            self._nearest = last.hamiltonians, last.residual
        if self._open_shell and cold and last.entropy > _OPEN_SHELL:
            reason = "A level is partly filled, which mixing could leave at a saddle point"
        elif self._stalled([step.residual for step in steps]):
            reason = "The mixer has stalled"
        else:
            return False
        if not self._possible:
            log.info("%s, but direct minimisation would need too large dense matrices.", reason)
            return False
        log.info("%s. Switching to direct minimisation of the free energy.", reason)
        self._active = True
        return True

    def _stalled(self, residuals: list[float]) -> bool:
        best, tolerance = min(residuals), self._plan.tolerance
        if residuals[-1] <= tolerance or best < _NOISE:
            return False
        patience = _PATIENCE * (1 if self._model.magnetic else 2)
        slow = len(residuals) >= _MOST_MIXING and best > 10 * tolerance
        return slow or _PROGRESS * best > min(residuals[:-patience], default=np.inf)

    def iterate(
        self,
        system: KohnSham,
        channels: Channels,
        core: BlockMatrix,
        matrices: list[BlockMatrix],
        watch: Stopwatch,
    ) -> Iterator[Iterate]:
        """The rest of an SCF, from a first P."""
        # Imported here, since few runs need them and SciPy's root finders are slow to load.
        from kspy.scf.minimisation.ensemble import Population
        from kspy.scf.minimisation.loop import Origin, Terms, minimise

        model, electrons = self._model, channels.electrons
        states = [sum(electrons)] if model.free_spin else [n * model.spins / 2 for n in electrons]
        population = Population(tuple(states), max(model.kT, _COLDEST), SMEARINGS[model.smearing])
        left = model.max_iterations - self._steps_taken
        terms = Terms(population, self._plan.tolerance, left, self._history, self._cold)
        self.notes = [
            "The SCF was rescued by direct minimisation of the free energy, which diagonalises "
            f"dense matrices. It switched back to {self._plan.solver} for the last step."
        ]
        origin = Origin(matrices, (), _WARM_SHIFT, holds=True)
        if self._nearest and (self._cold or self._nearest[1] < _GOOD_RESIDUAL):
            hamiltonians, residual = self._nearest
            origin = Origin(matrices, hamiltonians, min(residual, _COLD_SHIFT), holds=False)
        self._nearest = None
        return minimise(system, channels, core, origin, terms, watch)

    def finish(self) -> None:
        self._streak, self._nearest = self._streak + 1 if self._active else 0, None

    def save(self) -> dict[str, np.ndarray]:
        return {"streak": np.array(self._streak)} if self._streak else {}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self._streak = int(saved.get("streak", 0))


def likely_cause(model: Model, steps: Sequence[Step], last: Iterate, periodic: bool) -> str:
    """Why an SCF has not converged, and what to try."""
    residuals = [step.residual for step in steps]
    potentials = [s.chemical_potential for s in last.solutions if s.chemical_potential is not None]
    more = "raise scf.max_iterations, and continue with --restart."
    falling = _PROGRESS * residuals[-1] < min(residuals[:-_PATIENCE], default=np.inf)
    if falling and residuals[-1] > _NOISE:
        return f"The likely cause is too few steps, since it was still falling: {more}"
    if residuals[-1] < 100 * _NOISE:
        return "The likely cause is rounding: raise scf.tolerance, or use `precision: tight`."
    if not model.kT:
        return (
            "The likely cause is that levels at the Fermi energy must share electrons, which 0 K "
            "does not allow: give an electronic_temperature above zero."
        )
    if model.charge < 0 and not periodic and max(potentials, default=0.0) > 0:
        return (
            "The likely cause is that the anion does not bind its last electron: check the charge."
        )
    if last.entropy > _OPEN_SHELL:
        return (
            "The likely cause is several partly filled levels at the Fermi energy: raise "
            f"electronic_temperature, or try other moments or another multiplicity; or {more}"
        )
    return (
        f"The likely cause is a wrong geometry, charge or multiplicity. If they are right, {more}"
    )
