"""The three shapes that an energy term can have. Terms of one name are reported as their sum."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from kspy.hamiltonian.density import Fields
from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives


class MatrixTerm(Protocol):
    """A term whose energy is Tr(P matrix), with P summed over spin."""

    name: str

    def matrix(self) -> BlockMatrix:
        """The term's part of H, as a new matrix on the pattern of S."""

    def derivatives(self, density_matrix: BlockMatrix) -> Derivatives:
        """The energy, with its gradient and strain at fixed P."""


class DensityTerm(Protocol):
    """A term whose energy is a functional of the density."""

    name: str

    def evaluate(self, density: Fields, potential: Fields) -> float:
        """The energy. Its derivative by the density is added to `potential`."""

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        """Add to `potential` as `evaluate` does. Return the energy, its gradient and its strain.

        They are at fixed values of the density on the mesh's points and on the atoms.
        """


class IonTerm(Protocol):
    """A term whose energy depends on the atoms alone."""

    name: str
    energy: float

    def derivatives(self) -> Derivatives:
        """The energy, with its gradient and strain."""


class Terms(NamedTuple):
    """The terms of an energy, by shape."""

    #: The kinetic energy, which stands apart because solvers precondition with its matrix.
    kinetic: MatrixTerm
    matrix: Sequence[MatrixTerm]
    density: Sequence[DensityTerm]
    ion: Sequence[IonTerm]
