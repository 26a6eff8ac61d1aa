"""Exchange-correlation functionals by name: vector kernels for the usual, libxc for the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from kspy.hamiltonian import functional_kernels as kernels
from kspy.hamiltonian.functional_names import NAMED, canonical_name
from kspy.jit import bare_kernel, inline
from kspy.jit.simd import BATCH

Values = tuple[np.ndarray, np.ndarray, np.ndarray]

_CARTESIAN = np.eye(3)
_NO_POINTS = np.zeros(0, int)
#: In bohr^-4. On a nucleus a pseudo-atom's density all but vanishes, and so does its gradient. A
#: GGA's stiffness d2e/d(grad n)^2 grows there as n^(-4/3), and turns the grids' rounding into a
#: potential that stalls the SCF. A gradient of this size bounds the stiffness, and moves the
#: energy by about 1e-8 hartree or less.
_NUCLEAR_GRADIENT = 1e-4
_SPIN_PAIRS = (0, 0), (0, 1), (1, 1)  # of the rows of sigma
#: For each functional with kernels of its own: the one without spin, and any with it.
_KERNELS: dict[str, tuple[Callable[..., None], ...]] = {
    "LDA": (kernels.lda, kernels.spin_lda),
    "PBE": (kernels.pbe, kernels.spin_pbe),
    "vdW-DF": (partial(kernels.semilocal_vdw, kernels.REVISED_PBE),),
    "vdW-DF2": (partial(kernels.semilocal_vdw, kernels.REFITTED_PW86),),
    "optB88-vdW": (partial(kernels.semilocal_vdw, kernels.OPTIMISED_B88),),
}


class Functional(Protocol):
    """An LDA or a GGA, as a function of the density and its gradient at single points."""

    name: str
    uses_gradients: bool

    def evaluate(self, rho: np.ndarray, sigma: np.ndarray) -> Values:
        """The energy per volume e at each point, de/d(rho) and de/d(sigma).

        Arrays are (component, point). sigma holds the products of the spins' gradients, as in
        libxc, and has no rows for an LDA.
        """


def create_functional(xc: str) -> Functional:
    """The functional that a user's name means. Raises InputError if kspy cannot use it."""
    name = canonical_name(xc)
    return Compiled(name) if name in _KERNELS else Libxc(name)


def with_gradients(
    functional: Functional,
    rho: np.ndarray,
    gradients: np.ndarray,
    metric: np.ndarray = _CARTESIAN,
    at_nuclei: np.ndarray = _NO_POINTS,
) -> Values:
    """A GGA's energy per volume, its derivative by rho, and its derivative by the gradients.

    `gradients` are (spin, axis, point) along three axes, whose inverse metric tensor is `metric`.
    At the points `at_nuclei`, |grad n|^2 is raised by `_NUCLEAR_GRADIENT` squared.
    """
    sigma, fluxes = np.empty((2 * len(rho) - 1, rho.shape[1])), np.empty_like(gradients)
    for row, (s, t) in enumerate(_SPIN_PAIRS[: len(sigma)]):
        _product_of_gradients(metric, gradients[s], gradients[t], sigma[row])
    sigma[:, at_nuclei] += (_NUCLEAR_GRADIENT / len(rho)) ** 2
    energies, by_rho, by_sigma = functional.evaluate(rho, sigma)
    for spin, flux in enumerate(fluxes):
        own = 2 * metric, np.ascontiguousarray(by_sigma[2 * spin]), gradients[spin]
        _flux(*own, False, flux)
        if len(rho) == 2:
            _flux(metric, np.ascontiguousarray(by_sigma[1]), gradients[1 - spin], True, flux)
    return energies, by_rho, fluxes


