"""When an SCF leaves the mixer for direct minimisation, and what to say if it fails anyway."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from kspy.grid.space import Box
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.memory import available_memory
from kspy.scf.channels import SpinChannels
from kspy.scf.levels import Levels
from kspy.scf.loop import Iterate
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
_NOISE = 1e-10  # a residual that no method gets far below
#: The entropy, in units of k, above which a level counts as partly filled; and the kT above which
#: that is no sign of an instability.
_OPEN_SHELL, _HOT = 0.5, 0.004
#: Up to the first number of functions, a step of the minimiser costs about as much as the mixer's.
#: Above it the mixer gets twice the steps, and above the second number all of them.
_SMALL_BASIS, _LARGEST_BASIS = 500, 4000
#: The secants that the minimiser keeps in a small basis, in a large one, and in little memory.
_MOST_SECANTS, _FEWER_SECANTS, _FEWEST_SECANTS = 40, 16, 6
#: The dense matrices that the minimiser holds for each secant, and besides those.
_PER_SECANT, _BESIDES = 9, 25
_GOOD_RESIDUAL = 1e-3  # below this, the mixer's H is a better start than the last geometry's P
_WARM_SHIFT, _WIDEST_SHIFT = 0.1, 0.05  # hartree, of the first step from that P and from that H
_COLDEST = 1e-6  # hartree: the minimiser's kT at 0 K
_RETRY = 10  # geometries, after which the mixer gets another chance
#: At 0 K, levels nearer than this to the last full one, in hartree, take turns at being filled.
_SHARED = 0.004
_COLD_PATIENCE = 4  # steps without progress, after which the levels are looked at for that
TOO_COLD = (
    "The likely cause is that levels at the Fermi energy must share electrons, which 0 K does not "
    "allow: give an electronic_temperature above zero."
)


class Rescue:
    """Decides when direct minimisation takes an SCF over from the mixer, and starts it.

    Each geometry asks `goes_first`, then `takes_over` after each step, and calls `finish`.
    """

    def __init__(self, model: Model, box: Box, plan: Plan) -> None:
        self._model, self._plan, self._small = model, plan, plan.n_basis <= _SMALL_BASIS
        periodic = box.structure.cell is not None
        finite = not periodic or find_gaps(box.structure.positions, box.cell).empty.min() >= VACUUM
        self._open_shell = finite and self._small and model.spins == 2 and model.kT < _HOT
        room = (available_memory() - plan.memory) / (8 * model.spins * plan.n_basis**2)
        wanted = _MOST_SECANTS if self._small else _FEWER_SECANTS
        self._secants = min(wanted, int((room - _BESIDES) / _PER_SECANT))
        fits = self._secants >= _FEWEST_SECANTS and plan.n_basis <= _LARGEST_BASIS
        self._possible = fits and not model.adaptive_basis and model.kpoints.is_gamma
        #: For how many geometries in a row the minimiser has been needed.
        self._streak = 0
        #: Whether the minimiser has this geometry, whether its SCF began from free atoms, and the
        #: steps that it has taken.
        self._active, self._cold, self._steps_taken = False, False, 0
        #: H of the mixer's step with the least residual, and that residual.
        self._nearest: tuple[Sequence[BlockMatrix], float] | None = None
        self._told = False
        #: Whether this geometry's SCF was ended because it cannot converge.
        self.gave_up = False
        self.notes: list[str] = []

    def goes_first(self, *, cold: bool, shadow: bool) -> bool:
        """Whether this geometry starts with the minimiser, because the last ones needed it."""
        needed = self._streak >= 2 and self._streak % _RETRY != 0 and not (cold or shadow)
        self._active = needed and self._possible and self._model.max_iterations > 1
        self._cold, self._steps_taken, self._nearest = cold, 0, None
        self.gave_up = False
        return self._active

    def gives_up(self, steps: Sequence[Step], levels: Callable[[], Levels]) -> bool:
        """Whether a metal at 0 K has shown that no filling with whole electrons is consistent."""
        looks = not (self._model.kT or self._possible or len(steps) % _COLD_PATIENCE)
        if looks and self._plan.n_basis <= _LARGEST_BASIS:
            residuals = [step.residual for step in steps]
            earlier = min(residuals[:-_COLD_PATIENCE], default=np.inf)
            stuck = _PROGRESS * min(residuals) > earlier and min(residuals) > self._plan.tolerance
            self.gave_up = stuck and levels().gap() < _SHARED
        return self.gave_up

    def takes_over(self, steps: Sequence[Step], last: Iterate) -> bool:
        """Whether to leave the mixer after these steps."""
        model, self._steps_taken = self._model, len(steps)
        if self._active or model.adaptive_basis or model.max_iterations - len(steps) < 2:
            return False
        residuals = [step.residual for step in steps]
        if self._possible and last.residual <= min(residuals):
            self._nearest = last.hamiltonians, last.residual
        if self._open_shell and self._cold and last.entropy > _OPEN_SHELL:
            reason = "A level is partly filled, which mixing could leave at a saddle point"
        elif self._stalled(residuals):
            reason = "The mixer has stalled"
        else:
            return False
        if self._possible:
            log.info("%s. Switching to direct minimisation of the free energy.", reason)
        elif not self._told:
            self._told, gamma = True, model.kpoints.is_gamma
            why = "cannot hold so large a system" if gamma else "does not work with kpoints"
            log.info("%s, and direct minimisation %s.", reason, why)
        self._active = self._possible
        return self._active

    def _stalled(self, residuals: list[float]) -> bool:
        """Whether the mixer's residuals have stopped falling, or fall too slowly."""
        best, tolerance, factor = min(residuals), self._plan.tolerance, 1 if self._small else 2
        if residuals[-1] <= tolerance or best < _NOISE:
            return False
        patience = factor * _PATIENCE * (1 if self._model.magnetic else 2)
        slow = len(residuals) >= factor * _MOST_MIXING and best > 10 * tolerance
        return slow or _PROGRESS * best > min(residuals[:-patience], default=np.inf)

    def iterate(
        self,
        system: KohnSham,
        channels: SpinChannels,
        core: BlockMatrix,
        matrices: list[BlockMatrix],
        watch: Stopwatch,
    ) -> Iterator[Iterate]:
        """The remaining steps, by direct minimisation, of an SCF whose first P was `matrices`."""
        # Imported here, since few runs need them and SciPy's root finders are slow to load.
        from kspy.scf.minimisation.ensemble import FillingRule
        from kspy.scf.minimisation.loop import Limits, Origin, minimise

        model, electrons = self._model, channels.electrons
        states = [sum(electrons)] if model.free_spin else [n * model.spins / 2 for n in electrons]
        rule = FillingRule(tuple(states), max(model.kT, _COLDEST), SMEARINGS[model.smearing])
        left = model.max_iterations - self._steps_taken
        limits = Limits(self._plan.tolerance, left, self._secants, 8 if self._small else 3)
        origin = Origin(matrices, (), _WARM_SHIFT, breaks_symmetry=False)
        if self._nearest and (self._cold or self._nearest[1] < _GOOD_RESIDUAL):
            hamiltonians, residual = self._nearest
            origin = Origin(matrices, hamiltonians, min(residual, _WIDEST_SHIFT), self._cold)
        self._nearest = None
        self.notes = [
            "The SCF was rescued by direct minimisation of the free energy, which diagonalises "
            f"dense matrices. It switched back to {channels.solvers[0].name} for the last step."
        ]
        return minimise(system, channels, core, rule, origin, limits, watch)

    def finish(self) -> None:
        """End a geometry, and count it if it needed the minimiser."""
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
        gap = " Another may be too little gap for adaptive_basis." * bool(model.adaptive_basis)
        return f"The likely cause is too few steps: {more}{gap}"
    if residuals[-1] < 100 * _NOISE:
        return "The likely cause is rounding: raise scf.tolerance, or use `precision: tight`."
    if model.adaptive_basis:
        return "The likely cause is a metal, or too little gap for adaptive_basis: remove that."
    if not model.kT:
        return TOO_COLD
    if model.charge < 0 and not periodic and max(potentials, default=0.0) > 0:
        return (
            "The likely cause is an anion that does not bind its last electron: check the charge."
        )
    if last.entropy > _OPEN_SHELL:
        return (
            "The likely cause is partly filled levels at the Fermi energy: raise "
            f"electronic_temperature, or try other moments or another multiplicity; or {more}"
        )
    return f"The likely cause is a wrong geometry, charge or multiplicity. If not, {more}"
