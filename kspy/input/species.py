"""The keys that belong to an element: `basis`, `pseudo`, `orbital_radius` and `hubbard_u`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, suppress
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
from kspy.oncv.making import ONCV, oncv_name, oncv_pseudopotential
from kspy.system.atom import correlated_momentum, has_open_f_shell
from kspy.system.files import BASIS_SUFFIXES, PSEUDO_SUFFIXES, files_in
from kspy.system.library import (
    MADE_BASES,
    gth_family,
    is_numerical_basis,
    load_pseudopotential,
    load_species,
)
from kspy.system.species import Pseudopotential, Species

#: The basis that a GTH potential has by default.
GTH_BASIS = "DZVP-MOLOPT-SR-GTH"


def located_sources(settings: Settings, xc: str, atoms: Atoms, source: Source) -> dict[str, Any]:
    """`basis` and `pseudo` with absolute paths. Either one's default is what suits the other."""
    with source.about("basis"):
        basis = _located(settings.basis, source)
    if settings.pseudo is None:
        gth = {symbol for symbol in set(atoms.symbols) if _is_for_gth(basis, symbol)}
        return {"basis": basis, "pseudo": _by_element(atoms, gth, gth_family(xc), ONCV)}
    with source.about("pseudo"):
        pseudo = _located(settings.pseudo, source)
    if "basis" not in settings.model_fields_set:
        gth = {symbol for symbol in set(atoms.symbols) if _is_gth(pseudo, symbol)}
        basis = _by_element(atoms, gth, GTH_BASIS, basis)
    return {"basis": basis, "pseudo": pseudo}


def _by_element(atoms: Atoms, some: set[str], theirs: str, others: str) -> Any:
    """One name for all elements if that will do, and otherwise a map."""
    if len(some) in (0, len(set(atoms.symbols))):
        return theirs if some else others
    return MappingProxyType({OTHERS: others} | dict.fromkeys(sorted(some), theirs))


def species_of(settings: Settings, atoms: Atoms, source: Source) -> dict[str, Species]:
    """Each element's basis and pseudopotential. Raises InputError."""
    return {symbol: _species(settings, symbol, source) for symbol in dict.fromkeys(atoms.symbols)}


def _is_gth(pseudo: str | Mapping[str, str], symbol: str) -> bool:
    with suppress(InputError):  # `_species` says what is wrong
        if Path(name := _of_element(pseudo, symbol) or ONCV).is_absolute():
            return not load_pseudopotential(symbol, Path(name)).checksum
    return not oncv_name(name)


def _is_for_gth(basis: str | Mapping[str, str], symbol: str) -> bool:
    with suppress(InputError):  # `_species` says what is wrong
        if Path(name := _of_element(basis, symbol) or "DZP").is_absolute():
            return not is_numerical_basis(symbol, Path(name))
    return name.strip().upper() not in MADE_BASES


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
    def about(key: str) -> AbstractContextManager[None]:
        return source.about(f"{key}.{symbol}" if _names_element(settings, key, symbol) else key)

    basis, name = (_source_of(settings, key, symbol, source) for key in ("basis", "pseudo"))
    with about("pseudo"):
        if own := isinstance(name, str) and oncv_name(name):
            pseudo = oncv_pseudopotential(symbol, own, settings.xc)
        else:
            pseudo = load_pseudopotential(symbol, name)
    if symbol in settings.hubbard_u:  # before a basis is made, which may take a minute
        with source.about("hubbard_u"):
            _require_correlated_shell(symbol, pseudo)
    if isinstance(basis, str) and basis.strip().upper() in MADE_BASES:
        radius = _of_element(settings.orbital_radius, symbol)
        with about("basis" if radius is None else "orbital_radius"):
            return made_species(symbol, basis.strip().upper(), pseudo, radius)
    with about("basis"):
        return load_species(symbol, basis, pseudo)


def _source_of(settings: Settings, key: str, symbol: str, source: Source) -> str | Path:
    """An element's `basis` or `pseudo`: a name, or a path."""
    if (name := _of_element(getattr(settings, key), symbol)) is None:
        raise source.error(
            key, f"the map lacks the element {symbol}; add `{symbol}:` or `{OTHERS}:` to it."
        )
    return Path(name) if Path(name).is_absolute() else name


def _require_correlated_shell(symbol: str, pseudo: Pseudopotential) -> None:
    """Refuse a Hubbard U on an element whose pseudopotential lacks the shell for it."""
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
