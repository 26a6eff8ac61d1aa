"""The three shapes that an energy term can have. Terms of one name are reported as their sum."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from kspy.hamiltonian.density import Fields
from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives


class MatrixTerm(Protocol):
    """The energy is Tr(P matrix), with P summed over spin."""

    name: str

    def matrix(self) -> BlockMatrix: ...

    def derivatives(self, density_matrix: BlockMatrix) -> Derivatives: ...


class DensityTerm(Protocol):
    """The energy is a functional of the density."""

    name: str

    def evaluate(self, density: Fields, potential: Fields) -> float:
        """The energy. Its derivative by the density is added to `potential`."""

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        """The same, with the derivatives at fixed values of the density on the mesh and atoms."""


class IonTerm(Protocol):
    """The energy depends on the atoms alone."""

    name: str
    energy: float

    def derivatives(self) -> Derivatives: ...


class Terms(NamedTuple):
    """The terms of an energy, by shape."""

    #: A matrix term that stands apart, because solvers precondition with it.
    kinetic: MatrixTerm
    matrix: Sequence[MatrixTerm]
    density: Sequence[DensityTerm]
    ion: Sequence[IonTerm]
