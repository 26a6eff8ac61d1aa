"""The non-local part of the pseudopotential: sum over projectors of |p> strength <p|."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from kspy.jit import kernel
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.threads import map_threads
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import Pairs, find_pairs
from kspy.system.orbitals import Orbitals, my_workers
from kspy.system.radial_tables import RadialTable, projector_table


class Panels(NamedTuple):
    """Each atom's overlaps with the projectors in its reach, as a row-major panel.

    Atom a's panel starts at values[starts[a]]; its columns are projectors[pointers[a] : ...].
    """

    values: np.ndarray
    starts: np.ndarray
    pointers: np.ndarray
    projectors: np.ndarray
    strengths: np.ndarray


class _Overlaps(NamedTuple):
    """Pairs of an atom and a core, of given species, and where they go in the panels."""

    table: RadialTable
    pairs: Pairs
    offsets: np.ndarray
    strides: np.ndarray


class Projectors:
    name = "nonlocal"

    def __init__(self, orbitals: Orbitals, threshold: float) -> None:
        self._orbitals, kinds = orbitals, orbitals.kinds
        tables, strengths = {}, [np.zeros(0)] * len(orbitals.species)
        reach = np.full((len(strengths),) * 2, -1.0)
        for (a, basis), (c, core) in itertools.product(enumerate(orbitals.species), repeat=2):
            if core.pseudo.channels:
                tables[a, c], strengths[c] = projector_table(basis.shells, core.pseudo)
                reach[a, c] = tables[a, c].reach(threshold)
        pairs = find_pairs(orbitals.structure, max(reach.max(), 0.1), both_ways=True)
        pairs = pairs[pairs.distances <= reach[kinds[pairs.first], kinds[pairs.second]]]
        panels, offsets = _lay_out(pairs, orbitals.pattern.sizes, [strengths[k] for k in kinds])
        strides = np.diff(panels.pointers)[pairs.first]
        mine, workers = my_workers()

        def fill(worker: int) -> list[_Overlaps]:
            (own,) = np.nonzero(pairs.first % workers == worker)
            first, second, share = kinds[pairs.first[own]], kinds[pairs.second[own]], []
            for (a, c), table in tables.items():
                some = own[(first == a) & (second == c)]
                share.append(_Overlaps(table, pairs[some], offsets[some], strides[some]))
                table.add(*share[-1][1:], np.ones(len(some)), panels.values)
            return share

        self._panels, self._shares = panels, map_threads(fill, mine)
        world().sum(panels.values)
        # Rows are dealt out in turn, because those near the top of the triangle are longer.
        self._rows = [np.arange(worker, len(kinds), workers) for worker in mine]

    def matrix(self) -> BlockMatrix:
        return self._orbitals.assemble(
            lambda rows, data: self._sandwich(rows, data, np.zeros(0)), self._rows
        )

    def _sandwich(self, rows: np.ndarray, data: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        p = self._orbitals.pattern
        _sandwich(self._panels, p.sizes, p.row_pointers, p.columns, p.offsets, rows, data, slopes)
        return slopes

    def derivatives(self, density_matrix: BlockMatrix) -> Derivatives:
        size = len(self._panels.values)
        if not size:
            return Derivatives.zero(len(self._orbitals.kinds))
        parts = map_threads(
            lambda rows: self._sandwich(rows, density_matrix.data, np.zeros(size)), self._rows
        )
        slopes = world().sum(sum(parts[1:], parts[0]))

        def add(share: list[_Overlaps], result: Derivatives) -> None:
            for table, pairs, offsets, strides in share:
                twice, gradients = table.gradient(pairs, offsets, strides, slopes)
                result.add_pairs(pairs, twice / 2, gradients)  # it is quadratic in the overlaps

        return self._orbitals.differentiate(add, self._shares)


def _lay_out(
    pairs: Pairs, sizes: np.ndarray, strengths: list[np.ndarray]
) -> tuple[Panels, np.ndarray]:
    """Empty panels, and where each pair's block starts in them. Images add into one block."""
    atoms, counts = len(sizes), np.array([len(own) for own in strengths])
    keys, block_of_pair = np.unique(pairs.first * atoms + pairs.second, return_inverse=True)
    rows, cores = np.divmod(keys, atoms)
    first_columns = np.append(0, np.cumsum(counts[cores]))
    pointers = first_columns[np.searchsorted(rows, np.arange(atoms + 1))]
    starts = np.append(0, np.cumsum(sizes * np.diff(pointers)))
    shifts = (np.cumsum(counts) - counts)[cores] - first_columns[:-1]
    projectors = np.repeat(shifts, counts[cores]) + np.arange(first_columns[-1])
    panels = Panels(np.zeros(starts[-1]), starts, pointers, projectors, np.concatenate(strengths))
    return panels, (starts[rows] + first_columns[:-1] - pointers[rows])[block_of_pair]


@kernel
def _sandwich(
    panels: Panels,
    sizes: np.ndarray,
    row_pointers: np.ndarray,
    columns: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    data: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Derivatives of some rows' part of Tr(PV).

    If `slopes` is empty, that by P is added to `data`. Otherwise `data` holds P, and that by the
    panels is added to `slopes`.
    """
    widest = largest = 0
    for a in range(len(sizes)):
        widest = max(widest, panels.pointers[a + 1] - panels.pointers[a] + 1)
        largest = max(largest, sizes[a])
    place = np.zeros(len(panels.strengths), np.uint32)  # in the row's panel, counted from 1
    common = np.zeros(2 * widest, np.uint32).reshape(2, widest)  # columns of shared projectors
    strengths, line = np.empty(widest), np.empty(widest)
    packed = np.empty(2 * largest * widest).reshape(2, largest, widest)
    for a in rows:
        for k in range(panels.pointers[a], panels.pointers[a + 1]):
            place[panels.projectors[k]] = k - panels.pointers[a] + 1
        for block in range(row_pointers[a], row_pointers[a + 1]):
            b, n, first = columns[block], 0, offsets[block]
            for k in range(panels.pointers[b], panels.pointers[b + 1]):
                projector = panels.projectors[k]
                common[0, n], common[1, n] = place[projector] - 1, k - panels.pointers[b]
                strengths[n] = (1 if a == b else 2) * panels.strengths[projector]
                n += place[projector] > 0
            for side, atom in enumerate((a, b)):
                width = panels.pointers[atom + 1] - panels.pointers[atom]
                for i in range(sizes[atom]):
                    start = np.uint64(panels.starts[atom] + i * width)
                    for k in range(n):
                        packed[side, i, k] = panels.values[start + common[side, k]]
            if not len(slopes):
                for i in range(sizes[a]):
                    for k in range(n):
                        line[k] = strengths[k] * packed[0, i, k]
                    for j in range(sizes[b]):
                        element = 0.0
                        for k in range(n):
                            element += line[k] * packed[1, j, k]
                        data[first + i * sizes[b] + j] += element
                continue
            for side, atom in enumerate((a, b)):
                width = panels.pointers[atom + 1] - panels.pointers[atom]
                for i in range(sizes[atom]):
                    line[:n] = 0.0
                    for j in range(sizes[a + b - atom]):
                        weight = data[first + (j * sizes[b] + i if side else i * sizes[b] + j)]
                        for k in range(n):
                            line[k] += weight * packed[1 - side, j, k]
                    start = np.uint64(panels.starts[atom] + i * width)
                    for k in range(n):
                        slopes[start + common[side, k]] += strengths[k] * line[k]
        for k in range(panels.pointers[a], panels.pointers[a + 1]):
            place[panels.projectors[k]] = 0
