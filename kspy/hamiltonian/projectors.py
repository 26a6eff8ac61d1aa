"""The non-local part of the pseudopotential: sum over projectors of |p> strength <p|."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kspy.jit import bare_kernel, inline
from kspy.jit.simd import LINE, address, aligned, fill_line, load_line, scratch, store
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.cells import Period, cell_numbers, cell_vectors, opposite_cells
from kspy.parallel.threads import map_threads, thread_count
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import Pairs, pairs_around
from kspy.system.orbitals import Orbitals
from kspy.system.precision import Precision
from kspy.system.radial_tables import RadialTable, projector_table

_LANES = LINE // 8  # doubles in a vector
_ROWS = 4  # of a block, whose sums stay in registers together
_SUMS = _ROWS * _LANES


class Panels(NamedTuple):
    """Each atom's overlaps with the projectors in its reach, as a row-major panel.

    Atom a's panel starts at values[starts[a]], and its rows are projectors[pointers[a] : ...].
    Its columns are the atom's functions, padded with zeros to whole vectors. With k-points a
    projector has a row for each cell, seen from the atom: `images` indexes the list of those.
    """

    values: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    pointers: np.ndarray
    projectors: np.ndarray
    images: np.ndarray
    strengths: np.ndarray


class _Overlaps(NamedTuple):
    """Pairs of a core and an atom, of given species, and where they go in the panels."""

    table: RadialTable
    pairs: Pairs
    offsets: np.ndarray
    strides: np.ndarray


class Projections:
    """The overlaps of the basis functions with some projectors p about the atoms.

    They serve an operator V, the sum of |p> strength <p|.
    """

    def __init__(
        self,
        orbitals: Orbitals,
        tables: Mapping[tuple[int, int], RadialTable],
        strengths: Sequence[np.ndarray],
        threshold: float,
    ) -> None:
        """`tables` is by the kinds of the basis and of the core; `strengths` by the core's."""
        self._orbitals, kinds = orbitals, orbitals.kinds
        reach = np.full((len(strengths),) * 2, -1.0)
        for both, table in tables.items():
            reach[both] = table.reach(threshold)
        pairs = pairs_around(
            orbitals.structure, orbitals.my_atoms, max(reach.max(), 0.1)
        ).reversed()
        pairs = pairs[pairs.distances <= reach[kinds[pairs.second], kinds[pairs.first]]]
        pattern = orbitals.pattern
        seen_from_atom = opposite_cells(orbitals.cells(pairs), pattern.period)
        of_cores, images = np.unique(np.append(0, seen_from_atom), return_inverse=True)
        panels, offsets = _lay_out(pairs, images[1:], pattern.sizes, [strengths[k] for k in kinds])
        of_blocks, self._block_images = np.unique(pattern.cells, return_inverse=True)
        self._moved = _translations(of_blocks, of_cores, pattern.period)
        strides = panels.widths[pairs.second]
        workers = thread_count()

        def fill(worker: int) -> list[_Overlaps]:
            (own,) = np.nonzero((pairs.second + images[1:]) % workers == worker)
            of_core, of_atom, of_thread = kinds[pairs.first[own]], kinds[pairs.second[own]], []
            for (a, c), table in tables.items():
                some = own[(of_atom == a) & (of_core == c)]
                of_thread.append(_Overlaps(table, pairs[some], offsets[some], strides[some]))
                table.add(*of_thread[-1][1:], np.ones(len(some)), panels.values)
            return of_thread

        self.panels, self._thread_overlaps = panels, map_threads(fill, range(workers))
        self._first_projectors = np.cumsum([0, *(len(strengths[k]) for k in kinds)])
        self._offsets = np.unique(offsets)
        #: One more than the panels have vectors. A term counts if the product of its two is over 1.
        self._bounds = np.append(0, np.full(len(panels.values) // _LANES, 2.0))

    def screen(self, threshold: float) -> None:
        """Leave out each core whose terms <a|p> strength <p|b> in a block are all this small."""
        if len(values := self.panels.values):
            largest = np.maximum.reduceat(np.abs(values), self._offsets)
            largest *= np.sqrt(np.abs(self.panels.strengths).max() / threshold)
            vectors = np.diff(self._offsets, append=len(values)) // _LANES
            self._bounds[1:] = np.repeat(largest, vectors)

    def zeros(self) -> np.ndarray:
        """An array of zeros in the layout of the panels' values."""
        return _zeros(len(self.panels.values))

    def places(self, core: int) -> np.ndarray:
        """Where the panels have the overlaps of one atom's projectors: [projector, function]."""
        panels, (first, stop) = self.panels, self._first_projectors[core : core + 2]
        (rows,) = np.nonzero(panels.projectors == first)
        owners = np.searchsorted(panels.pointers, rows, side="right") - 1
        widths = panels.widths[owners]
        starts = panels.starts[owners] + (rows - panels.pointers[owners]) * widths
        top = np.repeat(starts - np.cumsum(widths) + widths, widths) + np.arange(widths.sum())
        return top + np.outer(np.arange(stop - first), np.repeat(widths, widths))

    def add_matrix(self, panels: Panels, data: np.ndarray) -> None:
        """Add this rank's derivatives of Tr(PV) by the stored elements of P."""
        thread_blocks = self._orbitals.thread_blocks
        map_threads(lambda blocks: self._sandwich(panels, blocks, data, np.zeros(0)), thread_blocks)

    def _sandwich(
        self, panels: Panels, blocks: np.ndarray, data: np.ndarray, by_panels: np.ndarray
    ) -> np.ndarray:
        p, count = self._orbitals.pattern, len(panels.strengths) + 1
        count *= self._moved.shape[1] + 1
        work = aligned(2, _LANES * max(-(-count // _LANES), p.sizes.max()))
        layout = (
            p.sizes,
            p.rows,
            p.columns,
            p.offsets,
            self._block_images,
            self._moved,
            self._bounds,
        )
        _sandwich(panels, *layout, blocks, data, by_panels, work, np.full((3, count), -1))
        return by_panels

    def overlap_derivatives(self, density_matrix: BlockMatrix) -> np.ndarray:
        """The derivatives of this rank's part of Tr(PV) by its panels: 2 strength <p| P."""
        data, thread_blocks = density_matrix.data, self._orbitals.thread_blocks
        parts = map_threads(
            lambda blocks: self._sandwich(self.panels, blocks, data, self.zeros()), thread_blocks
        )
        return sum(parts[1:], parts[0])

    def differentiate(self, by_panels: np.ndarray) -> Derivatives:
        """An energy that is quadratic in the overlaps, and its derivatives, from dE/d(overlaps)."""

        def add(of_thread: list[_Overlaps], result: Derivatives) -> None:
            for table, pairs, offsets, strides in of_thread:
                twice, gradients = table.gradient(pairs, offsets, strides, by_panels)
                result.add_pairs(pairs, twice / 2, gradients)

        return self._orbitals.differentiate(add, self._thread_overlaps)


class NonlocalPotential:
    """Tr(PV) for the pseudopotentials' V = sum of |p> strength <p|, as a `MatrixTerm`."""

    name = "nonlocal"

    def __init__(self, orbitals: Orbitals, precision: Precision) -> None:
        tables, strengths = {}, [np.zeros(0)] * len(orbitals.species)
        for (a, basis), (c, core) in itertools.product(enumerate(orbitals.species), repeat=2):
            if core.pseudo.channels:
                tables[a, c], strengths[c] = projector_table(basis.shells, core.pseudo)
        self._orbitals = orbitals
        self._projections = Projections(orbitals, tables, strengths, precision.integral)
        self._projections.screen(precision.product)

    def matrix(self) -> BlockMatrix:
        data = np.zeros(self._orbitals.pattern.stored)
        self._projections.add_matrix(self._projections.panels, data)
        return self._orbitals.symmetrised(data)

    def derivatives(self, density_matrix: BlockMatrix) -> Derivatives:
        if not len(self._projections.panels.strengths):
            return Derivatives.zero(len(self._orbitals.kinds))
        return self._projections.differentiate(
            self._projections.overlap_derivatives(density_matrix)
        )


def _translations(of_blocks: np.ndarray, of_cores: np.ndarray, period: Period) -> np.ndarray:
    """[block's cell R, core's cell T]: the index of R + T among the cores' cells, or their count.

    A core that the block's second atom sees in T, its first atom sees in R + T.
    """
    vectors = cell_vectors(of_blocks, period)[:, None] + cell_vectors(of_cores, period)
    sums = cell_numbers(vectors, period)
    found = np.searchsorted(of_cores[:-1], sums)
    return np.where(of_cores[found] == sums, found, len(of_cores))


def _lay_out(
    pairs: Pairs, images: np.ndarray, sizes: np.ndarray, strengths: list[np.ndarray]
) -> tuple[Panels, np.ndarray]:
    """Empty panels, and where each pair's block starts in them. Like images add up."""
    atoms, counts = len(sizes), np.array([len(own) for own in strengths])
    shape = atoms, images.max(initial=0) + 1, atoms
    keys = np.ravel_multi_index((pairs.second, images, pairs.first), shape)
    keys, block_of_pair = np.unique(keys, return_inverse=True)
    owners, images, cores = np.unravel_index(keys, shape)
    first_rows = np.append(0, np.cumsum(counts[cores]))
    pointers = first_rows[np.searchsorted(owners, np.arange(atoms + 1))]
    widths = sizes + -sizes % _LANES
    starts = np.append(0, np.cumsum(widths * np.diff(pointers)))
    shifts = (np.cumsum(counts) - counts)[cores] - first_rows[:-1]
    projectors = np.repeat(shifts, counts[cores]) + np.arange(first_rows[-1])
    offsets = starts[owners] + (first_rows[:-1] - pointers[owners]) * widths[owners]
    layout = starts, widths, pointers, projectors, np.repeat(images, counts[cores])
    return Panels(_zeros(starts[-1]), *layout, np.concatenate(strengths)), offsets[block_of_pair]


def _zeros(size: int) -> np.ndarray:
    values = aligned(size)
    values.fill(0)
    return values


@inline
def _add_block(
    overlaps: Any, left: Any, right: Any, strengths: np.ndarray, block: Any, shape: tuple[int, int]
) -> None:
    """block[i, j] += sum over k of strengths[k] overlaps[left[k] + i] overlaps[right[k] + j]."""
    sums, finished = scratch(_SUMS, 0.0), scratch(_SUMS, 0.0)
    for top in range(0, shape[0], _ROWS):
        for first in range(0, shape[1], _LANES):
            for i in range(_ROWS):
                store(sums, i * _LANES, fill_line(0.0))
            for k in range(len(strengths)):
                row = strengths[k] * load_line(overlaps, right[k] + first)
                for i in range(_ROWS):
                    term = overlaps[left[k] + top + i] * row
                    store(sums, i * _LANES, load_line(sums, i * _LANES) + term)
            for i in range(_ROWS):
                store(finished, i * _LANES, load_line(sums, i * _LANES))
            for i in range(min(_ROWS, shape[0] - top)):
                for j in range(min(_LANES, shape[1] - first)):
                    block[(top + i) * shape[1] + first + j] += finished[i * _LANES + j]


@inline
def _add_overlap_derivatives(
    overlaps: Any,
    left: Any,
    right: Any,
    strengths: np.ndarray,
    block: Any,
    shape: tuple[int, int],
    steps: tuple[int, int],
    strip: Any,
    by_panels: Any,
) -> None:
    """by_panels[right[k] + j] += strengths[k] sum over i of overlaps[left[k] + i] block[i, j]."""
    for first in range(0, shape[1], _LANES):
        for i in range(shape[0]):
            store(strip, i * _LANES, fill_line(0.0))
            for j in range(min(_LANES, shape[1] - first)):
                strip[i * _LANES + j] = block[i * steps[0] + (first + j) * steps[1]]
        for k in range(len(strengths)):
            total, at = fill_line(0.0), right[k] + first
            for i in range(shape[0]):
                total += overlaps[left[k] + i] * load_line(strip, i * _LANES)
            store(by_panels, at, load_line(by_panels, at) + strengths[k] * total)


@bare_kernel
def _sandwich(
    panels: Panels,
    sizes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    offsets: np.ndarray,
    block_images: np.ndarray,
    moved: np.ndarray,
    bounds: np.ndarray,
    blocks: np.ndarray,
    data: np.ndarray,
    by_panels: np.ndarray,
    work: np.ndarray,
    places: np.ndarray,
) -> None:
    """Derivatives of some blocks' part of Tr(PV).

    If `by_panels` is empty, that by P is added to `data`. Otherwise `data` holds P, and that by the
    panels is added to `by_panels`. `places` is -1 throughout.
    """
    # Where the row's atom has each projector, and where both atoms have their common ones.
    place, left, right = address(places[0]), address(places[1]), address(places[2])
    overlaps, strip, by_overlaps = address(panels.values), address(work[1]), address(by_panels)
    projectors, images, count = (
        address(panels.projectors),
        address(panels.images),
        len(panels.strengths),
    )
    a, pointers, bound = -1, panels.pointers, address(bounds)
    for index in blocks:
        if rows[index] != a:
            for k in range(pointers[max(a, 0)], pointers[a + 1]):
                place[images[k] * count + projectors[k]] = -1
            a = rows[index]
            for k in range(pointers[a], pointers[a + 1]):
                at = panels.starts[a] + (k - pointers[a]) * panels.widths[a]
                place[images[k] * count + projectors[k]] = at
        b, n, block = columns[index], 0, address(data[offsets[index] :])
        seen_from_a = address(moved[block_images[index]])
        for k in range(pointers[b], pointers[b + 1]):
            left[n] = place[seen_from_a[images[k]] * count + projectors[k]]
            right[n] = panels.starts[b] + (k - pointers[b]) * panels.widths[b]
            work[0, n] = (1 if a == b else 2) * panels.strengths[projectors[k]]
            n += bound[left[n] // _LANES + 1] * bound[right[n] // _LANES + 1] > 1
        if n == 0:
            continue
        strengths, shape, steps = work[0, :n], (sizes[a], sizes[b]), (sizes[b], np.int64(1))
        if not len(by_panels):
            _add_block(overlaps, left, right, strengths, block, shape)
            continue
        _add_overlap_derivatives(
            overlaps, left, right, strengths, block, shape, steps, strip, by_overlaps
        )
        shape, steps = shape[::-1], steps[::-1]
        _add_overlap_derivatives(
            overlaps, right, left, strengths, block, shape, steps, strip, by_overlaps
        )
