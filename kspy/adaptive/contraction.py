"""The eigenproblem in the adaptive basis: h = C^T H C and s = C^T S C, and the way back."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from kspy.adaptive.support import Support
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.tiled import TileMatrix, Tiling, combine, product, tile_pattern
from kspy.linalg.tiled.ownership import sum_over_ranks
from kspy.linalg.tiled.probes import probes

_TAIL = 0.1  # the norm that a tile of C is taken to have, when the pattern of s is chosen


class Contraction:
    """The contracted matrices for fixed adaptive functions C. They have a block for each tile.

    Their pattern holds every two tiles of functions whose supports overlap by the threshold, even
    if the functions do not yet: the derivative by C needs the density matrix there.
    """

    def __init__(
        self,
        support: Support,
        amplitudes: np.ndarray,
        overlap: TileMatrix,
        threshold: float,
        *,
        shared: bool,
    ) -> None:
        """If the contracted matrices are `shared`, each rank holds only some of their blocks."""
        self._support, self.threshold, self.dtype = support, threshold, overlap.dtype
        self._functions = support.functions(amplitudes, self.dtype)
        self._with_overlap = product(self._functions, overlap, threshold)
        tails = support.present.T.astype(bool).astype(np.float32)
        coupled = (self._with_overlap.norm_matrix() @ tails) > threshold / _TAIL
        pattern = tile_pattern(
            support.shape[0], sum_over_ranks(scipy.sparse.csr_array(coupled)), shared=shared
        )
        self._tiling = Tiling(pattern)
        self.overlap = self._closed(self._with_overlap)

    def _closed(self, half: TileMatrix) -> BlockMatrix:
        """C^T A C, from C^T A."""
        present = self._tiling.present
        whole = product(half, self._functions.T, self.threshold, symmetric=True, within=present)
        return self._tiling.to_blocks(whole)

    def contract(self, hamiltonian: TileMatrix) -> BlockMatrix:
        """h = C^T H C, on the pattern of s. `tail_gradient` and `residuals` are then for this H."""
        self._with_hamiltonian = None
        self._with_hamiltonian = product(self._functions, hamiltonian, self.threshold)
        return self._closed(self._with_hamiltonian)

    def tail_gradient(self, density: BlockMatrix, energy_density: BlockMatrix) -> np.ndarray:
        """dF/d(e Y) for the band's free energy F, from dF/dC = 2 (H C p - S C w).

        p and w are the contracted density matrix and energy-weighted density matrix.
        """
        assert self._with_hamiltonian is not None
        p, w = (self._tiling.to_tiles(m, self.dtype) for m in (density, energy_density))
        terms = [(2.0, p, self._with_hamiltonian), (-2.0, w, self._with_overlap)]
        by_functions = combine(terms, self.threshold, within=self._support.present)
        return self._support.tail_gradient(by_functions)

    def residuals(
        self, density: BlockMatrix, energy_density: BlockMatrix
    ) -> tuple[np.ndarray, np.ndarray]:
        """R V and R s V for random probes V, where R = H C p - S C w in the whole full basis.

        For any K, the mean of (R V)^T K (R s V) is the sum over the filled states of r^T K r.
        """
        assert self._with_hamiltonian is not None
        matrices = density, energy_density, self.overlap
        p, w, s = (self._tiling.to_tiles(matrix, self.dtype) for matrix in matrices)
        vectors, by_h, by_s = probes(s.shape[0]), self._with_hamiltonian.T, self._with_overlap.T
        left, right = (
            by_h.apply(p.apply(v)) - by_s.apply(w.apply(v)) for v in (vectors, s.apply(vectors))
        )
        return left, right

    def expand(self, matrix: BlockMatrix) -> BlockMatrix:
        """C a C^T on the pattern of the full S, for a contracted density matrix a."""
        full, threshold = self._support.tiling, self.threshold
        reach = self._with_overlap.norm_matrix()
        half = product(
            self._tiling.to_tiles(matrix, self.dtype), self._functions, threshold, within=reach
        )
        whole = product(self._functions.T, half, threshold, symmetric=True, within=full.present)
        del half
        return full.to_blocks(whole)
