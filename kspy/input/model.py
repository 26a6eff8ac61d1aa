"""From settings to the model, in atomic units: names are looked up and files are read."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from ase import Atoms, units

from kspy.bases.making import made_species
from kspy.errors import InputError
from kspy.hamiltonian.functional_limits import caveats, require_dispersion
from kspy.input.atoms import collinear_moments
from kspy.input.ghosts import ghosts_of, labels_of
from kspy.input.settings import Settings
from kspy.input.source import Source
from kspy.input.stated_pbc import stated_pbc
from kspy.input.units import PRESSURE
from kspy.input.values import OTHERS, SolverChoice
from kspy.input.words import listed, nearest, quoted
from kspy.scf.model import Adaptation, Model, default_tolerance
from kspy.solvers.auto import KPOINT_SOLVERS
from kspy.system.atom import correlated_momentum
from kspy.system.files import BASIS_SUFFIXES, PSEUDO_SUFFIXES, files_in
from kspy.system.kpoints import KMesh
from kspy.system.library import SpeciesError, default_pseudo, load_pseudopotential, load_species
from kspy.system.species import Species
from kspy.system.tables import revised_since_2023

log = logging.getLogger(__name__)


def with_derived_defaults(settings: Settings, atoms: Atoms, source: Source) -> Settings:
    """The settings with the defaults that follow from other keys, and with absolute paths."""
    from kspy.hamiltonian.functional_names import canonical_name

    with source.about("xc"):
        xc = canonical_name(settings.xc)
    tolerance = settings.scf.tolerance or default_tolerance(
        settings.precision, adaptive=settings.adaptive_basis is not None
    )
    update: dict[str, Any] = {
        "xc": xc,
        "scf": settings.scf.model_copy(update={"tolerance": tolerance}),
    }
    if settings.multiplicity is None:
        update["multiplicity"] = "free" if settings.moments else 1
    if settings.pressure is None and settings.is_npt:
        update["pressure"] = PRESSURE.sizes["bar"]
    if settings.atomic_grids is None:
        update["atomic_grids"] = settings.cutoff is None and settings.mesh is None
    pseudo = default_pseudo(xc) if settings.pseudo is None else settings.pseudo
    for key, value in (("basis", settings.basis), ("pseudo", pseudo)):
        with source.about(key):
            update[key] = _located(value, source)
    if "basis" not in settings.model_fields_set:
        tabulated = [s for s in dict.fromkeys(atoms.symbols) if _is_tabulated(update["pseudo"], s)]
        if tabulated:  # the named bases were made for GTH potentials
            update["basis"] = MappingProxyType(
                {OTHERS: settings.basis} | dict.fromkeys(tabulated, "DZP")
            )
    return settings.model_copy(update=update)


def _is_tabulated(pseudo: str | Mapping[str, str], symbol: str) -> bool:
    with suppress(InputError):  # `_species` says what is wrong
        if Path(name := _of_element(pseudo, symbol) or "").is_absolute():
            return bool(load_pseudopotential(symbol, Path(name)).checksum)
    return False


def _located(value: str | Mapping[str, str], source: Source) -> Any:
    """A file as its absolute path, and a name as it is."""
    if not isinstance(value, str):
        return MappingProxyType({key: _located(each, source) for key, each in value.items()})
    path = source.path(value)
    found = path.is_file() or (path.is_dir() and files_in(path, PSEUDO_SUFFIXES + BASIS_SUFFIXES))
    return str(path.absolute()) if found or set(value) & set("./\\") else value


def _of_element(value: Any, symbol: str) -> Any:
    return value.get(symbol, value.get(OTHERS)) if isinstance(value, Mapping) else value


def _species(settings: Settings, symbol: str, source: Source) -> Species:
    chosen: list[str | Path] = []
    for key in ("basis", "pseudo"):
        if (name := _of_element(getattr(settings, key), symbol)) is None:
            raise source.error(
                key, f"the map lacks the element {symbol}; add `{symbol}:` or `{OTHERS}:` to it."
            )
        chosen.append(Path(name) if Path(name).is_absolute() else name)
    basis, pseudo = chosen
    radius = _of_element(settings.orbital_radius, symbol)
    try:
        return load_species(symbol, basis, pseudo, orbital_radius=radius, make=made_species)
    except SpeciesError as error:
        key = f"{error.key}.{symbol}" if _names_element(settings, error.key, symbol) else error.key
        raise source.error(key, error) from None


def _revised_basis_warnings(settings: Settings, species: Mapping[str, Species]) -> Iterator[str]:
    revised = [
        symbol
        for symbol, own in species.items()
        if not Path(_of_element(settings.basis, symbol)).is_absolute()
        and revised_since_2023(symbol, own.basis_name)
    ]
    if revised:
        yield (
            f"The basis of {listed(revised, 'and')} is from the 2024 revision of BASIS_MOLOPT_UZH; "
            "CP2K 2023.1 has other numbers under the same name. To compare with that release, "
            "copy its entry into a file, and give that as `basis`."
        )


def _functional_warnings(xc: str, species: Mapping[str, Species]) -> Iterator[str]:
    """Warnings of pseudopotential files that name another functional. All LDAs count as one."""
    from kspy.hamiltonian.functional_names import canonical_name

    def kind(name: str) -> list[str]:
        with suppress(InputError):
            name = canonical_name(name)
        parts = sorted(name.split("+"))
        return ["LDA"] if all(part.startswith("LDA") for part in parts) else parts

    made_for = {symbol: own.pseudo.functional for symbol, own in species.items()}
    for other in dict.fromkeys(filter(None, made_for.values())):
        if kind(other) != kind(xc):
            symbols = listed([symbol for symbol in made_for if made_for[symbol] == other], "and")
            yield (
                f"The pseudopotential of {symbols} was made for another functional, {other}, and "
                f"`xc` is {xc}. Use one that was made for this, or change `xc`."
            )


def _names_element(settings: Settings, key: str, symbol: str) -> bool:
    value = getattr(settings, key)
    return isinstance(value, Mapping) and symbol in value


def _solver_name(choice: SolverChoice, smearing: str) -> str:
    """The registered name, once the solver has accepted the options and the smearing."""
    if choice.name == "auto":
        if choice.options:
            raise ValueError("auto takes no options; name the solver that they are for.")
        return choice.name
    from kspy.solvers.registry import create_solver, solver_names

    names = {name.lower(): name for name in ("auto", *solver_names())}
    if choice.name not in names:
        guess = f"did you mean {near}? Use" if (near := nearest(choice.name, names)) else "use"
        raise ValueError(f"there is no solver {quoted(choice.name)}; {guess} {listed(names)}.")
    try:
        create_solver(names[choice.name], **choice.options).use_smearing(smearing)
    except TypeError as error:
        raise ValueError(f"an option has the wrong kind of value ({error}); correct it.") from None
    return names[choice.name]


def _adaptation(options: Mapping[str, float] | None) -> Adaptation | None:
    if options is None:
        return None
    radius = options["radius"] / units.Bohr if "radius" in options else None
    return Adaptation(radius, options.get("tolerance"))


def _moments(settings: Settings, atoms: Atoms, species: Mapping[str, Species]) -> tuple[float, ...]:
    """Each atom's starting moment; none unless the input asks for spin polarisation."""
    if not settings.is_polarised:
        return ()
    moments = np.where(ghosts_of(atoms), 0.0, collinear_moments(atoms)).tolist()
    for index, (symbol, moment) in enumerate(zip(atoms.symbols, moments, strict=True)):
        if abs(moment) > (valence := species[symbol].pseudo.charge):
            raise ValueError(
                f"atom {index + 1} ({symbol}) has a moment of {moment:g}, which is larger than its "
                f"valence of {valence}. Give the up electrons less the down ones."
            )
    return tuple(moments) if settings.moments or any(moments) else ()


