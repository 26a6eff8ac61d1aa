"""Non-orthogonal tight-binding models, and their exact density matrices from SciPy."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.special import entr, expit

from kspy.linalg.blocks import BlockMatrix, BlockPattern


def lattice(shape, stagger=0.0, disorder=0.0, reach=1.1, orbitals=1, overlap=0.1, seed=0):
    """H and S of a periodic cubic lattice. With `stagger`, half filling leaves a gap."""
    rng = np.random.default_rng(seed)
    sites = np.indices(shape).reshape(len(shape), -1).T
    pairs = KDTree(sites, boxsize=shape).query_pairs(reach, output_type="ndarray")
    pattern = BlockPattern(np.full(len(sites), orbitals), pairs[:, 0], pairs[:, 1])
    rows, columns = pattern.coordinates()
    apart = np.abs(sites[rows // orbitals] - sites[columns // orbitals])
    distance = np.linalg.norm(np.minimum(apart, shape - apart), axis=1)
    bond = np.where(distance > 0, np.exp(1 - distance**2), 0)
    bond *= np.where(rows % orbitals == columns % orbitals, 1, 0.2 / orbitals)
    sign = (-1.0) ** sites.sum(axis=1)[rows // orbitals]
    onsite = (rows == columns) * (stagger * sign + disorder * rng.uniform(-1, 1, len(rows)))
    hamiltonian = onsite - 0.2 * bond * (1 + disorder * rng.uniform(-1, 1, len(rows)))
    return BlockMatrix(pattern, hamiltonian), BlockMatrix(
        pattern, (rows == columns) + overlap * bond
    )


@dataclass
class Exact:
    density: BlockMatrix
    energy_density: BlockMatrix
    band_energy: float
    entropy: float
    chemical_potential: float
    levels: np.ndarray


def exact(hamiltonian, overlap, states, kT):
    levels, vectors = scipy.linalg.eigh(hamiltonian.to_dense(), overlap.to_dense())
    if kT:
        mu = brentq(lambda mu: expit((mu - levels) / kT).sum() - states, -100, 100, xtol=1e-15)
        filled = expit((mu - levels) / kT)
    else:
        mu = levels[int(states) - 1 : int(states) + 1].mean()
        filled = np.clip(states - np.arange(len(levels)), 0, 1)
    density, weighted = (
        BlockMatrix.from_dense(overlap.pattern, (vectors * weights) @ vectors.T)
        for weights in (filled, filled * levels)
    )
    entropy = np.sum(entr(filled) + entr(1 - filled))
    return Exact(density, weighted, filled @ levels, entropy, mu, levels)


def distance(first, second, states):
    """The solvers' measure of error, for an overlap that is close to the identity."""
    difference = BlockMatrix(first.pattern, first.data - second.data)
    return np.sqrt(difference.dot(difference) / states)
