"""The contractions of an element's Gaussians that give its references the lowest energy.

With H and S fixed, a reference's band free energy F depends on the contractions C through the
levels of C'HC c = e C'SC c, and dF/dC = 2 sum over states of f (H - e S) C c c'. The cost is

    mean over references of [F + a Tr((C'SC)^-1 C'C)] / atoms + b Tr((C'C)^-1 C'RC).

The term in a keeps the functions of neighbours independent. That in b, where c'Rc is the sum of the
squared coefficients of normalised Gaussians, keeps those from cancelling. Each depends only on the
span of the shells.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from kspy.bases.references import KT, Reference
from kspy.solvers.occupations import fill
from kspy.system import gaussians
from kspy.system.pseudo_atom import bonding_configuration, unconfined_atom
from kspy.system.radial import RADII, RadialBasis
from kspy.system.species import Pseudopotential, Shell

#: The weights a and b of the cost's two penalties, in hartree.
_DEPENDENCE, _CANCELLATION = 1e-7, 1e-7
#: The restarts of L-BFGS, each from new natural orbitals, and the steps in each.
ROUNDS, _STEPS = 4, 40
#: A shell with fewer electrons than this is preconditioned as if it had so many.
_FEWEST_ELECTRONS = 3e-3

#: By l, an array [radial function, shell].
Contractions = dict[int, np.ndarray]


def uncontracted_shells(exponents: np.ndarray, momenta: Sequence[int]) -> tuple[Shell, ...]:
    """Each Gaussian by itself, normalised, in order of l."""
    return tuple(
        gaussians.normalised_shell(l, np.array([exponent]), np.ones(1))
        for l in momenta
        for exponent in exponents
    )


def _block_diagonal(blocks: Contractions, reference: Reference) -> np.ndarray:
    """Each l's block for each m of each of the element's atoms, and 1 for the other functions."""
    own = [(block, 2 * l + 1) for l, block in blocks.items()] * reference.atoms
    rows, columns = np.cumsum([(0, 0), *(np.multiply(block.shape, m) for block, m in own)], 0).T
    others = reference.overlaps.shape[-1] - rows[-1]
    matrix = np.zeros((rows[-1] + others, columns[-1] + others))
    matrix[rows[-1] :, columns[-1] :] = np.eye(others)
    for k, (block, size) in enumerate(own):
        for m in range(size):
            matrix[rows[k] + m : rows[k + 1] : size, columns[k] + m : columns[k + 1] : size] = block
    return matrix


def _summed_blocks(matrix: np.ndarray, like: Contractions, atoms: int) -> Contractions:
    """Each l's diagonal blocks, summed over m and atoms: the transpose of `_block_diagonal`."""
    blocks, row, column = {l: np.zeros(block.shape) for l, block in like.items()}, 0, 0
    for l, block in list(blocks.items()) * atoms:
        rows, columns, size = len(block), len(block.T), 2 * l + 1
        part = matrix[row : row + rows * size, column : column + columns * size]
        block += np.einsum("imjm->ij", part.reshape(rows, size, columns, size))
        row, column = row + rows * size, column + columns * size
    return blocks


