"""Poisson's equation, in a periodic cell and with open boundaries."""

from __future__ import annotations

import math

import numpy as np

from kspy.grid.mesh import Mesh
from kspy.jit import bare_kernel
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world

# Coulomb's law is split at 1 / _SPLIT bohr. The vacuum around a molecule is several times that.
_SPLIT = 0.5


class PeriodicPoisson:
    """v(G) = 4 pi rho(G) / G^2, and v(0) = 0: a net charge gets a uniform background."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._kernel = 4 * np.pi / np.where(mesh.g_squared > 0, mesh.g_squared, np.inf)

    def potential(self, charge: np.ndarray) -> np.ndarray:
        """The Fourier coefficients of a charge's potential, from those of the charge."""
        return self._kernel * charge

    def add_potential(self, electrons: np.ndarray, ions: np.ndarray, result: np.ndarray) -> float:
        """Add the potential of all spins and the ions to each spin's result. Returns the energy."""
        given = self._kernel, self._mesh.multiplicity, electrons, ions, result
        parts = map_threads(
            lambda own: _add_potential(own.start, own.stop, *given), split(len(ions))
        )
        return self._mesh.volume / 2 * world().total(sum(parts))

    def strain(self, charge: np.ndarray) -> np.ndarray:
        """The energy's derivative by strain, with the charge's values on the mesh held fixed."""
        mesh = self._mesh
        energies = charge.real**2
        energies += charge.imag**2
        energies *= self._kernel
        energies *= mesh.volume / 2 * mesh.multiplicity
        weights = energies * self._kernel
        planes = {axis: weights.sum(axis=axis, keepdims=True) / (2 * np.pi) for axis in range(3)}
        moments = np.empty((3, 3))
        for a in range(3):
            for b in range(a + 1):
                summed = planes[min({0, 1, 2} - {a, b})]
                moments[a, b] = moments[b, a] = np.sum(summed * mesh.frequency_product(a, b))
        result = energies.sum() * np.eye(3) + mesh.reciprocal.T @ moments @ mesh.reciprocal
        world().sum(result)
        return result


@bare_kernel
def _add_potential(
    first: int,
    stop: int,
    kernel: np.ndarray,
    multiplicity: np.ndarray,
    electrons: np.ndarray,
    ions: np.ndarray,
    result: np.ndarray,
) -> float:
    """`add_potential` on some planes of waves. Returns their sum of kernel |charge|^2."""
    total = 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        for j in range(ions.shape[1]):
            for k in range(ions.shape[2]):
                charge = ions[i, j, k]
                for spin in range(len(electrons)):
                    charge += electrons[spin, i, j, k]
                real, imaginary = kernel[i, j, k] * charge.real, kernel[i, j, k] * charge.imag
                total += multiplicity[k] * (real * charge.real + imaginary * charge.imag)
                for spin in range(len(electrons)):
                    result[spin, i, j, k] += complex(real, imaginary)
    return total


class OpenPoisson:
    """Poisson's equation without images, for a charge clear of a rectangular box's faces.

    erfc(w r) / r is too short to reach an image, so the periodic FFT applies it. The rest,
    erf(w r) / r = (2 / sqrt(pi)) int_0^w exp(-t^2 r^2) dt, is by quadrature a sum of products of
    smooth one-dimensional kernels, applied in a small basis. No padded mesh is needed.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        scaled = np.maximum(mesh.g_squared / (4 * _SPLIT**2), 1e-30)
        self._kernel = -np.pi / _SPLIT**2 * np.expm1(-scaled) / scaled
        half = math.ceil(_SPLIT * np.linalg.norm(mesh.cell) + 4)
        nodes, weights = (x[half:] for x in np.polynomial.legendre.leggauss(2 * half))
        self._weights = 2 * _SPLIT / math.sqrt(np.pi) * weights * mesh.voxel
        #: For each axis: the small basis by its Fourier transform, and the kernels in it.
        self._bases, self._factors = [], []
        for points, step, waves in zip(
            mesh.shape, mesh.steps.diagonal(), mesh.frequencies, strict=True
        ):
            x = _SPLIT * step * np.arange(points)
            kernels = np.exp(-((nodes[:, None, None] * (x[:, None] - x)) ** 2))
            sizes, vectors = np.linalg.eigh(kernels.sum(axis=0))
            basis = vectors[:, sizes > 1e-11 * sizes[-1]]
            self._bases.append(np.fft.fft(basis, axis=0)[waves])
            self._factors.append(basis.T @ kernels @ basis)

    def potential(self, charge: np.ndarray) -> np.ndarray:
        """The Fourier coefficients of a charge's potential, from those of the charge."""
        mesh, (x, y, z) = self._mesh, self._bases
        small = np.tensordot(x.T.conj(), charge, axes=1)
        small = world().sum(
            (y.T.conj() @ small @ (mesh.multiplicity[:, None] * z.conj())).real.copy()
        )
        a, b, c = self._factors
        smooth = np.tensordot(
            self._weights[:, None, None] * a, b[:, None] @ small @ c[:, None], axes=([0, 2], [0, 1])
        )
        potential = np.tensordot(x / math.prod(mesh.shape), y @ (smooth @ z.T), axes=1)
        potential += self._kernel * charge
        return potential

    def add_potential(self, electrons: np.ndarray, ions: np.ndarray, result: np.ndarray) -> float:
        """Add the potential of all spins and the ions to each spin's result. Returns the energy."""
        result += (potential := self.potential(charge := sum(electrons, ions)))
        return self._mesh.dot(charge, potential) / 2

    def strain(self, charge: np.ndarray) -> np.ndarray:
        """Zero, since a molecule has no cell to strain."""
        return np.zeros((3, 3))
