"""From H and S to the density matrix."""

import importlib
from typing import TYPE_CHECKING, Any

from kspy.linalg.blocks import BlockMatrix
from kspy.solvers.base import Solution, Solver, SolverError

if TYPE_CHECKING:
    from kspy.solvers.foe.functions import matrix_power, selected_eigenvalues
    from kspy.solvers.session import Result, Session, density_matrices, density_matrix

__all__ = [
    "BlockMatrix",
    "Result",
    "Session",
    "Solution",
    "Solver",
    "SolverError",
    "density_matrices",
    "density_matrix",
    "matrix_power",
    "selected_eigenvalues",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use: they bring in much of SciPy, which an SCF does not need.
    if name not in __all__:
        raise AttributeError(f"module 'kspy.solvers' has no attribute {name!r}")
    module = "foe.functions" if name in ("matrix_power", "selected_eigenvalues") else "session"
    return getattr(importlib.import_module(f"kspy.solvers.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
