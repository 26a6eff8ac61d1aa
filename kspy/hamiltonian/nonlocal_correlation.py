"""The non-local correlation of vdW-DF: half the double integral of n(r) phi(q r, q' r) n(r').

With theta_a = n p_a(q), that is a sum over the waves of theta_a* phi_ab theta_b. It needs two FFTs
for each a, and hardly depends on the detail near the nuclei. So n is the valence density of both
spins without its short waves, on a coarse mesh, which is padded with vacuum for a molecule. Every
rank works on the whole of that mesh.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from kspy.grid.fft import fast_length
from kspy.grid.mesh import Mesh
from kspy.grid.spectral_derivatives import derivative_across_slabs, derivative_in_slab
from kspy.hamiltonian.density import Fields
from kspy.hamiltonian.functional_kernels import PW92
from kspy.hamiltonian.vdw_kernel import (
    LARGEST_Q,
    LEAST_Q,
    LOG_STEP,
    SPLINES,
    WAVE_STEP,
    kernel_table,
    spline_weights,
)
from kspy.jit import bare_kernel
from kspy.parallel.threads import map_threads, split, split_in_cache
from kspy.parallel.world import alone, world
from kspy.system.derivatives import Derivatives
from kspy.system.structure import Structure

#: The coarse mesh's cutoff in hartree, and the fraction of its largest wave number at which the
#: density's waves fade out.
_CUTOFF, _FADE = 60.0, 0.8
_VACUUM = 16.0  # bohr between a molecule's box and the next
_THINNEST = 1e-10


def wave_number(
    n: np.ndarray, sigma: np.ndarray, gradient_factor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ln q, kept smoothly within the kernel's range, and its derivatives by n and by |grad n|^2.

    Before that, q = k_F (1 - Z s^2 / 9) - 4 pi e_c / 3, with the LDA's correlation energy e_c.
    """
    fermi = np.cbrt(3 * np.pi**2 * n)
    by_sigma = -gradient_factor / (36 * fermi * n * n)
    r_s = (9 * np.pi / 4) ** (1 / 3) / fermi
    root, (a, alpha, *betas) = np.sqrt(r_s), PW92
    bottom = 2 * a * root * np.polyval(betas[::-1], root)
    bottom_by_log = a * root * np.polyval((np.arange(1, 5) * betas)[::-1], root)  # times r_s
    logarithm, front = np.log1p(1 / bottom), 8 * np.pi / 3 * a
    q = fermi + by_sigma * sigma + front * (1 + alpha * r_s) * logarithm
    by_radius = alpha * r_s * logarithm - (1 + alpha * r_s) * bottom_by_log / (bottom**2 + bottom)
    by_density = (fermi - 7 * by_sigma * sigma - front * by_radius) / (3 * n)
    # Roman-Perez and Soler's eq. 5 bounds q from above.
    x, orders = np.minimum(q / LARGEST_Q, 3), np.arange(12, 0, -1)
    left = np.exp(-x * np.polyval(1 / orders, x))
    bounded = LARGEST_Q * (1 - left)
    fraction = 1 / (1 + (LEAST_Q / bounded) ** 8)
    chain = fraction / bounded * left * np.polyval(np.ones(12), x)
    return np.log(bounded) - np.log(fraction) / 8, chain * by_density, chain * by_sigma


