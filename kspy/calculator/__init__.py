"""kspy as an ASE calculator."""

from __future__ import annotations

import copy
import logging
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator, PropertyNotPresent, all_changes

from kspy.calculator.dft_methods import DftMethods
from kspy.calculator.keywords import input_keys, plain, superseded
from kspy.calculator.kpts import AseMesh, read_kpts
from kspy.calculator.levels import Levels, Matrices
from kspy.calculator.series import Series, electronic_state
from kspy.calculator.text_log import TextLog, text_log
from kspy.errors import InputError
from kspy.input.ghosts import ghosts_of
from kspy.input.job import job_from_keywords, keyword_settings, to_structure, with_ghosts
from kspy.input.settings import Settings
from kspy.output.ase_results import ase_results
from kspy.parallel.ase_world import give_ase_the_ranks
from kspy.parallel.groups import Group, group_of
from kspy.parallel.roll_call import roll_call
from kspy.parallel.world import among, world
from kspy.scf.engine import Engine
from kspy.scf.records import GroundState
from kspy.tasks.rank_agreement import agreed_atoms, require_all_ranks

log = logging.getLogger(__name__)

#: Up to this many basis functions, H and S are small enough for every rank to keep them whole.
_LARGEST_GATHERED = 2000
_NEW_MESH = (
    "The cell has changed so much that it gets a new mesh, so the energy jumps by the meshes' "
    "error. To keep one mesh through a scan, begin with the largest cell, or give `mesh`."
)
_NEW_KPOINTS = (
    "The density of k-points gives this cell another k-mesh than the one before, so the energy "
    "jumps by their error. For a smooth scan or a cell relaxation, give the numbers of k-points."
)

give_ase_the_ranks()


