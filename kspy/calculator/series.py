"""The geometries of a calculator that lie on one energy surface, and share an engine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from kspy.calculator.levels import Matrices
from kspy.input.job import Job, to_structure
from kspy.parallel.world import among, world
from kspy.scf.engine import Engine, Guess
from kspy.scf.records import GroundState, Step
from kspy.system.lattice import largest_strain
from kspy.system.structure import Structure
from kspy.tasks.converged_scf import converge
from kspy.tasks.remeshing import Remeshing

#: Beyond this strain, the first cell's cutoff, k-points and screening may no longer suit.
_LARGEST_STRAIN = 0.12
#: A mesh that is stretched by more would hold quite another cutoff than the one asked for.
_LARGEST_STRETCH = 0.06
#: In bohr. Over longer steps, as in a scan of a bond, a polynomial does not predict the density.
_LONGEST_STEP = 0.5
#: A path is smooth while each step differs from the one before by less than this fraction of it.
_SMOOTH = 0.5


def electronic_state(atoms: Atoms) -> dict[str, Any]:
    """What the atoms say of their charge and spin, by name, in values that `==` can compare."""
    return {
        "magnetic moments": atoms.get_initial_magnetic_moments().tolist(),
        "charges": atoms.get_initial_charges().tolist(),
        **{
            f'info["{key}"]': np.asarray(atoms.info.get(key)).tolist()
            for key in ("charge", "multiplicity")
        },
    }


class Series:
    """Geometries of the same atoms, in one state of charge and spin, and with one k-mesh."""

    def __init__(self, engine: Engine, job: Job, atoms: Atoms, kpoints: object) -> None:
        """`atoms` are the user's, of which the job was made with this value of `kpoints`."""
        model, first = job.model, to_structure(job.atoms)
        self.engine, self.ranks, self._kpoints = engine, world(), kpoints
        self._spacing = model.sampling if job.settings.kpoints.spacing else None
        self._first, self._pbc, self._state = first, atoms.pbc.copy(), electronic_state(atoms)
        periodic = first.cell is not None
        self._remeshing = Remeshing(model, first, engine.plan.cutoff) if periodic else None
        #: The coordinates of the last two geometries: the positions, and then any cell vectors.
        self._path: list[np.ndarray] = []

    def serves(self, atoms: Atoms, structure: Structure) -> bool:
        """Whether these atoms can continue the series."""
        first = self._first
        if first.symbols != structure.symbols or (atoms.pbc != self._pbc).any():
            return False
        if electronic_state(atoms) != self._state:
            return False
        if first.cell is None or structure.cell is None:
            return True
        return largest_strain(first.cell, structure.cell) <= _LARGEST_STRAIN

    def has_kpoints(self, kpoints: object, structure: Structure) -> bool:
        """Whether a value of `kpoints` gives a geometry the series' k-mesh. `auto` always does."""
        if self._spacing:
            return self._spacing.mesh_for(structure) == self.engine.model.kpoints
        return kpoints == self._kpoints

    def follow_cell(self, atoms: Atoms) -> bool:
        """Change the mesh if it no longer suits the atoms' cell, and say whether it changed."""
        if self._remeshing is None:
            return False
        before = self.engine.plan.mesh
        self.engine.use_mesh(self._remeshing.following(before, atoms.cell.array, _LARGEST_STRETCH))
        return self.engine.plan.mesh != before

    def ground_state(self, structure: Structure, on_step: Callable[[Step], None]) -> GroundState:
        """The next geometry's converged state. Raises ConvergenceError."""
        cell = () if structure.cell is None else structure.cell
        # The path stays empty if the SCF fails.
        path, self._path = [*self._path, np.vstack([structure.positions, *cell])], []
        state = converge(self.engine, structure, _guess(path), on_step)
        self._path = path[-2:]
        return state

    def matrices(self) -> Matrices:
        """The last geometry's whole H and S. All the series' ranks must call this."""
        with among(self.ranks):
            return Matrices.of(self.engine.electrons().with_whole_matrices(), self.engine.model)


def _guess(path: Sequence[np.ndarray]) -> Guess:
    """Extrapolate along short, nearly equal steps. ASE does not say whether it runs dynamics."""
    if len(path) < 3:
        return "previous"
    before, now = np.diff(path, axis=0)
    smooth = np.linalg.norm(now - before) < _SMOOTH * np.linalg.norm(now)
    short = np.linalg.norm(now, axis=1).max() < _LONGEST_STEP
    return "extrapolate" if smooth and short else "previous"
