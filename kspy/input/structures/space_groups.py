"""The operations of a space group that a file only names, from gemmi's table of settings."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import gemmi
import numpy as np

from kspy.input.structures.symmetry import Symmetry
from kspy.input.words import listed, quoted


class _Setting(NamedTuple):
    """A space group with one choice of axes and origin."""

    name: str
    #: What a file may call that choice, in lower case: 2, h, b1, or ASE's number for it.
    codes: set[str]
    symmetry: Symmetry


def from_name(name: str, cell: np.ndarray, code: str = "", hall: str = "") -> Symmetry:
    """The space group of a Hermann-Mauguin symbol or a number, in the setting that is meant.

    A Hall symbol tells the setting. Without one, a `code` such as 2, H or b1 does, which may also
    follow a colon in the name; and without that, the shape of the cell must.
    """
    symbol, _, suffix = re.sub(r"[\s_()]", "", name).partition(":")
    code = (suffix or code).lower()
    settings = _by_number(symbol, code) if symbol.isdecimal() else _by_symbol(symbol)
    settings = [each for each in settings if each.symmetry.fits(cell)]
    if stated := _from_hall(hall, cell):
        agrees = any(each.symmetry.as_set() == stated.as_set() for each in settings)
        if agrees or not settings or symbol.isdecimal():
            return stated
        raise ValueError(
            f"the space group {quoted(name)} and the Hall symbol {quoted(hall)} differ; "
            "delete the wrong one."
        )
    if not settings:
        raise ValueError(
            f"no space group {quoted(name or hall)} is known for such a cell; correct the name, "
            "or list the symmetry operations in a CIF file."
        )
    least = min(each.symmetry.misfit(cell) for each in settings)
    chosen = [each for each in settings if code and code in each.codes] or [
        each for each in settings if each.symmetry.misfit(cell) < least + 1e-6
    ]
    # Of P 1 21/n 1 and P 1 1 21/n, the short symbol is by convention the first's.
    if len(chosen) > 1 and (symbol.isdecimal() or not chosen[0].codes & {"b1", "b2", "b3"}):
        names = listed(repr(each.name) for each in chosen)
        raise ValueError(f"the space group {quoted(name)} has two settings; name it {names}.")
    return chosen[0].symmetry


def _by_symbol(symbol: str) -> list[_Setting]:
    """The settings that a symbol may mean: either origin, H or R axes, and unique axis b or c."""
    groups = [
        group
        for group in gemmi.spacegroup_table_itb()
        if group.monoclinic_unique_axis() in "bc"
        and group.hm.replace(" 1", "").replace(" ", "") == symbol.capitalize()
    ]
    if not groups and symbol[:1].isalpha() and (found := gemmi.find_spacegroup_by_name(symbol)):
        groups = [group for group in gemmi.spacegroup_table() if group.hm == found.hm]
    return list(map(_setting, groups))


def _by_number(number: str, code: str) -> list[_Setting]:
    """The setting with this code of the International Tables, or else those that ASE numbers."""
    table = gemmi.spacegroup_table_itb()
    if not (groups := [each for each in table if str(each.number) == number.lstrip("0")]):
        return []
    if coded := [group for group in groups if code and code == _code(group)]:
        return [_setting(coded[0])]
    settings = list(map(_setting, groups))
    return [
        next(each for each in settings if each.symmetry.as_set() == usual.as_set())
        for usual in _ase_settings(groups[0].number).values()
    ]


def _from_hall(hall: str, cell: np.ndarray) -> Symmetry | None:
    """The operations of a Hall symbol; None if it is not valid, or does not fit the cell."""
    try:
        operations = gemmi.symops_from_hall(hall)
    except (RuntimeError, ValueError):
        return None
    group = gemmi.find_spacegroup_by_ops(operations)
    symmetry = _setting(group).symmetry if group else _as_arrays(operations)
    return symmetry if symmetry.fits(cell) else None


def _code(group: gemmi.SpaceGroup) -> str:
    """The International Tables' code of a setting: its origin and then its axes, as in 2cab."""
    return group.ext.strip("\0").lower() + group.qualifier


def _as_arrays(operations: gemmi.GroupOps) -> Symmetry:
    seitz = np.array([operation.float_seitz() for operation in operations])
    return Symmetry(seitz[:, :3, :3], seitz[:, :3, 3])


def _setting(group: gemmi.SpaceGroup) -> _Setting:
    """A setting of gemmi's table, with its operations in ASE's order if ASE has it too.

    That order numbers the atoms, which `fixed`, `moments` and stored runs rely on.
    """
    symmetry, codes = _as_arrays(group.operations()), {_code(group), group.ext.lower()}
    for number, ordered in _ase_settings(group.number).items():
        if ordered.as_set() == symmetry.as_set():
            return _Setting(group.xhm(), codes | {number}, ordered)
    return _Setting(group.xhm(), codes, symmetry)


@cache
def _ase_settings(number: int) -> dict[str, Symmetry]:
    """ASE's setting 1 of a space group and, if it has one, its setting 2."""
    from ase.spacegroup.spacegroup import Spacegroup, SpacegroupError  # slow to import

    settings = {}
    for setting in (1, 2):
        with suppress(SpacegroupError):
            operations = Spacegroup(number, setting).get_symop()
            settings[str(setting)] = Symmetry(*map(np.array, zip(*operations, strict=True)))
    return settings
