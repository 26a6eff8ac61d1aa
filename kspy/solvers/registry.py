"""Solvers by name: the built-in ones, and those that other packages install."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Iterable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from kspy.solvers.base import Solver

GROUP = "kspy.solvers"

_BUILT_IN = {
    "diag": "kspy.solvers.diag:Diag",
    "cs2cf": "kspy.solvers.cs2cf:Cs2cf",
    "omm": "kspy.solvers.omm:Omm",
    "ucg": "kspy.solvers.omm:Ucg",
    "pexsi": "kspy.solvers.pexsi:Pexsi",
    "foe": "kspy.solvers.foe:Foe",
}


def solver_names() -> list[str]:
    """The built-in solvers, then the plug-ins. None of them is imported."""
    return [*_BUILT_IN, *sorted(entry_points(group=GROUP).names - _BUILT_IN.keys())]


def create_solver(name: str, /, **options: Any) -> Solver:
    """A new solver. Raises ValueError for an unknown name or option, or a bad value."""
    kind = _load(name)
    parameters = inspect.signature(kind).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in sorted(options.keys() - parameters.keys()):
            raise ValueError(
                f"The solver {name} has no option {option!r}. {_advice(option, parameters)}"
            )
    return kind(**options)


def _load(name: str) -> type[Solver]:
    if name in _BUILT_IN:
        return EntryPoint(name, _BUILT_IN[name], GROUP).load()
    plugins = entry_points(group=GROUP)
    if name not in plugins.names:
        raise ValueError(f"There is no solver {name!r}. {_advice(name, solver_names())}")
    plugin = plugins[name]
    try:
        kind = plugin.load()
    except (ImportError, AttributeError) as error:
        raise ValueError(f"The solver plug-in {plugin.value} cannot be loaded: {error}") from error
    if not (isinstance(kind, type) and issubclass(kind, Solver)):
        raise ValueError(f"The solver plug-in {plugin.value} is not a kspy.solvers.Solver class.")
    return kind


def _advice(word: str, valid: Iterable[str]) -> str:
    """The end of an error message: the valid word nearest to a wrong one, and all of them."""
    choices = list(valid)
    if not choices:
        return "It takes none."
    nearest = difflib.get_close_matches(str(word).lower(), choices, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}The choices are {', '.join(choices)}."