class KSPy(DftMethods, Calculator):
    """The keywords are the input's keys, as in `KSPy(xc="PBE", cutoff="400 Ry", solver="omm")`.

    Beside them it takes ASE's `kpts`, `smearing`, `txt`, `directory` and `label`.

    Each geometry starts from the electrons of the ones before. It keeps their cutoff and mesh too,
    so that the energy is smooth in the cell. `reset()` forgets all that. An SCF that fails, and
    fails again from a safe guess, raises `kspy.errors.ConvergenceError`.

    `energy` is extrapolated to no smearing, and the forces are the derivatives of `free_energy`,
    E - TS. Stress is for periodic cells and the dipole for molecules. `get_magnetic_moments` gives
    Mulliken's.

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

    def __init__(
        self,
        *,
        atoms: Atoms | None = None,
        label: str | os.PathLike[str] | None = None,
        directory: str | os.PathLike[str] = ".",
        **keywords: Any,
    ) -> None:
        self._group: Group | None = None
        self._txt: str | os.PathLike[str] | TextIO | None = None
        #: The last `kpts` that was a mesh. The SCF keeps it while `kpts` is a band path.
        self._ase_mesh: AseMesh | None = None
        #: The last calculation's levels on that path, once they have been asked for.
        self._on_path: Levels | None = None
        if keywords.get("comm") is None:
            roll_call()
        self.reset()
        super().__init__(atoms=atoms, label=plain(label), directory=plain(directory))
        self.set(**keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords, and return those that changed. A bad one changes nothing."""
        # These four change no result, and are not stored with the parameters.
        comm, txt = keywords.pop("comm", None), keywords.pop("txt", self._txt)
        places = {
            key: plain(keywords.pop(key)) for key in ("directory", "label") if key in keywords
        }
        if not (txt is None or isinstance(txt, str | os.PathLike) or hasattr(txt, "write")):
            raise InputError(f"KSPy: txt: give a file's name, an open file or '-', not {txt!r}.")
        keywords = plain(keywords)
        dropped = superseded(keywords) & self.parameters.keys()
        kept = {key: value for key, value in self.parameters.items() if key not in dropped}
        keyword_settings(input_keys(kept | keywords))
        ase_mesh = self._mesh_after(keywords)

        if comm is not None and (group := group_of(comm)) is not self._group:
            self._group = group
            self.reset()
        self._txt = txt
        self.directory = places.get("directory", self.directory)
        if "label" in places:
            label = places["label"] or ""
            self.label = label if "/" in label else f"{self.directory}/{label}"
        for key in dropped:
            del self.parameters[key]
        changed = super().set(**keywords)
        if changed.keys() - {"kpts"} or dropped - {"kpts"} or ase_mesh != self._ase_mesh:
            self.reset()
        self._ase_mesh, self._on_path = ase_mesh, None
        return changed

    def _mesh_after(self, keywords: dict[str, Any]) -> AseMesh | None:
        """The mesh of `kpts` that the SCF will use once these keywords are set."""
        if "kpts" not in keywords:
            return None if "kpoints" in keywords else self._ase_mesh
        kpts = read_kpts(keywords["kpts"])
        if kpts is None or isinstance(kpts, AseMesh):
            return kpts
        if "kpoints" in keywords:
            return None
        if not (kpts.is_path or self._state or self._ase_mesh or "kpoints" in self.parameters):
            raise InputError(
                "KSPy: kpts: these points are no Monkhorst-Pack mesh, which the SCF needs. For "
                "the eigenvalues at them, give the SCF's mesh as `kpoints` too."
            )
        return self._ase_mesh

    def reset(self) -> None:
        super().reset()
        self._series: Series | None = None
        #: A checksum of all geometries so far, by which ranks see that they have one history.
        self._checksum = 0
        self._warned: set[str] = set()
        self._forget_electrons()

    def _forget_electrons(self) -> None:
        self._state: GroundState | None = None
        self._matrices: Matrices | None = None
        self._on_path = None

    def __getstate__(self) -> dict[str, Any]:
        """What a pickle holds: keywords and results, but no engine, open file or communicator."""
        if self._series and self._state and self._series.ranks.size == 1:
            self._matrices = self._matrices or self._series.matrices()
        txt = self._txt if isinstance(self._txt, str | os.PathLike) else None
        return vars(self) | {"_series": None, "_checksum": 0, "_group": None, "_txt": txt}

    def __copy__(self) -> KSPy:
        twin = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(self.__getstate__()), _group=self._group, _txt=self._txt)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> KSPy:
        return self.__copy__()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What has changed in the atoms: ASE's list, or else their array `ghost` or `info`."""
        if (changes := super().check_state(atoms, tol)) or self.atoms is None:
            return changes
        if not np.array_equal(ghosts_of(atoms), ghosts_of(self.atoms)):
            return ["ghost"]
        now, before = electronic_state(atoms), electronic_state(self.atoms)
        return [name for name in now if now[name] != before[name]]

    def get_zero_kelvin_energy(self, atoms: Atoms | None = None) -> float:
        """The energy extrapolated to no smearing, in eV, which is ASE's `energy`."""
        return self.get_property("energy", atoms)

    def get_work_functions(self, atoms: Atoms | None = None) -> tuple[float, float]:
        """The work functions of a slab's lower and upper face, in eV."""
        self.get_property("energy", atoms)
        if (faces := self._ground_state().work_functions) is None:
            raise PropertyNotPresent("work functions need a slab with the `dipole_correction`")
        return faces[0] * units.Hartree, faces[1] * units.Hartree

    def get_spin_polarized(self) -> bool:
        """Whether the last calculation had two spins; before one, whether the keywords say so."""
        if self._state is None:
            return keyword_settings(input_keys(self.parameters)).is_polarised
        return self._state.moments is not None

    def get_xc_functional(self) -> str:
        return keyword_settings(input_keys(self.parameters)).xc

    def get_number_of_iterations(self) -> int:
        return len(self._ground_state().steps)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        if self.results and not (atoms is not None and self.check_state(atoms)):
            return  # one SCF gave every property, so this system lacks the one asked for
        self.results = {}
        self._forget_electrons()
        Path(self.directory).mkdir(parents=True, exist_ok=True)  # ASE's way fails if ranks race
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise ValueError("KSPy has no atoms; set `atoms.calc`, or pass them")
        settings = keyword_settings(input_keys(self.parameters))
        with self._all_ranks():
            wanted = {"keyword kpts": self._ase_mesh, **electronic_state(self.atoms)}
            atoms = agreed_atoms(self.atoms, settings, wanted)
            with text_log(self._log_target()) as text:
                self._calculate(atoms, settings, text)

    @contextmanager
    def _all_ranks(self) -> Iterator[None]:
        """Work with the calculator's other ranks, once all have come."""
        require_all_ranks(self._group.roll_call if self._group else roll_call())
        with among(self._group.ranks) if self._group else nullcontext():
            yield

    def _log_target(self) -> Path | TextIO | str | None:
        if self._txt is None:
            return Path(f"{self.label}.txt") if self.prefix else None
        if isinstance(self._txt, str | os.PathLike) and self._txt != "-":
            return Path(self.directory, self._txt)
        return self._txt

    def _calculate(self, atoms: Atoms, settings: Settings, text: TextLog) -> None:
        if len(set(world().allgather(self._checksum))) > 1:  # as after `reset` on some ranks only
            self._series, self._checksum = None, 0
        self._checksum = zlib.crc32(
            atoms.positions.tobytes() + atoms.cell.array.tobytes(), self._checksum
        )
        structure = to_structure(with_ghosts(atoms, settings))
        keys = input_keys(self.parameters)
        if self._ase_mesh:
            keys["kpoints"] = self._ase_mesh.as_kpoints(atoms)
        if self._series and not self._series.serves(atoms, structure):
            self._series = None  # frees the old engine's memory for the new plan
        if self._series and not self._series.has_kpoints(keys.get("kpoints"), structure):
            self._series = None
            self._warn_once([_NEW_KPOINTS])
        if self._series is None:
            job = job_from_keywords(atoms, keys)
            self._series = Series(Engine(job.model, structure), job, atoms, keys.get("kpoints"))
            text.plan(job, self._series.engine.plan)
            self._warn_once([*job.notes, *self._series.engine.plan.warnings])
        series = self._series
        if series.follow_cell(atoms):
            self._warn_once([_NEW_MESH])
        state = series.ground_state(structure, text.scf_step)
        self._warn_once([*series.engine.plan.warnings, *state.warnings])  # the plan may be revised
        for note in state.notes:
            log.info("%s", note)
        self.results, self._state = ase_results(state), state
        text.results(self.results)
        if series.ranks.size > 1 and series.engine.plan.n_basis <= _LARGEST_GATHERED:
            self._matrices = series.matrices()  # so that one rank alone may ask for the levels

    def _warn_once(self, notes: Sequence[str]) -> None:
        for note in notes:
            if note not in self._warned:
                self._warned.add(note)
                log.warning("%s", note)

    def _ground_state(self) -> GroundState:
        if self._state is None:
            raise PropertyNotPresent(
                "nothing has been calculated with these keywords; first call "
                "`atoms.get_potential_energy()`"
            )
        return self._state

    def _live_series(self) -> Series:
        """The last calculation's series. A copy of a calculator has none, and repeats the SCF."""
        self._ground_state()
        if self._series is None:
            self.results = {}
            self.calculate()
        assert self._series is not None
        return self._series

    def _mesh_levels(self) -> Levels:
        if self._matrices is None:
            series = self._live_series()
            with self._all_ranks():
                self._matrices = series.matrices()
        return self._matrices.levels

    def _levels(self) -> Levels:
        kpts = read_kpts(self.parameters.get("kpts"))
        if kpts is None or isinstance(kpts, AseMesh):
            return self._mesh_levels()
        if self._on_path is None:
            series = self._live_series()
            assert self.atoms is not None
            path = kpts.for_atoms(self.atoms)
            with self._all_ranks():
                by_cell = series.engine.matrices_by_cell()
            self._on_path = self._mesh_levels().along(path, *by_cell)
        return self._on_path