def _hubbard_u(settings: Settings, species: Mapping[str, Species]) -> dict[str, float]:
    for symbol in settings.hubbard_u:
        if symbol not in species:
            own = listed(sorted(species), "and")
            raise ValueError(f"there is no {symbol} among the atoms, which are {own}.")
        if correlated_momentum(species[symbol]) is None:
            raise ValueError(
                f"{symbol} has no d or f shell among the valence electrons of its pseudopotential "
                f"{species[symbol].pseudo.name}, so U has nothing to act on; remove it."
            )
    return {symbol: u / units.Hartree for symbol, u in settings.hubbard_u.items() if u}


def _slab_normal(atoms: Atoms) -> tuple[float, ...] | None:
    periodic = stated_pbc(atoms)
    return tuple(np.cross(*atoms.cell.array[periodic]).tolist()) if periodic.sum() == 2 else None


def _kpoints(settings: Settings, atoms: Atoms, solver: str) -> KMesh:
    mesh = KMesh(*settings.kpoints.for_atoms(atoms))
    if mesh.is_gamma:
        return mesh
    cells = f"`repeat: {np.multiply(settings.repeat, mesh.shape).tolist()}`"
    if settings.adaptive_basis is not None:
        raise ValueError(
            f"adaptive_basis works at the Gamma point only; remove it, or use {cells} in place of "
            "k-points."
        )
    if solver not in ("auto", *KPOINT_SOLVERS):
        raise ValueError(
            f"the solver {solver} works at the Gamma point only; use {cells} in place of k-points, "
            f"or the solver {listed(KPOINT_SOLVERS)}."
        )
    if "matrices" in settings.properties:
        raise ValueError(
            f"the property matrices is for the Gamma point only; remove it, or use {cells} in "
            "place of k-points."
        )
    return mesh


