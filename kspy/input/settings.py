"""Every key of the input. The reference and the schema in docs/ are generated from these classes.

A quantity is held in the unit that its declaration names, which is also that of a bare number.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from kspy.input import limits, units
from kspy.input.bands import SPECIAL_POINTS, band_path
from kspy.input.kpoints import KPOINTS, KPointChoice
from kspy.input.values import (
    CELL,
    FLAG,
    FLAG_OR_AUTO,
    FORMAT,
    NUMBER,
    SEED,
    SELECTION,
    SMEARING,
    SOLVER,
    SolverChoice,
    Value,
    amount,
    by_element,
    choice,
    counts,
    element,
    optional,
    several,
    signed_amount,
    switch_with_options,
    table,
    text,
    time_constant,
    whole,
    whole_or,
)

if TYPE_CHECKING:
    from ase import Atoms
    from ase.dft.kpoints import BandPath

FORMAT_VERSION = 1

Counts = tuple[int, int, int]
Vectors = tuple[tuple[float, float, float], ...]

_SOURCE = by_element(text("name or file"))
_ADAPTATION = switch_with_options(radius=amount(30, units.LENGTH, "Ang"), tolerance=amount(1))
_PRESSURE = signed_amount(-100, 10_000, units.PRESSURE, "GPa")
_AXIS = choice("auto", "a", "b", "c", "true", "false")
_DIPOLE_CORRECTION = Value(
    lambda given: _axis_or_flag("auto" if given is None else given),
    {"enum": ["auto", True, False, "a", "b", "c"]},
    "`auto`, true, false, `a`, `b` or `c`",
)
_PROPERTY = choice("mulliken", "gap", "dos", "pdos", "bands", "cube", "matrices")


def _axis_or_flag(given: Any) -> bool | str:
    try:
        return FLAG.read(given)
    except ValueError:
        return _AXIS.read(given)


def _key(default: Any, description: str) -> Any:
    """A key's declaration. Its default is written as a user would write it."""
    return Field(default, description=description, validate_default=True)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Scf(Section):
    tolerance: Annotated[float | None, optional(amount(1))] = _key(
        None, "The density residual at which the SCF stops. By default `precision` sets it."
    )
    max_iterations: Annotated[int, whole(1)] = _key(200, "The most SCF steps for one geometry.")
    mixing: Annotated[float | None, optional(amount(1))] = _key(
        None, "The fraction of the residual that each step adds. Lower it if the SCF oscillates."
    )
    history: Annotated[int | None, optional(whole(1, 100))] = _key(
        None, "How many earlier densities the mixer uses."
    )


class Relaxation(Section):
    fmax: Annotated[float, amount(1000, units.FORCE, "eV/Ang")] = _key(
        "0.04 eV/Ang", "The relaxation stops when the force on every atom is below this."
    )
    max_steps: Annotated[int, whole(0)] = _key(200, "The most steps to take.")
    cell: Annotated[bool, FLAG] = _key(False, "Relax the cell's size and shape too.")
    max_stress: Annotated[float, amount(1000, units.PRESSURE, "GPa")] = _key(
        "0.05 GPa",
        "With `cell`, each component of the stress must also balance `pressure` to this.",
    )
    optimizer: Annotated[str, choice("auto", "bfgs", "lbfgs")] = _key(
        "auto", "`auto` takes BFGS for small systems and L-BFGS for large ones."
    )


class Dynamics(Section):
    steps: Annotated[int, whole(0)] = _key(100, "The number of time steps.")
    timestep: Annotated[float, amount(100, units.TIME, "fs")] = _key("0.5 fs", "The time step.")
    temperature: Annotated[float, amount(1e7, units.TEMPERATURE, "K", zero=True)] = _key(
        "300 K",
        "The thermostat's target, and that of the first velocities if the structure has none.",
    )
    seed: Annotated[int, SEED] = _key(
        1, "The seed of the first velocities, the thermostat and the barostat."
    )
    ensemble: Annotated[str, choice("nve", "nvt", "npt")] = _key(
        "nve",
        "Constant energy; constant temperature, by Bussi's thermostat; or that and "
        "[constant `pressure`](dynamics.md#constant-pressure), by stochastic cell rescaling.",
    )
    thermostat_time: Annotated[float, time_constant(1e9)] = _key(
        "100 fs", "The time constant of the thermostat."
    )
    barostat_time: Annotated[float, time_constant(1e9)] = _key(
        "100 fs", "The time in which the volume relaxes, if `bulk_modulus` is the true one."
    )
    bulk_modulus: Annotated[float | None, optional(amount(1e5, units.PRESSURE, "GPa"))] = _key(
        None,
        "A guess, which sets the barostat's speed and changes no average. By default it is "
        "measured in the first cell.",
    )
    propagation: Annotated[str, choice("converged", "shadow")] = _key(
        "converged",
        "Converge the electrons at each step, or take one or two SCF steps as "
        "[shadow dynamics](dynamics.md#shadow-dynamics), which is faster and has inexact forces.",
    )
    velocity_unit: Annotated[str | None, optional(choice(*units.SPEED.sizes))] = _key(
        None, "The unit of the velocities in an extended XYZ or LAMMPS file, which states none."
    )


