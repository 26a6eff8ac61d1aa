"""kspy as an ASE calculator."""

from __future__ import annotations

import logging
import zlib
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator, PropertyNotPresent, all_changes

from kspy.input.ghosts import ghosts_of
from kspy.input.job import job_from_keywords, keyword_settings, to_structure, with_ghosts
from kspy.input.settings import Settings
from kspy.output.ase_results import ase_results
from kspy.parallel.groups import Group, group_of
from kspy.parallel.roll_call import roll_call
from kspy.parallel.world import among, world
from kspy.scf.engine import Engine, Guess
from kspy.scf.model import Model
from kspy.scf.records import GroundState
from kspy.solvers.smearing import SMEARINGS
from kspy.system.structure import Structure
from kspy.tasks.converged_scf import converge
from kspy.tasks.rank_agreement import agreed_atoms
from kspy.tasks.remeshing import Remeshing, largest_strain

log = logging.getLogger(__name__)

#: Beyond this strain, the first cell's cutoff, k-points and screening may no longer suit.
_LARGEST_STRAIN = 0.12
#: A mesh that is stretched by more would hold quite another cutoff than the one asked for.
_LARGEST_STRETCH = 0.06
#: In bohr. Over longer steps, as in a scan of a bond, a polynomial does not predict the density.
_LONGEST_STEP = 0.5
#: A path is smooth while each step differs from the one before by less than this fraction of it.
_SMOOTH = 0.5
_NEW_MESH = (
    "The cell has changed so much that it gets a new mesh, so the energy jumps by the meshes' "
    "error. To keep one mesh through a scan, begin with the largest cell, or give `mesh`."
)


