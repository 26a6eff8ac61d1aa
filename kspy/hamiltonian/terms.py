"""The three shapes that an energy term can have."""

from typing import Protocol

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives


class MatrixTerm(Protocol):
    """The energy is Tr(P matrix), with P summed over spin."""

    def matrix(self) -> BlockMatrix: ...

    def derivatives(self, density_matrix: BlockMatrix) -> Derivatives: ...


class DensityTerm(Protocol):
    """The energy is a functional of the density: Fourier coefficients, with spin leading."""

    def evaluate(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy, and its potential in a shape that broadcasts to the density's."""

    def derivatives(self, density: np.ndarray) -> tuple[np.ndarray, Derivatives]:
        """The potential, and the derivatives with the density's values on the mesh held fixed."""


class IonTerm(Protocol):
    """The energy depends on the atoms alone."""

    energy: float

    def derivatives(self) -> Derivatives: ...
