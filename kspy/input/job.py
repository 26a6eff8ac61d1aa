"""A job: checked settings, with the atoms and the model that they describe."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ase import Atoms, units

from kspy.errors import SettingError
from kspy.input.advice import advice, warn_of_doubts
from kspy.input.atoms import build_atoms, give_ghosts, give_moments
from kspy.input.charge_and_spin import stated_charge_and_spin
from kspy.input.defaults import fill_in, open_keys
from kspy.input.dipole_correction import with_dipole_correction
from kspy.input.ghosts import labels_of
from kspy.input.kpoints import KPointChoice
from kspy.input.model import build_model, with_derived_defaults
from kspy.input.pressure import check_pressure, require_cell
from kspy.input.sampling import require_symmetric_shift, with_kpoints
from kspy.input.settings import Settings
from kspy.input.source import Source, read_source
from kspy.input.stated_pbc import remember_pbc, stated_pbc
from kspy.input.structures.checks import check_atoms, check_cell, settle_boundaries
from kspy.scf.model import Model
from kspy.scf.planning import check_distances
from kspy.scf.spin import with_first_spin
from kspy.system.kpoints import OWN_VECTORS
from kspy.system.structure import Structure

#: How many geometries are expected of a relaxation or of a calculator.
_TYPICAL_GEOMETRIES = 30
#: What a calculator's user writes in place of the keys that describe the atoms.
_IN_ASE = {
    "structure": "ase.io.read",
    "format": "ase.io.read",
    "frame": "ase.io.read",
    "atoms": "the Atoms object",
    "cell": "atoms.set_cell and atoms.set_pbc",
    "repeat": "atoms.repeat",
    "fixed": "atoms.set_constraint",
    "masses": "atoms.set_masses",
}


@dataclass(frozen=True)
class Job:
    #: The input, with absolute paths and the defaults that follow from other keys.
    settings: Settings
    #: The atoms after `repeat`, with masses, constraints and momenta. `pbc` is all true or false.
    atoms: Atoms
    model: Model
    #: For the user: the choices that were made in reading the input.
    notes: tuple[str, ...]
    #: The dotted keys that the input file left to kspy.
    open_keys: frozenset[str] = frozenset()
    #: Whether a cell relaxation keeps its first mesh, as one that release 0.1.0 began may have.
    keeps_mesh: bool = False

    @property
    def pressure(self) -> float | None:
        """The external pressure in eV/Angstrom^3, if there is one."""
        return None if self.settings.pressure is None else self.settings.pressure * units.GPa

    @property
    def corrected_axis(self) -> str | None:
        """The letter of the cell vector along which the dipole correction acts, if one does."""
        if not (self.model.dipole_correction and (normal := self.model.slab_normal)):
            return None
        return "abc"[abs(self.atoms.cell.array @ normal).argmax()]

    def record(self, model: Model | None = None) -> dict[str, Any]:
        """The input with every default filled in, ready for JSON. It gives this job again.

        `model` is the job's own once the SCF has revised it. The k-points stay `auto` where no one
        mesh along the cell's vectors would say the same.
        """
        settings, model = self.settings, model or self.model
        used: dict[str, Any] = {"multiplicity": model.multiplicity or "free"}
        plain = model.kpoints.vectors == OWN_VECTORS and not settings.relaxes_cell
        if settings.kpoints.is_auto and (plain or not model.sampling):
            used["kpoints"] = KPointChoice(model.kpoints.shape)
        if settings.dipole_correction == "auto":
            used["dipole_correction"] = model.dipole_correction
        return settings.model_copy(update=used).model_dump(mode="json")


def load_job(
    path: str | Path, overrides: Iterable[str] = (), defaults: Mapping[str, Any] | None = None
) -> Job:
    """The job of a YAML file and `--set` assignments. Raises InputError.

    `defaults`, by dotted key, take the place of this release's.
    """
    source = read_source(Path(path), overrides)
    left_open = open_keys(source)
    fill_in(source, {key: value for key, value in (defaults or {}).items() if key in left_open})
    atoms, settings, notes = build_atoms(source.settings(), source)
    require_cell(settings, atoms, source)
    check_pressure(settings, source)
    if settings.is_shadow and settings.adaptive_basis is not None:
        raise source.error(
            "md.propagation",
            "shadow does not work with adaptive_basis, whose functions take several SCF steps to "
            "follow the atoms; remove one of the two.",
        )
    if "bands" in settings.properties:
        with source.about("bands" if settings.bands != Settings().bands else "properties"):
            settings.bands.path_for(atoms)
    geometries = {"energy": 1, "md": settings.md.steps + 1, "relax": _TYPICAL_GEOMETRIES}
    job = _job(settings, atoms, notes, source, geometries[settings.task])
    if settings.relaxes_cell and not defaults:  # a run that has begun must be able to go on
        with source.about("kpoints"):
            require_symmetric_shift(job.model.kpoints, atoms, to_structure(atoms))
    return replace(job, open_keys=left_open)


def keyword_settings(keywords: Mapping[str, Any]) -> Settings:
    """Check a calculator's keywords, as far as that can be done without atoms."""
    source = Source("KSPy", Path(), dict(keywords))
    settings, defaults = source.settings(), Settings()
    for key, instead in _IN_ASE.items():
        if getattr(settings, key) != getattr(defaults, key):
            raise source.error(key, f"a calculator takes the atoms as they are; use {instead}.")
    if settings.md.propagation == "shadow":
        raise source.error(
            "md.propagation",
            "a calculator always converges the electrons; for shadow dynamics use `kspy run`.",
        )
    return settings


