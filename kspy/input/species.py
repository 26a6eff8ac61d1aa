"""The keys that belong to an element: `basis`, `pseudo`, `orbital_radius` and `hubbard_u`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ase import Atoms, units

from kspy.bases.making import made_species
from kspy.errors import InputError
from kspy.input.settings import Settings
from kspy.input.source import Source
from kspy.input.values import OTHERS
from kspy.input.words import listed
from kspy.system.atom import correlated_momentum, has_open_f_shell
from kspy.system.files import BASIS_SUFFIXES, PSEUDO_SUFFIXES, files_in
from kspy.system.library import SpeciesError, default_pseudo, load_pseudopotential, load_species
from kspy.system.species import Species


def located_sources(settings: Settings, xc: str, atoms: Atoms, source: Source) -> dict[str, Any]:
    """`basis` and `pseudo` with their defaults, and with absolute paths."""
    update: dict[str, Any] = {}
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
    return update


def species_of(settings: Settings, atoms: Atoms, source: Source) -> dict[str, Species]:
    """Each element's basis and pseudopotential. Raises InputError."""
    return {symbol: _species(settings, symbol, source) for symbol in dict.fromkeys(atoms.symbols)}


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
    if symbol in settings.hubbard_u:  # before a basis is made, which may take a minute
        with source.about("hubbard_u"):
            _require_correlated_shell(symbol, pseudo)
    radius = _of_element(settings.orbital_radius, symbol)
    try:
        return load_species(symbol, basis, pseudo, orbital_radius=radius, make=made_species)
    except SpeciesError as error:
        key = f"{error.key}.{symbol}" if _names_element(settings, error.key, symbol) else error.key
        raise source.error(key, error) from None


def _require_correlated_shell(symbol: str, name: str | Path) -> None:
    """Refuse a Hubbard U on an element whose pseudopotential lacks the shell for it."""
    try:
        pseudo = load_pseudopotential(symbol, name)
    except InputError:  # `load_species` says what is wrong
        return
    if correlated_momentum(symbol, pseudo) is None:
        shell, remedy = "d or f", "remove it"
        if has_open_f_shell(symbol):
            shell, remedy = "f", "remove it, or use one that has f electrons in its valence"
        raise ValueError(
            f"{symbol} has no {shell} shell among the valence electrons of its pseudopotential "
            f"{pseudo.name}, so U has nothing to act on; {remedy}."
        )


def species_warnings(settings: Settings, species: Mapping[str, Species]) -> Iterator[str]:
    """Warnings of pseudopotential files that name another functional. All LDAs count as one."""
    from kspy.hamiltonian.functional_names import canonical_name

    def kind(name: str) -> list[str]:
        with suppress(InputError):
            name = canonical_name(name)
        parts = sorted(name.split("+"))
        return ["LDA"] if all(part.startswith("LDA") for part in parts) else parts

    xc = settings.xc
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


def hubbard_u_of(settings: Settings, species: Mapping[str, Species]) -> dict[str, float]:
    for symbol in settings.hubbard_u:
        if symbol not in species:
            own = listed(sorted(species), "and")
            raise ValueError(f"there is no {symbol} among the atoms, which are {own}.")
    return {symbol: u / units.Hartree for symbol, u in settings.hubbard_u.items() if u}