class KSPy(Calculator):
    """The keywords are the input's keys, as in `KSPy(xc="PBE", cutoff="400 Ry", solver="omm")`.

    Each geometry starts from the electrons of the ones before. It keeps their cutoff, k-points
    and mesh too, so that the energy is smooth in the cell. `reset()` forgets all that. An SCF that
    fails, and fails again from a safe guess, raises `kspy.errors.ConvergenceError`.

    Stress is for periodic cells and the dipole for molecules. The forces are the derivatives of
    `free_energy`, E - TS. `energy` is E at the electronic temperature, where ASE's convention has
    the energy extrapolated to 0 K; `get_zero_kelvin_energy` gives that.

    Once the keywords ask for spin polarisation, the atoms' initial magnetic moments are the
    starting moments. `get_magnetic_moments` gives Mulliken's.

    Under MPI the ranks of `comm`, an mpi4py communicator, share each calculation; by default all
    do. They must make the calculator together, and have the same atoms and keywords.
    """

    implemented_properties = [  # noqa: RUF012
        "energy",
        "free_energy",
        "forces",
        "stress",
        "dipole",
        "magmom",
        "magmoms",
    ]
    discard_results_on_any_change = True

    def __init__(self, *, atoms: Atoms | None = None, **keywords: Any) -> None:
        self._group: Group | None = None
        if keywords.get("comm") is None:
            roll_call()
        self.reset()
        super().__init__(atoms=atoms)
        self.set(**keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        comm = keywords.pop("comm", None)  # it is no setting, and cannot be stored with them
        keyword_settings({**self.parameters, **keywords})
        if comm is not None and (group := group_of(comm)) is not self._group:
            self._group = group
            self.reset()
        return super().set(**keywords)

    def reset(self) -> None:
        super().reset()
        self._series: _Series | None = None
        #: A checksum of all geometries so far, by which ranks see that they have one history.
        self._checksum = 0
        #: The atoms' starting moments; empty unless the keywords ask for spin polarisation.
        self._moments: list[float] = []
        self._work_functions: tuple[float, float] | None = None
        self._warned: set[str] = set()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What has changed in the atoms: ASE's list, or else their array `ghost`."""
        if (changes := super().check_state(atoms, tol)) or self.atoms is None:
            return changes
        return [] if np.array_equal(ghosts_of(atoms), ghosts_of(self.atoms)) else ["ghost"]

    def get_zero_kelvin_energy(self, atoms: Atoms | None = None) -> float:
        """The energy extrapolated to no smearing, in eV."""
        # It is not in `results`, since ASE refuses names there that it does not know.
        smearing = SMEARINGS[keyword_settings(self.parameters).smearing]
        return smearing.zero_kelvin_energy(
            *(self.get_property(k, atoms) for k in ("energy", "free_energy"))
        )

    def get_work_functions(self, atoms: Atoms | None = None) -> tuple[float, float]:
        """The work functions of a slab's lower and upper face, in eV, with `dipole_correction`."""
        self.get_property("energy", atoms)
        if self._work_functions is None:
            raise PropertyNotPresent("work functions need `dipole_correction=True`")
        below, above = self._work_functions
        return below * units.Hartree, above * units.Hartree

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        if self.results and not (atoms is not None and self.check_state(atoms)):
            return  # one SCF gave every property, so this system lacks the one asked for
        self.results = {}
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise ValueError("KSPy has no atoms; set `atoms.calc`, or pass them")
        settings = keyword_settings(self.parameters)
        present = self._group.roll_call if self._group else roll_call()
        with among(self._group.ranks) if self._group else nullcontext():
            self._calculate(agreed_atoms(self.atoms, settings, present), settings)

    def _calculate(self, atoms: Atoms, settings: Settings) -> None:
        moments = atoms.get_initial_magnetic_moments().tolist() if settings.is_polarised else []
        if moments != self._moments:  # the user is after another magnetic state
            self._series, self._moments = None, moments
        if len(set(world().allgather(self._checksum))) > 1:  # as after `reset` on some ranks only
            self._series, self._checksum = None, 0
        self._checksum = zlib.crc32(
            atoms.positions.tobytes() + atoms.cell.array.tobytes(), self._checksum
        )
        structure = to_structure(with_ghosts(atoms, settings))
        series = self._series_for(atoms, structure)
        if series.follow_cell(atoms):
            self._warn_once([_NEW_MESH])
        state = series.ground_state(structure)
        self._warn_once(state.notes)
        self.results, self._work_functions = ase_results(state), state.work_functions

    def _series_for(self, atoms: Atoms, structure: Structure) -> _Series:
        if self._series is None or not self._series.serves(atoms, structure):
            self._series = None  # frees the old engine's memory for the new plan
            job = job_from_keywords(atoms, self.parameters)
            self._series = _Series(job.model, atoms, structure)
            self._warn_once([*job.notes, *self._series.engine.plan.warnings])
        return self._series

    def _warn_once(self, notes: Sequence[str]) -> None:
        for note in notes:
            if note not in self._warned:
                self._warned.add(note)
                log.warning("%s", note)


class _Series:
    """Geometries of the same atoms that lie on one energy surface, and share an engine."""

    def __init__(self, model: Model, atoms: Atoms, first: Structure) -> None:
        self.engine, self._first, self._pbc = Engine(model, first), first, atoms.pbc.copy()
        periodic, cutoff = first.cell is not None, self.engine.plan.cutoff
        self._remeshing = Remeshing(model, first, cutoff) if periodic else None
        #: The coordinates of the last two geometries: the positions, and then any cell vectors.
        self._path: list[np.ndarray] = []

    def serves(self, atoms: Atoms, structure: Structure) -> bool:
        first = self._first
        if first.symbols != structure.symbols or (atoms.pbc != self._pbc).any():
            return False
        if first.cell is None or structure.cell is None:
            return True
        return largest_strain(first.cell, structure.cell) <= _LARGEST_STRAIN

    def follow_cell(self, atoms: Atoms) -> bool:
        """Change the mesh if it no longer suits the atoms' cell, and say whether it changed."""
        if self._remeshing is None:
            return False
        before = self.engine.plan.mesh
        self.engine.use_mesh(self._remeshing.following(before, atoms.cell.array, _LARGEST_STRETCH))
        return self.engine.plan.mesh != before

    def ground_state(self, structure: Structure) -> GroundState:
        cell = () if structure.cell is None else structure.cell
        # The path stays empty if the SCF fails.
        path, self._path = [*self._path, np.vstack([structure.positions, *cell])], []
        state = converge(self.engine, structure, _guess(path))
        self._path = path[-2:]
        return state


def _guess(path: Sequence[np.ndarray]) -> Guess:
    """Extrapolate along short, nearly equal steps. ASE does not say whether it runs dynamics."""
    if len(path) < 3:
        return "previous"
    before, now = np.diff(path, axis=0)
    smooth = np.linalg.norm(now - before) < _SMOOTH * np.linalg.norm(now)
    short = np.linalg.norm(now, axis=1).max() < _LONGEST_STEP
    return "extrapolate" if smooth and short else "previous"
