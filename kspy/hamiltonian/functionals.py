"""Exchange-correlation functionals by name: vector kernels for LDA and PBE, libxc for the rest."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from kspy.hamiltonian import functional_kernels as kernels
from kspy.hamiltonian.functional_names import NAMED, canonical_name
from kspy.jit.simd import BATCH

Values = tuple[np.ndarray, np.ndarray, np.ndarray]


class Functional(Protocol):
    name: str
    uses_gradients: bool

    def evaluate(self, rho: np.ndarray, sigma: np.ndarray) -> Values:
        """The energy per volume by point, and its derivatives by both (component, point) arrays."""


def create_functional(xc: str) -> Functional:
    name = canonical_name(xc)
    return Compiled(name) if name in ("LDA", "PBE") else Libxc(name)


def with_gradients(
    functional: Functional, rho: np.ndarray, slopes: np.ndarray, raised: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """A GGA's energy per volume, its derivative by rho, and each spin's derivative by its slopes.

    `slopes` are (spin, axis, point) along any three axes, and `raised` is the metric times them.
    """
    spins = [(0, 0)] if len(rho) == 1 else [(0, 0), (0, 1), (1, 1)]
    sigma = np.array([np.einsum("ap,ap->p", raised[s], slopes[t]) for s, t in spins])
    energies, by_rho, by_sigma = functional.evaluate(rho, sigma)
    fluxes = [2 * by_sigma[2 * spin] * own for spin, own in enumerate(raised)]
    if len(rho) == 2:
        fluxes[0] += by_sigma[1] * raised[1]
        fluxes[1] += by_sigma[1] * raised[0]
    return energies, by_rho, fluxes


class Compiled:
    def __init__(self, name: str) -> None:
        self.name, self.uses_gradients = name, name == "PBE"
        self._kernels = (
            (kernels.pbe, kernels.spin_pbe) if name == "PBE" else (kernels.lda, kernels.spin_lda)
        )

    def evaluate(self, rho: np.ndarray, sigma: np.ndarray) -> Values:
        points = rho.shape[1]
        if points % BATCH:
            rho, sigma = (np.pad(x, [(0, 0), (0, -points % BATCH)]) for x in (rho, sigma))
        by_rho, by_sigma = np.empty_like(rho), np.empty_like(sigma)
        energies = np.empty(rho.shape[1])
        self._kernels[len(rho) - 1](rho, sigma, energies, by_rho, by_sigma)
        return energies[:points], by_rho[:, :points], by_sigma[:, :points]


class Libxc:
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
