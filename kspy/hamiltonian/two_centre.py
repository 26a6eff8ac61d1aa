"""The overlap matrix and the kinetic energy."""

import numpy as np

from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals, PairGroup
from kspy.system.radial_tables import basis_table


class TwoCentre:
    """The overlap S or the kinetic matrix T, for PySCF's operator "ovlp" or "kin"."""

    def __init__(self, orbitals: Orbitals, operator: str) -> None:
        self._orbitals, self.name = orbitals, {"ovlp": "overlap", "kin": "kinetic"}[operator]
        self._tables = {
            (a.symbol, b.symbol): basis_table(a.shells, b.shells, operator)
            for a in orbitals.species
            for b in orbitals.species
        }

    def matrix(self) -> BlockMatrix:
        return self._orbitals.assemble(self._add, self._orbitals.thread_pairs)

    def _add(self, groups: list[PairGroup], data: np.ndarray) -> None:
        for group in groups:
            table = self._tables[group.first.symbol, group.second.symbol]
            table.add(group.pairs, group.offsets, _strides(group), group.pairs.multiplicities, data)

    def derivatives(self, density_matrix: BlockMatrix) -> Derivatives:
        """Tr(P matrix), with its gradient and strain at fixed P. For S, pass W in place of P."""

        def add(groups: list[PairGroup], result: Derivatives) -> None:
            for group in groups:
                table, pairs = self._tables[group.first.symbol, group.second.symbol], group.pairs
                where, weights = (group.offsets, _strides(group)), pairs.multiplicities
                values, gradients = table.gradient(pairs, *where, density_matrix.data)
                result.add_pairs(pairs, weights * values, weights[:, None] * gradients)

        return self._orbitals.differentiate(add, self._orbitals.thread_pairs)


def _strides(group: PairGroup) -> np.ndarray:
    return np.full(len(group.pairs), group.second.size)
