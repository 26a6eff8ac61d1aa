"""Ground states of one set of atoms, geometry after geometry."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from kspy.augmentation.sphere import sphere_of
from kspy.augmentation.splitting import Splitting
from kspy.grid.mesh import Shape
from kspy.grid.space import Box, Space
from kspy.hamiltonian.builder import Builder
from kspy.hamiltonian.density import Density
from kspy.hamiltonian.functionals import create_functional
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.cells import UNFOLDED
from kspy.parallel.spread import Saved, Spread
from kspy.parallel.threads import one_blas_thread
from kspy.parallel.world import world
from kspy.scf.adaptation import basis_tolerances, check_gap, contraction_warnings
from kspy.scf.channels import FreeSpinByLevels, FreeSpinInOneMatrix, SpinChannels, within
from kspy.scf.conditioning import precision_for
from kspy.scf.cutoff import ForceError
from kspy.scf.guess import (
    DensityMatrixHistory,
    PolynomialDensityMatrixHistory,
    atomic_matrices,
    starting_moments,
)
from kspy.scf.invariants import check_invariants
from kspy.scf.levels import Levels
from kspy.scf.loop import Iterate, Start, iterate
from kspy.scf.mixing import Mixer
from kspy.scf.model import Model
from kspy.scf.observables import atomic_moments, deferred_electrons, molecular_dipole
from kspy.scf.planning import box_rule, check_distances, electrons_by_spin, expects_gap, plan
from kspy.scf.records import Electrons, GroundState, Step
from kspy.scf.rescue import TOO_COLD, Rescue, likely_cause
from kspy.scf.review import Review, revision_note
from kspy.scf.shadow import Shadow
from kspy.scf.slabs import Slab
from kspy.scf.step_log import StepLog
from kspy.scf.stopwatch import Stopwatch
from kspy.solvers.auto import SUBSPACE_SOLVERS
from kspy.solvers.base import LevelSolver, SolverError
from kspy.solvers.registry import create_solver
from kspy.solvers.smearing import SMEARINGS
from kspy.system.kpoints import PairCells
from kspy.system.structure import Structure

if TYPE_CHECKING:
    from kspy.adaptive.centres import Centres

log = logging.getLogger(__name__)

Guess = Literal["previous", "extrapolate", "safe"]

_COLD_RESIDUAL = 0.1  # typical of atomic densities
_LARGEST_DISPLACEMENT = 0.2  # bohr, of a finite difference
_FALLBACK = (
    "Shadow dynamics fell back on a full SCF where one or two SCF steps would not do; "
    "md.scf_iterations shows at which steps. If they are many, shorten md.timestep or use "
    "`md.propagation: converged`."
)


class Engine:
    """Finds the ground state and the forces of one list of atoms at each geometry it is given.

    It keeps what makes the next geometry cheap: meshes, warm solvers and earlier solutions.
    """

    def __init__(
        self, model: Model, structure: Structure, history: DensityMatrixHistory | None = None
    ) -> None:
        #: The model as it is now. The SCF may revise the spin and k-points that were guessed.
        self.model, self.plan = model, plan(model, structure)
        self._symbols, self._watch, self._review = structure.symbols, Stopwatch(), Review()
        self._rule = box_rule(model, structure, self.plan.cutoff)
        self._slab = Slab(model, self._rule.box(structure))
        self._precision, self._centres = precision_for(model, structure), _centres(model, structure)
        self._notes: list[str] = []
        #: The positions that a molecule's box was last fitted to, and that box.
        self._undisplaced: tuple[np.ndarray, Box] | None = None
        self._last: Callable[[], Electrons] | None = None
        self._last_density: tuple[Density, Structure] | None = None
        self._prepare_grids()
        self._prepare_electrons(structure, history)

    @one_blas_thread()
    def _prepare_grids(self) -> None:
        """Make all that depends on the plan's cutoff."""
        model, splitting = self.model, Splitting(self.plan.cutoff)
        spheres = {s: sphere_of(model.species[s], splitting) for s in self.plan.spheres}
        spheres = world().broadcast(spheres)  # unlike processors may choose other radial functions
        self._builder = Builder(
            model.species,
            create_functional(model.xc),
            self._precision,
            model.dispersion,
            spheres,
            model.hubbard_u,
            self._slab.axis if model.dipole_correction else None,
            self.plan.cutoff,
        )
        self._space: Space | None = None
        #: The largest force error that the user has been told of.
        self._told_error = self.plan.force_error

    def _prepare_electrons(
        self, structure: Structure, history: DensityMatrixHistory | None = None
    ) -> None:
        """Make all that depends on the model's spin and k-points, with no warm start."""
        model = self.model
        self._rescue = Rescue(model, self._rule.box(structure), self.plan)
        self._electrons = electrons_by_spin(model, structure)
        self._channels = self._cold_channels()
        usual = PolynomialDensityMatrixHistory if model.adaptive_basis else DensityMatrixHistory
        self._history = usual() if history is None else history
        dielectric = _dielectric_constant(model, structure)
        self._mixer = Mixer(
            model.mixing, model.mixer_history, cautious=model.magnetic, dielectric=dielectric
        )
        self._shadow = Shadow(dielectric, len(structure)) if model.shadow else None
        self._pair_cells: PairCells | None = None
        #: The residual expected of the next geometry's first SCF step. It sets the solver's
        #: tolerance in that step.
        self._expected_residual = _COLD_RESIDUAL

    def adopt(self, model: Model, structure: Structure, cutoff: float | None = None) -> None:
        """Go on with a model that may have other k-points or spin, or at another cutoff.

        The mesh keeps its numbers of points.
        """
        old, self.model, cutoff = self.model, model, cutoff or self.plan.cutoff
        anew = not model.has_electrons_of(old)
        regrid, solver = cutoff != self.plan.cutoff, self.plan.solver
        if not (anew or regrid):
            return
        planned = plan(replace(model, cutoff=cutoff), structure)
        self.plan = replace(planned, mesh=self.plan.mesh)
        if regrid:
            self._prepare_grids()
            self._mixer.forget()
        if anew or planned.solver != solver:
            self._prepare_electrons(structure)

    @property
    def timings(self) -> dict[str, float]:
        """The seconds spent so far in each part of the work.

        `hamiltonian` is the sum of integrals, collocate, potential and integrate.
        """
        return dict(self._watch.seconds)

    def _cold_channels(self) -> SpinChannels:
        """New spin channels, of the class that the job needs, whose solvers have no warm start."""
        name, options, kT = self.plan.solver, self.model.solver_options, self.model.kT
        if not self.model.kpoints.is_gamma:
            from kspy.scf.kpoint_channels import kpoint_channels

            return kpoint_channels(self.model, self.plan, self._electrons)
        count = 2 if self.model.free_spin else sum(map(bool, self._electrons))
        solvers = [create_solver(name, **options) for _ in range(count)]
        for solver in solvers:
            solver.use_smearing(self.model.smearing)
        if self.model.free_spin:
            if by_levels := [solver for solver in solvers if isinstance(solver, LevelSolver)]:
                return FreeSpinByLevels(by_levels, self._electrons, kT)
            return FreeSpinInOneMatrix(solvers[:1], self._electrons, kT)
        if self._centres is None:
            return SpinChannels(solvers, self._electrons, kT)
        from kspy.scf.adaptive_channels import AdaptiveChannels

        tolerances = basis_tolerances(self.model, self.plan.n_atoms), self.plan.tolerance
        return AdaptiveChannels(solvers, self._electrons, kT, self._centres, *tolerances)

    def compute(
        self,
        structure: Structure,
        on_step: Callable[[Step], None] | None = None,
        guess: Guess = "previous",
    ) -> GroundState:
        """Run the SCF and find the forces; see `converged` on the result.

        The guess is the previous geometry's solution, an extrapolation over equal time steps, or
        for a retry, atomic densities with a cold solver and cautious mixing.
        """
        if structure.symbols != self._symbols:
            raise ValueError("an engine serves one list of atoms")
        check_distances(structure)
        self._watch_spheres(structure)
        if self._history and guess == "previous" and not self.model.dynamics:
            self.adopt(self._review.reopened(self.model, structure), structure)
        try:
            return self._compute(structure, on_step, guess)
        except SolverError as error:
            if not (self.plan.solver_reason and self.plan.solver in SUBSPACE_SOLVERS):
                raise
            self._notes.append(f"diag took over, because {self.plan.solver} failed: {error}")
        log.warning("%s", self._notes[-1])
        self.plan = replace(self.plan, solver="diag")
        self._channels = self._cold_channels()
        return self._compute(structure, on_step, guess)

    def use_mesh(self, shape: Shape) -> None:
        """Give a periodic cell's next geometries these numbers of mesh points.

        The density matrices need no mesh, so the guess and the solvers stay warm.
        """
        self.plan = replace(self.plan, mesh=shape)

    def _box(self, structure: Structure) -> Box:
        """The box of a geometry. With `holds_box`, a finite difference keeps a molecule's box."""
        box = self._rule.box(structure)
        if structure.cell is not None:
            return replace(box, shape=self.plan.mesh)
        if self.model.holds_box and self._undisplaced:
            positions, held = self._undisplaced
            moved = np.linalg.norm(structure.positions - positions, axis=1)
            if np.count_nonzero(moved) <= 1 and moved.max() < _LARGEST_DISPLACEMENT:
                inside = Structure(structure.symbols, structure.positions - held.origin, None)
                return replace(held, structure=inside)
        self._undisplaced = structure.positions.copy(), box
        return box

    def _watch_spheres(self, structure: Structure) -> None:
        """Warn if atoms have come too close for their grids, and again at twice the error."""
        if not self.plan.spheres:
            return
        error, cutoff = ForceError(self.model, structure), self.plan.cutoff
        crowded = error.crowding(cutoff).force_error
        if crowded > 2 * self._told_error and (warning := error.warning(cutoff, cutoff)):
            self._told_error = crowded
            log.warning("%s", warning)

    def _compute(
        self, structure: Structure, on_step: Callable[[Step], None] | None, guess: Guess
    ) -> GroundState:
        """Build the terms, take SCF steps until they converge or run out, and find the forces."""
        steps, self._last, box = StepLog(on_step), None, self._box(structure)
        self._last_density = None
        self._slab.check(box)
        if guess == "safe":
            self._channels = self._cold_channels()
        self._mixer.begin_try(again=guess == "safe")
        system, density = None, None
        while True:
            with self._watch("integrals"):
                system = system or self._system_in(box, self._pair_cells_of(structure))
            self._mixer.start(system.mesh, structure.positions - box.origin)
            if self._shadow:
                self._shadow.start(system.mesh, box.origin)
            cold, continues = guess == "safe" or not self._history, guess == "extrapolate"
            last, revised = self._scf(system, structure, steps, cold, continues, density)
            if revised is None:
                break
            density = _carried_over(last.density, revised.spins)
            system = system if revised.kpoints == self.model.kpoints else None
            del last
            self.adopt(revised, structure)
            log.info("%s", revision_note(self.model, same_mesh=system is not None))
            steps.start_anew()
        taken = len(steps.current)
        if self.model.geometries == 1 or (self._shadow and taken <= self._shadow.steps):
            self._mixer.forget()
        if self._shadow:
            self._shadow.record(last.matrices, taken, continues=continues)
        self._history.add(last.matrices, system.overlap, continues=continues and not self._shadow)
        self._expected_residual = steps.all[0].residual / (30 if cold else 1)
        self._rescue.finish()
        self._last = deferred_electrons(system, last, box)
        self._last_density = last.density, structure
        if continues:
            self._review.watch_spin(self.model, structure, last)
        return self._ground_state(system, box, last, tuple(steps.all))

    def _scf(
        self,
        system: KohnSham,
        structure: Structure,
        steps: StepLog,
        cold: bool,
        continues: bool,
        density: Density | None,
    ) -> tuple[Iterate, Model | None]:
        """Take SCF steps. Returns the last, and any model that it says to start anew with."""
        iterates = self._iterates(system, cold, continues, density)
        while True:
            last = next(iterates)
            with self._history.provisionally(last.matrices):
                steps.add(last)
            if self._centres:
                check_gap(last.entropy, last.residual, len(structure))
            levels = partial(Levels.of, self.model, system.overlap, last, self.plan.n_electrons)
            revised = self._review.revised(
                self.model, structure, system.overlap, steps.current, last
            )
            out_of_steps = len(steps.all) >= self.model.max_iterations
            if revised.has_electrons_of(self.model):
                self.model = revised
            else:
                return (replace(last, converged=False), None) if out_of_steps else (last, revised)
            if last.converged or out_of_steps or self._rescue.gives_up(steps.current, levels):
                return last, None
            if self._rescue.takes_over(steps.current, last):
                self._mixer.forget()
                iterates = self._rescued(system, cold, continues)
            del last, levels  # the next step can use its memory

    def _iterates(
        self, system: KohnSham, cold: bool, extrapolate: bool, density: Density | None
    ) -> Iterator[Iterate]:
        """The SCF steps of one geometry: by mixing, unless the last geometries needed a rescue.

        A `density` from an SCF with other k-points or spin is the first input.
        """
        with self._watch("integrals"):
            kinetic = system.terms.kinetic.matrix()
        with self._watch("solver"):
            self._channels.start(system, kinetic, extrapolate=extrapolate)
        core = self._core(system, kinetic)
        with self._watch("mixing"):
            start = replace(self._start(system, cold, extrapolate), density=density)
        if self._rescue.goes_first(cold=cold, shadow=start.shortcut is not None):
            return self._rescue.iterate(system, self._channels, core, start.matrices, self._watch)
        tolerance = self.plan.tolerance
        return iterate(system, self._channels, self._mixer, core, start, tolerance, self._watch)

    def _rescued(self, system: KohnSham, cold: bool, extrapolate: bool) -> Iterator[Iterate]:
        """The remaining SCF steps of a geometry, by direct minimisation."""
        matrices = self._start(system, cold, extrapolate and not self._shadow).matrices
        core = self._core(system, system.terms.kinetic.matrix())
        return self._rescue.iterate(system, self._channels, core, matrices, self._watch)

    def _core(self, system: KohnSham, kinetic: BlockMatrix) -> BlockMatrix:
        """The core Hamiltonian: the sum of the matrix terms, which do not depend on the density."""
        with self._watch("integrals"):
            return reduce(lambda core, term: term.matrix().add(core), system.terms.matrix, kinetic)

    @one_blas_thread()
    def _system_in(self, box: Box, pair_cells: PairCells | None = None) -> KohnSham:
        """The Kohn-Sham energy of the atoms in a box, on the last meshes if they still fit."""
        if self._space is None or not self._space.fits(box):
            self._space = self._builder.space(box)
        return self._builder.build(box.structure, self._space, pair_cells, box.given)

    def _pair_cells_of(self, structure: Structure) -> PairCells | None:
        """The cells of a geometry's pairs, for k-points; None at the Gamma point.

        An atom that the user has moved by whole cells is followed back, to keep its blocks.
        """
        if structure.cell is None or self.model.kpoints.is_gamma:
            return None
        fractions = structure.positions @ np.linalg.inv(structure.cell)
        if self._pair_cells:
            fractions -= np.round(fractions - self._pair_cells.fractions)
        self._pair_cells = PairCells(self.model.kpoints.period, structure.cell, fractions)
        return self._pair_cells

    def _start(self, system: KohnSham, cold: bool, extrapolate: bool) -> Start:
        """The first P: from free atoms, shadow dynamics, extrapolation or the last geometry."""
        overlap, shadow, tolerance = system.overlap, self._shadow, self.plan.tolerance
        if cold:
            moments = starting_moments(self.model, self._symbols)
            atoms = atomic_matrices(system.orbitals, moments, self.model.spins)
            return Start(self._channels.normalised(atoms, overlap), _COLD_RESIDUAL)
        if extrapolate and shadow and shadow.ready:
            matrices, waves = shadow.advance(overlap.pattern, self._history.latest(overlap.pattern))
            return Start(self._channels.normalised(matrices, overlap), tolerance, waves, shadow)
        if extrapolate:
            matrices = self._history.predict(overlap, tolerance)
        else:
            matrices = self._history.latest(overlap.pattern)
        return Start(self._channels.normalised(matrices, overlap), self._expected_residual)

    def _ground_state(
        self, system: KohnSham, box: Box, last: Iterate, steps: tuple[Step, ...]
    ) -> GroundState:
        """The energy, forces, stress and other results of an SCF's last step."""
        with self._watch("solver"):
            weighted = self._channels.energy_density(system.orbitals.pattern)
            adapted = self._channels.finish()
        with self._watch("forces"):
            terms, derivatives = system.derivatives(last.matrices, last.density, weighted)
        error, warnings = None, list[str]()
        if adapted:
            confinement, error = adapted[0], adapted[1] / self.plan.n_atoms
            terms["confinement"], derivatives = confinement.energy, derivatives + confinement
            warnings += contraction_warnings(error, last.entropy) if last.converged else ()
        if self._shadow and self._shadow.fallbacks:
            warnings.append(_FALLBACK)
        solver_notes = dict.fromkeys(self._channels.notes)
        periodic = system.orbitals.structure.cell is not None
        cause = "" if last.converged else likely_cause(self.model, steps, last, periodic)
        stress = (derivatives.strain + derivatives.strain.T) / (2 * system.mesh.volume)
        if last.converged:
            electrons = self._channels.electrons
            fixed = [sum(electrons)] if self.model.free_spin else electrons
            check_invariants(system, last, fixed, derivatives)
        waves, charge = last.density.waves, self.model.charge
        return GroundState(
            converged=last.converged,
            steps=steps,
            free_energy=derivatives.energy + last.entropy_term,
            energy=derivatives.energy,
            terms=terms | {"entropy": last.entropy_term},
            chemical_potentials=tuple(solution.chemical_potential for solution in last.solutions),
            forces=-derivatives.gradient,
            stress=stress if periodic else None,
            dipole=None if periodic else molecular_dipole(system, waves, charge, box.origin),
            solver=self.plan.solver,
            notes=(*self._notes, *self._rescue.notes, *warnings, *solver_notes),
            warnings=tuple(warnings),
            contraction_error=error,
            smearing=SMEARINGS[self.model.smearing],
            moments=atomic_moments(last.matrices, system.overlap),
            vacuum_levels=self._slab.vacuum_levels(system, last),
            fermi_level=self._common_fermi_level(system, last),
            is_hopeless=self._rescue.gave_up,
            likely_cause=TOO_COLD if self._rescue.gave_up else cause,
        )

    def _common_fermi_level(self, system: KohnSham, last: Iterate) -> float | None:
        """For a slab at a fixed spin: the level to which an electron of either spin would go."""
        model = self.model
        if not model.dipole_correction or model.spins == 1 or model.free_spin:
            return None
        return Levels.of(model, system.overlap, last, self.plan.n_electrons).fermi_level(model)

    def electrons(self) -> Electrons:
        """The last geometry's matrices and density. Under MPI every rank must call this."""
        if self._last is None:
            raise RuntimeError("no geometry has been computed")
        return self._last()

    def matrices_by_cell(self) -> tuple[BlockMatrix, tuple[BlockMatrix, ...]]:
        """S and each spin's H of the last periodic geometry, with no two cells added up.

        Their Bloch sums hold at any k-point. Under MPI every rank must call this.
        """
        assert self._last_density
        density, structure = self._last_density
        assert structure.cell is not None
        fractions = structure.positions @ np.linalg.inv(structure.cell) % 1
        system = self._system_in(
            self._box(structure), PairCells(UNFOLDED, structure.cell, fractions)
        )
        core = self._core(system, system.terms.kinetic.matrix())
        potentials = system.matrices(system.energy_and_potential(density)[1])
        return system.overlap, tuple(matrix.add(core) for matrix in potentials)

    def save(self) -> Saved:
        """All that the next `compute` depends on; from within `on_step`, the SCF so far."""
        saved: dict[str, np.ndarray | Spread] = {
            "expected_residual": np.array(self._expected_residual)
        }
        for prefix, part in self._stateful().items():
            saved |= {prefix + key: value for key, value in part.save().items()}
        return saved

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        """Take up the state that `save` gave."""
        self._expected_residual = float(saved["expected_residual"])
        for prefix, part in self._stateful().items():
            part.load(within(saved, prefix))

    def _stateful(
        self,
    ) -> dict[str, Any]:
        """The parts that a checkpoint holds, by the prefix of their keys."""
        mixer = {"mixer.": self._mixer} if self.model.geometries > 1 else {}
        centres = {"centres.": self._centres} if self._centres else {}
        shadow = {"shadow.": self._shadow} if self._shadow else {}
        return {
            "history.": self._history,
            **mixer,
            **centres,
            **shadow,
            "": self._channels,
            "rescue.": self._rescue,
            "review.": self._review,
        }


def _carried_over(density: Density, spins: int) -> Density | None:
    """A density for an SCF with so many spins; None if that must break their symmetry anew."""
    if spins > len(density):
        return None
    parts = density.waves, density.on_site
    return density if spins == len(density) else Density(*(a.sum(0, keepdims=True) for a in parts))


def _centres(model: Model, structure: Structure) -> Centres | None:
    """The centres of the adaptive functions; None in the full basis, which loads none of that."""
    if model.adaptive_basis is None:
        return None
    from kspy.adaptive.centres import Centres

    return world().broadcast(Centres.of(structure, model.species, model.adaptive_basis.radius))


def _dielectric_constant(model: Model, structure: Structure) -> float:
    """A rough dielectric constant for the mixer. A wrong one costs SCF steps, but no accuracy."""
    if not expects_gap(model, structure):
        return 10.0
    return 1.0 if structure.cell is None else 1.4
