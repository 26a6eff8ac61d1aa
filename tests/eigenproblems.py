"""Generalised eigenproblems with known answers, for every solver's tests."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import brentq
from scipy.special import entr, expit

from kspy.linalg.blocks import BlockMatrix, BlockPattern


def with_levels(levels, condition=30.0, seed=0):
    """Dense H and S whose generalised eigenvalues are `levels`."""
    rng, n = np.random.default_rng(seed), len(levels)
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    root = left * np.geomspace(1, condition**-0.5, n) @ right
    hamiltonian = root * levels @ root.T
    return (hamiltonian + hamiltonian.T) / 2, root @ root.T


def insulator_levels(n=60, filled=12, gap=0.2):
    return np.append(np.linspace(-0.9, -0.3, filled), np.linspace(gap - 0.3, 2, n - filled))


def metal_levels(n=90):
    return -0.5 + 2.5 * np.linspace(0, 1, n) ** 1.3


def ring(atoms, dimerisation=0.3, shift=0.0):
    """Banded H and S of a ring with four orbitals on each atom; `shift` moves the atoms smoothly.

    With one electron on each atom, dimerisation opens a gap.
    """
    rng = np.random.default_rng(atoms)
    bonds = 1 + dimerisation * (-1) ** np.arange(atoms) + shift * rng.standard_normal(atoms)
    hopping = np.roll(np.diag(bonds), 1, axis=1)
    hopping += hopping.T
    mixing = np.diag([1.0, 0.5, 0.5, 0.5]) + 0.1
    overlap = np.eye(4 * atoms) + 0.1 * np.kron(hopping, mixing)
    onsite = np.tile([-0.3, 0.6, 0.9, 1.4], atoms)
    return np.diag(onsite) - 0.15 * np.kron(hopping, mixing), overlap


def blocks(matrix, size=4):
    """A dense matrix on the full pattern."""
    sizes = np.diff(np.append(np.arange(0, len(matrix), size), len(matrix)))
    return BlockMatrix.from_dense(BlockPattern(sizes, *np.triu_indices(len(sizes))), matrix)


@dataclass
class Exact:
    """By scipy.linalg.eigh, with two electrons to a state."""

    density: np.ndarray
    energy_density: np.ndarray
    band_energy: float
    entropy: float
    #: The range in which the chemical potential must lie.
    potentials: tuple[float, float]
    factor: np.ndarray

    def error(self, density):
        """In the measure of the solvers' tolerance."""
        states = np.trace(self.factor.T @ self.density @ self.factor) / 2
        return (
            np.linalg.norm(self.factor.T @ (density - self.density) @ self.factor) / 2 / states**0.5
        )


def exact(hamiltonian, overlap, electrons, kT=0.0):
    levels, vectors = scipy.linalg.eigh(hamiltonian, overlap)
    states = electrons / 2
    last = levels[int(np.ceil(states)) - 1]
    if states == len(levels):
        filling, potentials = np.ones(len(levels)), (last, np.inf)
    elif kT:

        def potential(count):
            return brentq(lambda mu: expit((mu - levels) / kT).sum() - count, -1e3, 1e3, xtol=1e-15)

        filling = expit((potential(states) - levels) / kT)
        potentials = potential(states - 1e-6), potential(states + 1e-6)
    else:
        below, shell = levels < last - 1e-8, abs(levels - last) <= 1e-8
        filling = below + shell * (states - below.sum()) / shell.sum()
        potentials = last, levels[filling < 1][0]
    return Exact(
        2 * vectors * filling @ vectors.T,
        2 * vectors * (filling * levels) @ vectors.T,
        2 * filling @ levels,
        2 * np.sum(entr(filling) + entr(1 - filling)),
        potentials,
        np.linalg.cholesky(overlap),
    )
