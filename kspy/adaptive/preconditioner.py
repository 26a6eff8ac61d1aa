"""An estimate of the inverse curvature of the energy by the amplitudes Y.

A change of a function costs about its kinetic energy, plus a gap, times its filling. The curvature
is thus A between the basis functions times p between the adaptive ones, where A = a K + b S with
the kinetic matrix K. Two kinds of its diagonal blocks are inverted, and the results added.

For each centre, p is taken as one. What the neighbours' own orbitals T can undo of a change costs
nothing, since the solver mixes them in. So the block is the Schur complement

    e (A_BB - A_BT A_TT^-1 A_TB) e + stiffness.

For each atom, over all the tails that reach it, A is taken as diagonal, and the block is e p e.
Where there are more tails than filled states, as in a covalent crystal, half of p is empty, and
this finds the changes that cost almost nothing. They would otherwise take ten times the steps.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse

from kspy.adaptive.factors import Factors, add_blocks
from kspy.adaptive.support import Support
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.ranges import ranges
from kspy.linalg.shared_blocks import blocks_among
from kspy.linalg.tiled import TILE
from kspy.parallel.world import world

_KINETIC, _OVERLAP = 0.8, 0.35  # a and b of A = a K + b S; b is in hartree
#: The shift of A_TT, in hartree. In a diffuse basis, T would undo some changes almost wholly, and
#: the steps along those would be far too long.
_SHIFT = 0.08
_LEAST_FILLING = 3e-4  # added to e p e, for the stiffness and the error of p


class Preconditioner:
    """The sum of the inverses of the centres' and the atoms' blocks of the curvature."""

    def __init__(
        self, support: Support, overlap: BlockMatrix, kinetic: BlockMatrix, stiffness: float
    ) -> None:
        curvature = support.orthonormal.between(
            kinetic.scaled(_KINETIC).add_multiple(_OVERLAP, overlap)
        )
        #: The matrix A = a K + b S, between the T and B of all atoms.
        self.curvature = BlockMatrix(curvature.pattern, curvature.data.astype(np.float32))
        del curvature
        near = _blocks_among(self.curvature, support.pointers, support.atoms)

        def factorise(centre: int) -> np.ndarray:
            sites = slice(*support.pointers[centre:][:2])
            atoms = support.atoms[sites]
            sizes, counts = support.orthonormal.sizes[atoms], support.centres.counts[atoms]
            in_tail = ranges(np.zeros_like(sizes), sizes) >= np.repeat(counts, sizes)
            factors = np.where(in_tail, np.repeat(support.envelope[sites], sizes), 1.0)
            places = np.argsort(np.argsort(in_tail, kind="stable"))  # every T before every B
            local = np.diag(np.where(np.sort(in_tail), stiffness, _SHIFT))
            add_blocks(near, atoms, places, factors, local)
            return np.linalg.cholesky(local)[counts.sum() :, counts.sum() :]

        self._support = support
        offsets = support.offsets[support.pointers]
        self._by_centre = Factors(offsets, support.centres.widths, factorise)
        self._by_atom: _ByAtom | None = None

    def set_density(self, density: BlockMatrix, states: float) -> None:
        """Rebuild the atoms' blocks from the contracted p, if tails outnumber the filled states."""
        if self._support.centres.widths.sum() > states and self._support.total_size:
            self._by_atom = self._by_atom or _ByAtom(self._support, self.curvature)
            self._by_atom.set_density(density)

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        """The inverse curvature times a gradient, in single precision."""
        result = self._by_centre.solve(gradient)
        if self._by_atom:
            self._by_atom.add(gradient, result)
        return result


