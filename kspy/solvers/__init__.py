"""From H and S to the density matrix."""

from kspy.linalg.blocks import BlockMatrix
from kspy.solvers.base import Solution, Solver, SolverError
from kspy.solvers.foe.functions import matrix_power, selected_eigenvalues
from kspy.solvers.session import Result, Session, density_matrix

__all__ = [
    "BlockMatrix",
    "Result",
    "Session",
    "Solution",
    "Solver",
    "SolverError",
    "density_matrix",
    "matrix_power",
    "selected_eigenvalues",
]