class Bands(Section):
    path: Annotated[str | None, optional(text("names of points"))] = _key(
        None, "As `GXWK,UX`, where a comma is a jump. By default ASE's path for the lattice."
    )
    special_points: Annotated[Mapping[str, tuple[float, ...]], SPECIAL_POINTS] = _key(
        {}, "Points beside ASE's, in reciprocal lattice vectors, as `{M: [0.5, 0.5, 0]}`."
    )
    npoints: Annotated[int, whole(2, 100_000)] = _key(200, "How many points lie along the path.")

    def path_for(self, atoms: Atoms) -> BandPath:
        return band_path(atoms, self.path, self.special_points, self.npoints)


class Settings(Section):
    """The input of a kspy job."""

    format_version: Annotated[int, whole(1)] = _key(
        FORMAT_VERSION, "The version of this input format. A newer one is refused."
    )
    structure: Annotated[str | None, optional(text("file"))] = _key(
        None, "A CP2K input or restart, or any structure file that ASE reads."
    )
    format: Annotated[str | None, optional(FORMAT)] = _key(
        None, "The structure file's format, where its name does not tell, as `lammps-data`."
    )
    frame: Annotated[int | None, optional(whole(-(10**9), 10**9))] = _key(
        None, "The structure file's frame: 1 is the first and -1 the last, which is the default."
    )
    atoms: Annotated[str | None, optional(text("lines of text"))] = _key(
        None, "In place of `structure`: on each line, an element and x, y, z in Ang."
    )
    cell: Annotated[Vectors | None, optional(CELL)] = _key(
        None, "Makes `atoms`, or a file with no cell, periodic. With no cell they are a molecule."
    )
    repeat: Annotated[Counts, counts(limits.ATOMS)] = _key(
        [1, 1, 1], "Copies of the cell along each of its vectors."
    )
    fixed: Annotated[tuple[str, ...], several(SELECTION, "list of selections")] = _key(
        [], "Atoms that are held still, as `[1, 5-8, Si]`. They are counted from 1."
    )
    ghosts: Annotated[tuple[str, ...], several(SELECTION, "list of selections")] = _key(
        [], "Atoms that keep their basis functions, and have no nucleus or electrons."
    )
    masses: Annotated[
        Mapping[str, float],
        table(SELECTION.read, amount(1e9, units.MASS, "amu"), "map from selection to mass in amu"),
    ] = _key({}, "For dynamics, as `{H: 2.014, 3: 1.008}`. Atom numbers win over elements.")
    basis: Annotated[str | Mapping[str, str], _SOURCE] = _key(
        "DZP",
        "SZ, DZ, DZP or TZDP; a name of CP2K's; an orb file or one in CP2K's format; or a folder "
        "of such files. With a GTH potential the default is DZVP-MOLOPT-SR-GTH.",
    )
    orbital_radius: Annotated[
        float | Mapping[str, float] | None, optional(by_element(amount(100, units.LENGTH, "bohr")))
    ] = _key(None, "The range of SZ, DZ, DZP and TZDP. By default it suits each element.")
    pseudo: Annotated[str | Mapping[str, str] | None, optional(_SOURCE)] = _key(
        None,
        "ONCV or ONCV-f-in-core, which kspy makes for `xc`; a GTH potential's name; a UPF or psp8 "
        "file, or one in CP2K's format; or a folder of such files. By default ONCV, and with a "
        "basis of CP2K's the GTH of `xc`.",
    )
    xc: Annotated[str, text("name")] = _key(
        "PBE",
        "LDA (Teter's Pade form), PBE, BLYP, vdW-DF, vdW-DF2, optB88-vdW, or libxc's LDAs and "
        "GGAs joined by `+`.",
    )
    dispersion: Annotated[str, choice("none", "d3", "d3bj")] = _key(
        "none", "Grimme's D3 correction, with zero or Becke-Johnson damping."
    )
    cutoff: Annotated[float | None, optional(amount(1e5, units.ENERGY, "Ry"))] = _key(
        None, "The density grid's cutoff. By default it follows the basis and the closest atoms."
    )
    mesh: Annotated[Counts | None, optional(counts(limits.MESH_POINTS))] = _key(
        None, "Grid points along each cell vector; overrides `cutoff`. The first is at the origin."
    )
    kpoints: Annotated[KPointChoice, KPOINTS] = _key(
        "auto",
        "A mesh of [k-points](kpoints.md) for the cell after `repeat`, centred on Gamma unless it "
        "has a `shift`. A `spacing` includes the 2 pi. `auto` takes the Gamma point for a large "
        "cell, and a converged mesh for a small one.",
    )
    atomic_grids: Annotated[bool | None, FLAG_OR_AUTO] = _key(
        "auto",
        "Keep what is sharp near each nucleus on a grid of its own, so that a coarse mesh serves. "
        "`auto` is true.",
    )
    adaptive_basis: Annotated[Mapping[str, float] | None, _ADAPTATION] = _key(
        False,
        "Solve in a few functions for each atom, made of the basis within `radius` of it (in Ang). "
        "For thousands of atoms with a gap; see [large systems](large-systems.md).",
    )
    precision: Annotated[str, choice("normal", "tight")] = _key(
        "normal", "Sets every screening threshold and default tolerance."
    )
    charge: Annotated[int | None, optional(whole(-(10**6), 10**6))] = _key(
        None,
        "The net charge of the whole system, after `repeat`, in elementary charges. By default the "
        "structure's, or else 0.",
    )
    multiplicity: Annotated[int | str | None, optional(whole_or("free", 1, 10**6))] = _key(
        None,
        "2S + 1 of the whole system, after `repeat`. Above 1 it is spin-polarised, at fixed S. "
        "`free` gives both spins one chemical potential. By default `free` with `moments`; else "
        "the structure's; else kspy [finds it](magnets.md#spin).",
    )
    moments: Annotated[
        Mapping[str, float], table(SELECTION.read, NUMBER, "map from selection to moment")
    ] = _key(
        {},
        "Starting moments in Bohr magnetons, as `{Fe: 2.5, 3-4: -2.5}`. Atom numbers win over "
        "elements, and both over the structure's own. Any make the run spin-polarised.",
    )
    hubbard_u: Annotated[
        Mapping[str, float],
        table(element, amount(50, units.ENERGY, "eV", zero=True), "map from element to U in eV"),
    ] = _key({}, "Dudarev's U - J on the outermost d or f shell, as `{Ni: 6 eV}`.")
    electronic_temperature: Annotated[float, amount(1e7, units.SMEARING, "K", zero=True)] = _key(
        "300 K",
        "The width of the `smearing`; an energy stands for kT. 0 K gives whole occupations.",
    )
    smearing: Annotated[str, SMEARING] = _key(
        "fermi-dirac", "The function that fills the levels. `pexsi` and `foe` have only the first."
    )
    dipole_correction: Annotated[bool | str, _DIPOLE_CORRECTION] = _key(
        "auto",
        "For a slab: cancel the field of its images, and find each face's work function. `auto` is "
        "on for a neutral slab. A letter names the cell vector that crosses the vacuum.",
    )
    solver: Annotated[SolverChoice, SOLVER] = _key(
        "auto", "auto, diag, cs2cf, pexsi, omm, foe, ucg or a plug-in."
    )
    scf: Scf = _key({}, "The self-consistent field.")
    task: Annotated[str, choice("energy", "relax", "md")] = _key(
        "energy", "Energy and forces, relaxation, or molecular dynamics."
    )
    pressure: Annotated[float | None, optional(_PRESSURE)] = _key(
        None,
        "The external pressure, for `relax.cell`, where it is 0 by default, and for "
        "`md.ensemble: npt`, where it is 1 bar. A single point only reports its enthalpy.",
    )
    relax: Relaxation = _key({}, "For `task: relax`.")
    md: Dynamics = _key({}, "For `task: md`.")
    properties: Annotated[tuple[str, ...], several(_PROPERTY, f"list of {_PROPERTY.form}")] = _key(
        [], "What else to work out and write for the last geometry."
    )
    bands: Bands = _key({}, "For `properties: [bands]`.")

    @property
    def is_polarised(self) -> bool:
        return bool(self.moments) or self.multiplicity not in (None, 1)

    @property
    def relaxes_cell(self) -> bool:
        return self.task == "relax" and self.relax.cell

    @property
    def is_npt(self) -> bool:
        return self.task == "md" and self.md.ensemble == "npt"

    @property
    def is_shadow(self) -> bool:
        return self.task == "md" and self.md.propagation == "shadow"


SECTIONS: dict[str, type[Section]] = {
    "scf": Scf,
    "relax": Relaxation,
    "md": Dynamics,
    "bands": Bands,
}
