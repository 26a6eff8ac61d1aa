"""From settings to the model, in atomic units: names are looked up and files are read."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

from ase import Atoms, units

from kspy.hamiltonian.functional_limits import caveats, require_dispersion
from kspy.input.charge_and_spin import starting_moments
from kspy.input.ghosts import labels_of
from kspy.input.settings import Settings
from kspy.input.source import Source
from kspy.input.species import hubbard_u_of, located_sources, species_of, species_warnings
from kspy.input.units import PRESSURE
from kspy.input.values import SolverChoice
from kspy.input.words import listed, nearest, quoted
from kspy.scf.model import Adaptation, Model, default_tolerance
from kspy.system.species import Species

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
    if settings.pressure is None and settings.is_npt:
        update["pressure"] = PRESSURE.sizes["bar"]
    if settings.pressure is None and settings.relaxes_cell:
        update["pressure"] = 0.0
    if settings.atomic_grids is None:
        update["atomic_grids"] = True
    update |= located_sources(settings, xc, atoms, source)
    return settings.model_copy(update=update)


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
    """Each atom's starting moment; none without spin polarisation."""
    if not settings.is_polarised:
        return ()
    moments = starting_moments(atoms).tolist()
    for index, (symbol, moment) in enumerate(zip(atoms.symbols, moments, strict=True)):
        if abs(moment) > (valence := species[symbol].pseudo.charge):
            raise ValueError(
                f"atom {index + 1} ({symbol}) has a moment of {moment:g}, which is larger than its "
                f"valence of {valence}. Give the up electrons less the down ones."
            )
    return tuple(moments) if settings.moments or any(moments) else ()


def build_model(settings: Settings, atoms: Atoms, source: Source) -> Model:
    """The model of these atoms, at the Gamma point and with no dipole correction.

    The settings are from `with_derived_defaults`. Raises InputError.
    """
    species = species_of(settings, atoms, source)
    with source.about("moments"):
        moments = _moments(settings, atoms, species)
    with source.about("hubbard_u"):
        hubbard_u = hubbard_u_of(settings, species)
    with source.about("xc"):
        require_dispersion(settings.xc, settings.dispersion)
    if settings.dispersion != "none":
        from kspy.hamiltonian.dispersion import check_dispersion

        with source.about("dispersion"):
            check_dispersion(settings.dispersion, settings.xc)
    with source.about("solver"):
        solver = _solver_name(settings.solver, settings.smearing)
    for warning in (*caveats(settings.xc), *species_warnings(settings, species)):
        log.warning("%s", warning)
    ghosts = {own.ghost().symbol: own.ghost() for own in species.values()}
    species = {label: (species | ghosts)[label] for label in dict.fromkeys(labels_of(atoms))}
    return Model(
        species=species,
        xc=settings.xc,
        dispersion=settings.dispersion,
        cutoff=None if settings.cutoff is None else settings.cutoff / 2,
        mesh=settings.mesh,
        atomic_grids=bool(settings.atomic_grids),
        adaptive_basis=_adaptation(settings.adaptive_basis),
        precision=settings.precision,
        charge=settings.charge or 0,
        multiplicity=None if settings.multiplicity == "free" else int(settings.multiplicity or 1),
        moments=moments,
        kT=settings.electronic_temperature * units.kB / units.Hartree,
        smearing=settings.smearing,
        hubbard_u=hubbard_u,
        solver=solver,
        solver_options=dict(settings.solver.options),
        tolerance=settings.scf.tolerance,
        max_iterations=settings.scf.max_iterations,
        mixing=settings.scf.mixing,
        history=settings.scf.history,
        dynamics=settings.task == "md",
        shadow=settings.is_shadow,
    )