class NonlocalCorrelation:
    """vdW-DF's non-local correlation, as a `DensityTerm`."""

    name = "nonlocal_correlation"

    def __init__(
        self, mesh: Mesh, structure: Structure, gradient_factor: float, cutoff: float
    ) -> None:
        """`gradient_factor` is Dion's Z. `cutoff` is the job's, so that strain changes no shape."""
        self._fine, self._atoms, self._factor = mesh, len(structure), gradient_factor
        fraction = min(1.0, math.sqrt(_CUTOFF / cutoff))
        a, b, c = (min(n, fast_length(math.ceil(fraction * n))) for n in mesh.shape)
        self._coarse = coarse = Mesh(mesh.cell, (a, b, c))
        self._edge = _FADE * fraction * math.sqrt(2 * cutoff)
        self._filter = np.exp(-((coarse.g_squared / self._edge**2) ** 4))
        if structure.cell is None:
            extra = np.ceil(_VACUUM / np.linalg.norm(coarse.steps, axis=1)).astype(int)
            a, b, c = (fast_length(int(n)) for n in coarse.shape + extra)
        with alone():
            self._mesh = Mesh(np.diag([a, b, c]) @ coarse.steps, (a, b, c))
        self._inside = tuple(map(slice, coarse.shape))

    def evaluate(self, density: Fields, potential: Fields) -> float:
        return self._add_potential(density, potential, with_strain=False).energy

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        return self._add_potential(density, potential, with_strain=True)

    def _add_potential(self, density: Fields, potential: Fields, with_strain: bool) -> Derivatives:
        coarse, waves = self._coarse, self._coarse.zeros()
        for block in self._fine.common_waves(coarse):
            waves[block] = self._filter[block] * density.waves[(..., *block)].sum(axis=0)
        values = np.zeros(self._mesh.shape)
        values[self._inside] = coarse.whole(waves)
        with alone():
            energy, by_values, strain = self._on_mesh(values, with_strain)
        energy, strain = world().broadcast((energy, strain))
        by_waves = coarse.forward(np.ascontiguousarray(by_values[self._inside][coarse.slab]))
        for block in self._fine.common_waves(coarse):
            potential.waves[(..., *block)] += self._filter[block] * by_waves[block]
        if with_strain:  # the filter changes with a wave's length
            by_g2 = -4 * coarse.g_squared**3 / self._edge**8 * (by_waves.conj() * waves).real
            strain += world().sum(_strain_of_lengths(coarse, by_g2))
        return Derivatives(energy, np.zeros((self._atoms, 3)), strain)

    def _on_mesh(
        self, values: np.ndarray, with_strain: bool
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, its potential, and its derivative by the strain at fixed values."""
        mesh, to_steps = self._mesh, np.linalg.inv(self._mesh.steps)
        gradients = np.array(
            [
                derivative_across_slabs(mesh, values),
                derivative_in_slab(values, 1),
                derivative_in_slab(values, 2),
            ]
        )
        n, gradients = values.ravel(), gradients.reshape(3, -1)
        fluxes, potential = to_steps.T @ to_steps @ gradients, np.empty(len(n))
        thetas, parts = np.zeros((SPLINES, len(n))), split_in_cache(len(n), 4 * len(n))

        def spread(part: slice) -> tuple[np.ndarray, ...]:
            sigma = np.einsum("ap,ap->p", gradients[:, part], fluxes[:, part])
            log, by_n, by_sigma = wave_number(n[part].clip(_THINNEST), sigma, self._factor)
            first, splines, rises = spline_weights((log - math.log(LEAST_Q)) / LOG_STEP)
            rows, scale = first + np.arange(4)[:, None], np.exp(-1.5 * log) * (n[part] > _THINNEST)
            np.put_along_axis(thetas[:, part], rows, n[part] * scale * splines, axis=0)
            by_log = n[part] * scale * (rises / LOG_STEP - 1.5 * splines)
            return rows, scale * splines + by_n * by_log, 2 * by_sigma * by_log

        def gather(index: int) -> None:
            part, (rows, by_n, by_sigma) = parts[index], chain[index]
            own = np.take_along_axis(thetas[:, part], rows, axis=0)
            potential[part] = np.einsum("ap,ap->p", own, by_n)
            fluxes[:, part] *= np.einsum("ap,ap->p", own, by_sigma)

        chain = map_threads(spread, parts)
        energy, by_length = self._convolve(thetas.reshape(-1, *mesh.shape), with_strain)
        map_threads(gather, range(len(parts)))
        x, y, z = fluxes.reshape(3, *mesh.shape)
        potential = (
            potential.reshape(mesh.shape)
            - derivative_across_slabs(mesh, x)
            - derivative_in_slab(y, 1)
            - derivative_in_slab(z, 2)
        )
        if not with_strain:
            return energy, potential, np.zeros((3, 3))
        of_gradients = mesh.voxel * mesh.steps.T @ (fluxes @ gradients.T) @ to_steps.T
        return (
            energy,
            potential,
            energy * np.eye(3) - of_gradients + _strain_of_lengths(mesh, by_length),
        )

    def _convolve(self, thetas: np.ndarray, with_strain: bool) -> tuple[float, np.ndarray]:
        """Replace each theta_a by the sum of phi_ab * theta_b. Returns the energy, and if asked
        the derivative of each wave's part of it, per volume, by G^2."""
        mesh = self._mesh
        waves = np.array(map_threads(mesh.forward, thetas)).reshape(SPLINES, -1)
        lengths, sums = np.sqrt(mesh.g_squared).ravel(), np.zeros((2, waves.shape[1]))
        given = kernel_table(), lengths / WAVE_STEP, with_strain, waves, sums
        map_threads(
            lambda part: _apply_kernel(*given, part.start, part.stop, np.empty((4, SPLINES))),
            split(len(lengths)),
        )

        def back(a: int) -> None:
            thetas[a] = mesh.backward(waves[a].reshape(mesh.g_squared.shape))

        map_threads(back, range(SPLINES))
        energy = mesh.volume / 2 * np.sum(sums[0].reshape(mesh.g_squared.shape) * mesh.multiplicity)
        by_length = sums[1] / (4 * WAVE_STEP * lengths.clip(1e-30))
        return float(energy), by_length.reshape(mesh.g_squared.shape)


def _strain_of_lengths(mesh: Mesh, by_g2: np.ndarray) -> np.ndarray:
    """This rank's part of dE/d(strain), from each wave's d(E / volume) / d(G^2)."""
    weighted, moments = by_g2 * mesh.multiplicity, np.empty((3, 3))
    for a, b in itertools.product(range(3), repeat=2):
        moments[a, b] = np.sum(weighted * mesh.frequency_product(a, b))
    return -2 * mesh.volume * mesh.reciprocal.T @ moments @ mesh.reciprocal


@bare_kernel
def _apply_kernel(
    table: np.ndarray,
    places: np.ndarray,
    with_derivative: bool,
    waves: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
    work: np.ndarray,
) -> None:
    """Multiply each wave's thetas by the kernel, between its rows by Catmull and Rom's cubic.

    sums[0] gets theta* phi theta, and sums[1] theta* phi' theta, where phi' is by the place.
    """
    size = table.shape[1]
    for g in range(start, stop):
        row = min(int(places[g]), len(table) - 4)
        t = min(places[g] - row, 1.0)
        for a in range(size):
            work[0, a], work[1, a] = waves[a, g].real, waves[a, g].imag
        for order in range(1 if with_derivative else 0, -1, -1):
            if order:
                w0, w1 = (4 - 3 * t) * t / 2 - 0.5, (9 * t - 10) * t / 2
                w2, w3 = (8 - 9 * t) * t / 2 + 0.5, (3 * t - 2) * t / 2
            else:
                w0, w1 = ((2 - t) * t - 1) * t / 2, (3 * t - 5) * t * t / 2 + 1
                w2, w3 = ((4 - 3 * t) * t + 1) * t / 2, (t - 1) * t * t / 2
            total = 0.0
            for a in range(size):
                real, imaginary = 0.0, 0.0
                for b in range(size):
                    phi = w0 * table[row, a, b] + w1 * table[row + 1, a, b]
                    phi += w2 * table[row + 2, a, b] + w3 * table[row + 3, a, b]
                    real, imaginary = real + phi * work[0, b], imaginary + phi * work[1, b]
                total += real * work[0, a] + imaginary * work[1, a]
                waves[a, g] = complex(real, imaginary)
            sums[order, g] = total