class _ByAtom:
    """The preconditioner's blocks e p e, one for each atom that tails reach.

    In the atoms' order, Y has a row for each tail that reaches the atom, and a column for each
    function of the atom's complement. Each row goes to its atom's rank.
    """

    def __init__(self, support: Support, curvature: BlockMatrix) -> None:
        centres, self._sizes = support.centres, support.complements.sizes
        ranks = centres.ranks
        sites = np.argsort(ranks[support.atoms], kind="stable")
        owners = support.keys[sites] // len(self._sizes)
        widths = centres.widths[owners]
        atoms = np.repeat(support.atoms[sites], widths)
        lengths = self._sizes[atoms]
        #: Where each element that is sent lies in the support's order.
        self._places = np.repeat(ranges(support.offsets[sites], widths), lengths)
        steps = np.repeat(np.repeat(widths, widths), lengths)
        self._places += ranges(np.zeros_like(lengths), lengths) * steps
        cuts = np.searchsorted(ranks[atoms], np.arange(1, world().size))
        self._cuts = np.append(0, np.cumsum(lengths))[cuts]

        rows = atoms, ranges(centres.starts[owners], widths), support.envelope[sites].repeat(widths)
        atoms, functions, envelope = (
            np.concatenate(world().send_arrays(np.split(own, cuts))) for own in rows
        )
        order, lengths = np.lexsort((functions, atoms)), self._sizes[atoms]
        #: Where each element of the atoms' order lies among those that arrive.
        self._arrivals = ranges((np.cumsum(lengths) - lengths)[order], lengths[order])
        #: The adaptive function and the envelope of each row.
        self._functions, self._envelope, atoms = functions[order], envelope[order], atoms[order]
        self._pointers = np.searchsorted(atoms, np.arange(len(self._sizes) + 1))
        complements = curvature.pattern.starts[atoms] + centres.counts[atoms]
        self._weights = (1 / curvature.diagonal())[ranges(complements, lengths[order])]

    def set_density(self, density: BlockMatrix) -> None:
        density = _blocks_among(density, self._pointers, self._functions // TILE)

        def factorise(atom: int) -> np.ndarray:
            rows = slice(*self._pointers[atom:][:2])
            functions = self._functions[rows]
            tiles, tile_of = np.unique(functions // TILE, return_inverse=True)
            wanted = tile_of * TILE + functions % TILE
            places, factors = np.zeros(len(tiles) * TILE, np.int64), np.zeros(len(tiles) * TILE)
            places[wanted], factors[wanted] = np.arange(len(wanted)), self._envelope[rows]
            local = np.zeros((len(wanted), len(wanted)))
            add_blocks(density, tiles, places, factors, local)
            return _shifted_factor(local)

        offsets = np.append(0, np.cumsum(np.diff(self._pointers) * self._sizes))
        self._factors = Factors(offsets, self._sizes, factorise)

    def add(self, gradient: np.ndarray, result: np.ndarray) -> None:
        """Add the blocks' inverses times the gradient to the result."""
        parts = world().send_arrays(np.split(gradient[self._places], self._cuts))
        values = np.concatenate(parts)
        values[self._arrivals] = self._weights * self._factors.solve(values[self._arrivals])
        returned = world().send_arrays(
            np.split(values, np.cumsum([len(p) for p in parts[:-1]], dtype=int))
        )
        result[self._places] += np.concatenate(returned)


def _blocks_among(matrix: BlockMatrix, pointers: np.ndarray, members: np.ndarray) -> BlockMatrix:
    """The matrix, with at least the blocks between the members of each group on this rank.

    Group g has the block rows `members[pointers[g] : pointers[g + 1]]`.
    """
    shape = len(pointers) - 1, len(matrix.pattern.sizes)
    groups = np.ones(len(members), np.float32), members, pointers
    return blocks_among(matrix, scipy.sparse.csr_array(groups, shape, copy=True))


def _shifted_factor(filling: np.ndarray) -> np.ndarray:
    """The Cholesky factor of e p e + shift. The shift grows if a filtered p is not positive."""
    for shift in _LEAST_FILLING * 4.0 ** np.arange(5):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(filling + shift * np.eye(len(filling)))
    return np.eye(len(filling))