def build_model(settings: Settings, atoms: Atoms, source: Source) -> Model:
    """The model of these atoms, for settings from `with_derived_defaults`. Raises InputError."""
    species = {
        symbol: _species(settings, symbol, source) for symbol in dict.fromkeys(atoms.symbols)
    }
    with source.about("moments"):
        moments = _moments(settings, atoms, species)
    with source.about("hubbard_u"):
        hubbard_u = _hubbard_u(settings, species)
    with source.about("xc"):
        require_dispersion(settings.xc, settings.dispersion)
    if settings.dispersion != "none":
        from kspy.hamiltonian.dispersion import check_dispersion

        with source.about("dispersion"):
            check_dispersion(settings.dispersion, settings.xc)
    with source.about("solver"):
        solver = _solver_name(settings.solver, settings.smearing)
    with source.about("kpoints"):
        kpoints = _kpoints(settings, atoms, solver)
    for warning in (
        *caveats(settings.xc),
        *_revised_basis_warnings(settings, species),
        *_functional_warnings(settings.xc, species),
    ):
        log.warning("%s", warning)
    ghosts = {own.ghost().symbol: own.ghost() for own in species.values()}
    species = {label: (species | ghosts)[label] for label in dict.fromkeys(labels_of(atoms))}
    return Model(
        species=species,
        xc=settings.xc,
        dispersion=settings.dispersion,
        cutoff=None if settings.cutoff is None else settings.cutoff / 2,
        mesh=settings.mesh,
        kpoints=kpoints,
        atomic_grids=bool(settings.atomic_grids),
        adaptive_basis=_adaptation(settings.adaptive_basis),
        precision=settings.precision,
        charge=settings.charge,
        multiplicity=settings.multiplicity if isinstance(settings.multiplicity, int) else None,
        moments=moments,
        kT=settings.electronic_temperature * units.kB / units.Hartree,
        smearing=settings.smearing,
        hubbard_u=hubbard_u,
        dipole_correction=settings.dipole_correction,
        slab_normal=_slab_normal(atoms),
        solver=solver,
        solver_options=dict(settings.solver.options),
        tolerance=settings.scf.tolerance,
        max_iterations=settings.scf.max_iterations,
        mixing=settings.scf.mixing,
        history=settings.scf.history,
        dynamics=settings.task == "md",
        shadow=settings.is_shadow,
    )