@bare_kernel
def _product_of_gradients(
    metric: np.ndarray, left: np.ndarray, right: np.ndarray, result: np.ndarray
) -> None:
    """left . metric . right at each point: one row of sigma."""
    xx, xy, xz, yy, yz, zz = _upper_triangle(metric)
    for k in range(len(result)):
        x, y, z = right[0, k], right[1, k], right[2, k]
        result[k] = (
            left[0, k] * (xx * x + xy * y + xz * z)
            + left[1, k] * (xy * x + yy * y + yz * z)
            + left[2, k] * (xz * x + yz * y + zz * z)
        )


@bare_kernel
def _flux(
    metric: np.ndarray, weights: np.ndarray, gradients: np.ndarray, add: bool, result: np.ndarray
) -> None:
    """The metric times the gradients, times a weight at each point."""
    for axis in range(3):
        x, y, z, own = metric[axis, 0], metric[axis, 1], metric[axis, 2], result[axis]
        for k in range(len(weights)):
            value = weights[k] * (x * gradients[0, k] + y * gradients[1, k] + z * gradients[2, k])
            own[k] = own[k] + value if add else value


@inline
def _upper_triangle(m: np.ndarray) -> tuple[float, ...]:
    return m[0, 0], m[0, 1], m[0, 2], m[1, 1], m[1, 2], m[2, 2]


class Compiled:
    """A functional with vector kernels. Two spins go to libxc if there is no kernel for them."""

    def __init__(self, name: str) -> None:
        self.name, self.uses_gradients, self._kernels = name, name != "LDA", _KERNELS[name]

    @cached_property
    def _libxc(self) -> Libxc:
        return Libxc(self.name)

    def evaluate(self, rho: np.ndarray, sigma: np.ndarray) -> Values:
        if len(rho) > len(self._kernels):
            return self._libxc.evaluate(rho, sigma)
        points = rho.shape[1]
        if points < BATCH:
            rho, sigma = (np.pad(x, [(0, 0), (0, BATCH - points)]) for x in (rho, sigma))
        by_rho, by_sigma = np.empty_like(rho), np.empty_like(sigma)
        energies = np.empty(rho.shape[1])
        self._kernels[len(rho) - 1](rho, sigma, energies, by_rho, by_sigma)
        return energies[:points], by_rho[:, :points], by_sigma[:, :points]


class Libxc:
    """Any LDA or GGA of libxc's, through PySCF."""

    def __init__(self, name: str) -> None:
        from pyscf.dft import libxc

        self.name, self._libxc, self._names = name, libxc, NAMED.get(name, name)
        self._openmp = ThreadpoolController().select(user_api="openmp")
        self.uses_gradients = "GGA" in self._names

    def evaluate(self, rho: np.ndarray, sigma: np.ndarray) -> Values:
        (kept,) = np.nonzero(rho.sum(axis=0) > kernels.DENSITY_FLOOR)
        by_rho, by_sigma = np.zeros_like(rho), np.zeros_like(sigma)
        energies = np.zeros(rho.shape[1])
        if not len(kept):
            return energies, by_rho, by_sigma
        # PySCF takes gradients, not their products: build two with the same lengths and angle.
        given = np.zeros((len(rho), 4 if self.uses_gradients else 1, len(kept)))
        given[:, 0] = np.maximum(rho[:, kept], kernels.DENSITY_FLOOR / 2)
        if self.uses_gradients:
            given[0, 1] = np.sqrt(sigma[0, kept])
        if len(sigma) == 3:
            given[1, 1] = sigma[1, kept] / np.maximum(given[0, 1], 1e-150)
            given[1, 2] = np.sqrt(np.maximum(sigma[2, kept] - given[1, 1] ** 2, 0))
        with self._openmp.limit(limits=1):  # the caller runs one of these on each thread
            energy, (potential, *others), *_ = self._libxc.eval_xc(
                self._names, given if len(rho) == 2 else given[0], spin=len(rho) - 1
            )
        by_rho[:, kept] = potential.T
        if self.uses_gradients:
            by_sigma[:, kept] = others[0].T
        energies[kept] = energy * given[:, 0].sum(axis=0)
        return energies, by_rho, by_sigma