def job_from_keywords(atoms: Atoms, keywords: Mapping[str, Any]) -> Job:
    """The job of a calculator's atoms, which are copied, and keywords. Raises InputError."""
    settings, source = keyword_settings(keywords), Source("KSPy", Path(), {})
    atoms, notes = atoms.copy(), list[str]()
    with source.about("atoms"):
        check_atoms(atoms)
        remember_pbc(atoms)
        settle_boundaries(atoms, notes)
    with source.about("moments"):
        give_moments(atoms, settings.moments)
    with source.about("ghosts"):
        give_ghosts(atoms, settings.ghosts)
    if settings.task != "energy" or settings.properties:
        notes.append("`task` and `properties` have no effect on a calculator.")
    if settings.pressure is not None:
        require_cell(settings, atoms, source)
        notes.append(
            "`pressure` has no effect on a calculator, whose energy and stress are those of the "
            "atoms alone. Give it to ASE, as in FrechetCellFilter(atoms, scalar_pressure=...)."
        )
        settings = settings.model_copy(update={"pressure": None})
    rows = zip(atoms.symbols, atoms.positions.tolist(), strict=True)
    inline = {
        "atoms": "\n".join(f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in rows),
        "cell": tuple(map(tuple, atoms.cell.array.tolist())) if atoms.pbc.any() else None,
    }
    job = _job(settings.model_copy(update=inline), atoms, notes, source, _TYPICAL_GEOMETRIES)
    return replace(job, model=replace(job.model, holds_box=True))


def _job(
    settings: Settings, atoms: Atoms, notes: list[str], source: Source, geometries: int
) -> Job:
    with source.about("atoms" if settings.structure is None else "structure"):
        stated, reasons = stated_charge_and_spin(settings, atoms)
    settings = with_derived_defaults(settings.model_copy(update=stated), atoms, source)
    model = replace(build_model(settings, atoms, source), geometries=geometries, reasons=reasons)
    check_distances(structure := to_structure(atoms))  # before neighbours are searched further out
    with source.about("kpoints"):
        model = with_kpoints(model, settings, atoms, structure)
    model = with_dipole_correction(model, settings.dipole_correction, atoms, structure)
    if settings.multiplicity is None:
        model = with_first_spin(model, structure)
    warn_of_doubts(settings, atoms, model)
    for key in "charge", "multiplicity":  # for final.xyz, of the whole system as it is run
        atoms.info.pop(key, None)
        atoms.info |= {key: value} if (value := getattr(settings, key)) else {}
    return Job(settings, atoms, model, (*notes, *advice(settings, atoms, model)))


def with_ghosts(atoms: Atoms, settings: Settings) -> Atoms:
    """A calculator's atoms; a copy if its keywords make ghosts of some."""
    if settings.ghosts:
        with Source("KSPy", Path(), {}).about("ghosts"):
            give_ghosts(atoms := atoms.copy(), settings.ghosts)
    return atoms


def to_structure(atoms: Atoms) -> Structure:
    """The atoms as a Structure, in bohr. With no periodic direction they are a molecule."""
    periodic = bool(atoms.pbc.any())
    try:  # again for each geometry, since a calculator's user may move the atoms anywhere
        check_atoms(atoms)
        if periodic:
            check_cell(atoms.cell.array)
    except ValueError as error:
        raise SettingError("atoms", str(error)) from None
    cell = atoms.cell.array / units.Bohr if periodic else None
    pbc = tuple(stated_pbc(atoms).tolist())
    return Structure(labels_of(atoms), atoms.positions / units.Bohr, cell, pbc)