class Optimiser:
    """Minimises the cost over contractions of the confined atom's orthonormal orbitals."""

    def __init__(
        self,
        pseudo: Pseudopotential,
        exponents: np.ndarray,
        counts: Mapping[int, int],
        references: Sequence[Reference],
    ) -> None:
        """`counts` are the shells wanted of each l. `references` are in `uncontracted_shells`."""
        self._exponents, self._weight = exponents, sum(own.weight for own in references)
        potential = unconfined_atom(bonding_configuration(pseudo))[1].potential + 2e-3 * RADII**2
        #: Coefficients of the normalised Gaussians, and the levels above the lowest.
        self._orbitals: Contractions = {}
        self._levels: dict[int, np.ndarray] = {}
        for l in counts:
            basis = RadialBasis(pseudo, l, exponents)
            levels, orbitals = basis.solve(potential)
            self._orbitals[l], self._levels[l] = basis.from_functions @ orbitals, levels - levels[0]
        self._references = [self._in_orbitals(reference) for reference in references]
        self._contractions = {l: np.eye(len(self._levels[l]), n) for l, n in counts.items()}

    def _in_orbitals(self, reference: Reference) -> Reference:
        """The reference's H and S, transformed from the Gaussians to the atom's orbitals."""
        change = _block_diagonal(self._orbitals, reference)
        h, s = (change.T @ own @ change for own in (reference.hamiltonians, reference.overlaps))
        return replace(reference, hamiltonians=h, overlaps=s)

    def _terms(
        self, reference: Reference, contractions: Contractions
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """A reference's cost, its gradient by the `_block_diagonal` contractions, and its P."""
        c, points = _block_diagonal(contractions, reference), len(reference.overlaps)
        hc, sc = reference.hamiltonians @ c, reference.overlaps @ c
        roots = np.linalg.inv(np.linalg.cholesky(c.T @ sc))
        levels, vectors = np.linalg.eigh(roots @ (c.T @ hc) @ roots.mT)
        vectors, order = roots.mT @ vectors, np.argsort(levels, axis=None)
        filling = fill(levels.ravel()[order], points * reference.electrons / 2, KT)
        electrons = np.zeros(levels.shape)
        electrons.ravel()[order] = 2 * filling.occupations
        density = (vectors * electrons[:, None]) @ vectors.mT
        weighted = (vectors * (electrons * levels)[:, None]) @ vectors.mT
        inverse, on_site = roots.mT @ roots, c.T @ c
        cost = np.sum(electrons * levels) - 2 * KT * filling.entropy
        cost += _DEPENDENCE * np.sum(inverse * on_site)
        weighted += _DEPENDENCE * inverse @ on_site @ inverse
        gradient = (hc @ density - sc @ weighted).sum(0) + _DEPENDENCE * c @ inverse.sum(0)
        weight = reference.weight / (points * reference.atoms * self._weight)
        return weight * cost, 2 * weight * gradient, weight * density.sum(0)

    def cost(self, contractions: Contractions) -> tuple[float, Contractions, Contractions]:
        """The cost, its gradient by the contractions, and each l's P between its shells.

        Each is a mean over the references.
        """
        cost, gradient, density = 0.0, {}, {}
        for l, c in contractions.items():
            inverse, squares = np.linalg.inv(c.T @ c), self._orbitals[l].T @ self._orbitals[l] @ c
            cost += _CANCELLATION * np.sum(inverse * (c.T @ squares))
            gradient[l] = 2 * _CANCELLATION * (squares - c @ inverse @ c.T @ squares) @ inverse
            density[l] = np.zeros(inverse.shape)
        for reference in self._references:
            own, *matrices = self._terms(reference, contractions)
            cost += own
            for total, matrix in zip((gradient, density), matrices, strict=True):
                for l, block in _summed_blocks(matrix, total, reference.atoms).items():
                    total[l] += block
        return cost, gradient, density

    def _natural_orbitals(self) -> dict[int, np.ndarray]:
        """Make the shells orthonormal and P diagonal; return their electrons, most first."""
        contractions = {l: np.linalg.qr(c)[0] for l, c in self._contractions.items()}
        electrons = {}
        for l, density in self.cost(contractions)[2].items():
            values, vectors = np.linalg.eigh(density)
            self._contractions[l], electrons[l] = contractions[l] @ vectors[:, ::-1], values[::-1]
        return electrons

    def improve(self) -> float:
        """One round of L-BFGS, scaled by the cost's rough curvatures. Returns the cost."""
        electrons, start = self._natural_orbitals(), self._contractions
        scales = {
            l: 0.03 * np.outer(self._levels[l] + 0.5, own + _FEWEST_ELECTRONS) ** -0.5
            for l, own in electrons.items()
        }
        ends = np.cumsum([scale.size for scale in scales.values()])

        def moved(step: np.ndarray) -> Contractions:
            parts = zip(scales.items(), np.split(step, ends[:-1]), strict=True)
            return {l: start[l] + scale * part.reshape(scale.shape) for (l, scale), part in parts}

        def evaluate(step: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient, _ = self.cost(moved(step))
            return cost, np.concatenate([(gradient[l] * scales[l]).ravel() for l in scales])

        options = {"maxiter": _STEPS, "maxcor": _STEPS, "ftol": 0, "gtol": 1e-8}
        found = minimize(evaluate, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options)
        self._contractions = moved(found.x)
        return float(found.fun)

    def shells(self) -> tuple[Shell, ...]:
        """The contracted shells: natural orbitals, in order of l and then of falling occupation."""
        self._natural_orbitals()
        return tuple(
            gaussians.normalised_shell(l, self._exponents, column * np.sign(column[-1]))
            for l, c in self._contractions.items()
            for column in (self._orbitals[l] @ c).T / gaussians.norms(l, self._exponents)
        )
