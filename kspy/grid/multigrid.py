"""From a density matrix to the density, and from a potential to its matrix and forces."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from kspy.grid.levels import Level
from kspy.grid.mesh import Mesh
from kspy.grid.products import SCF_SINGLE_DEPTH, SINGLE_DEPTH, Products
from kspy.grid.regions import Region
from kspy.grid.subgrids import Subgrid
from kspy.grid.waves import add_filtered
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.threads import map_threads, split, thread_count
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.orbitals import Orbitals

_SMALL_MESH = 1 << 21  # points


class Multigrid:
    """Collocation, n(r) = sum of P_ij phi_i(r) phi_j(r), and its transpose, integration.

    Densities and potentials are Fourier coefficients on the finest mesh.

    Both directions are linear, and cost less the smaller their argument is: an SCF passes them
    the changes from step to step.
    """

    def __init__(
        self,
        mesh: Mesh,
        levels: Sequence[Level],
        orbitals: Orbitals,
        products: list[list[Products]],
    ) -> None:
        self._mesh, self._orbitals = mesh, orbitals
        self._levels, self._groups = levels, _groups(levels)

        def subgrids(of_thread: list[Products]) -> list[Subgrid]:
            parts = {level: [p for p in of_thread if p.kinds[0] in level.kinds] for level in levels}
            positions = orbitals.structure.positions
            return [Subgrid(level, some, positions) for level, some in parts.items() if some]

        self._thread_subgrids = map_threads(subgrids, products)
        self._subgrids = {
            level: [
                subgrid
                for of_thread in self._thread_subgrids
                for subgrid in of_thread
                if subgrid.level is level
            ]
            for level in levels
        }
        self._regions = {
            level: Region(level.mesh, [subgrid.bounds for subgrid in own])
            for level, own in self._subgrids.items()
        }
        for subgrid in itertools.chain(*self._thread_subgrids):
            subgrid.count_from(self._regions[subgrid.level].corner)

    def collocate(self, matrix: BlockMatrix) -> np.ndarray:
        """The Fourier coefficients of the density of one spin's P, or of a change of P."""
        size = max(world().allgather(_largest(matrix.data)))
        density, precision = self._mesh.zeros(), self._precision_for(size, SCF_SINGLE_DEPTH)
        for group in self._groups:
            for level, coefficients in self._collocate(group, matrix.data, size, precision):
                if level.smoothing:
                    common = self._mesh.common_waves(level.mesh)
                    add_filtered(coefficients, density, level.filter, common)
                else:
                    density += coefficients
        return density

    def _collocate(
        self, levels: list[Level], data: np.ndarray, size: float, precision: type
    ) -> list[tuple[Level, np.ndarray]]:
        """The Fourier coefficients of each level's narrowed density."""
        every = [subgrid for level in levels for subgrid in self._subgrids[level]]
        values = dict(
            zip(every, map_threads(lambda p: p.collocate(data, size), every), strict=True)
        )

        def transform(level: Level) -> tuple[Level, np.ndarray]:
            region = self._regions[level]
            folded = _fold(region, [(p, values.pop(p)) for p in self._subgrids[level]], precision)
            return level, level.mesh.forward(region.to_slab(folded))

        return map_threads(transform, levels)

    def _precision_for(self, size: float, single_depth: float) -> type:
        """The precision of the FFTs for a matrix or a potential of this size.

        Single precision halves their time, and is used where it would be for a product of that
        size.

        Above a size of 1 the screening error grows as the rounding error does.
        """
        largest = self._levels[0].threshold * math.exp(single_depth)
        return np.float32 if min(size, 1.0) < largest else float

    def _on_levels(
        self, potential: np.ndarray, single_depth: float
    ) -> Iterator[dict[Level, np.ndarray]]:
        """The potential's values on this rank's region of each level.

        One rank alone gets all levels at once, so that its threads need not wait for each other.
        Of several, each gets one level at a time, since a region is far more than its share.
        """
        size = abs(self._mesh.dot(potential, potential) / self._mesh.volume) ** 0.5
        precision = self._precision_for(size, single_depth)

        def transform(level: Level) -> tuple[Level, np.ndarray]:
            if not level.smoothing:
                coefficients = potential.astype(np.result_type(precision, 1j), copy=False)
            else:
                coefficients = level.mesh.zeros(precision)
                common = self._mesh.common_waves(level.mesh)
                add_filtered(potential, coefficients, level.filter, common)
            return level, self._regions[level].from_slabs(level.mesh.backward(coefficients))

        if world().size == 1:
            yield dict(item for group in self._groups for item in map_threads(transform, group))
        else:
            yield from (dict([transform(level)]) for level in self._levels)

    def integrate(self, potential: np.ndarray, data: np.ndarray) -> None:
        """Add this rank's part of the energy's derivative by the stored elements of P."""

        def integrate_on(values: dict[Level, np.ndarray]) -> None:
            largest = np.max(world().allgather(map_threads(_largest, values.values())), axis=0)
            sizes = dict(zip(values, largest.tolist(), strict=True))

            def add(of_thread: list[Subgrid]) -> None:
                for subgrid in of_thread:
                    if subgrid.level in values:
                        subgrid.integrate(values[subgrid.level], sizes[subgrid.level], data)

            map_threads(add, self._thread_subgrids)

        list(map(integrate_on, self._on_levels(potential, SCF_SINGLE_DEPTH)))

    def differentiate(self, matrix: BlockMatrix, potential: np.ndarray) -> Derivatives:
        """The derivatives of the mesh's sum of potential times density, at a fixed potential."""

        def differentiate_on(values: dict[Level, np.ndarray]) -> Derivatives:
            def add(of_thread: list[Subgrid], result: Derivatives) -> None:
                for subgrid in of_thread:
                    if subgrid.level in values:
                        subgrid.differentiate(values[subgrid.level], matrix.data, result)

            return self._orbitals.differentiate(add, self._thread_subgrids)

        first, *others = map(differentiate_on, self._on_levels(potential, SINGLE_DEPTH))
        return sum(others, first)


def _groups(levels: Sequence[Level]) -> list[list[Level]]:
    """The levels that are worked on at once, each on one thread: the small ones, finest first.

    Any other is split among all threads. It goes alone, since a subgrid may outgrow its mesh,
    and since ranks must exchange their parts of the levels in one order.
    """
    points = {level: math.prod(level.mesh.shape) for level in levels}
    most = min(_SMALL_MESH, sum(points.values()) / thread_count()) * (world().size == 1)
    small = sorted((own for own in levels if points[own] <= most), key=lambda own: -points[own])
    return [*([own] for own in levels if points[own] > most), small]


def _largest(values: np.ndarray) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


def _fold(
    region: Region, parts: list[tuple[Subgrid, list[np.ndarray]]], precision: type
) -> np.ndarray:
    """The sum of the threads' subgrids, wrapped into this rank's region of a level."""
    whole: np.ndarray = np.zeros(region.shape, precision)

    def fold(planes: slice) -> None:
        for subgrid, tiers in parts:
            for values in tiers:
                subgrid.fold(values, whole, planes)

    map_threads(fold, split(len(whole)))
    return whole
