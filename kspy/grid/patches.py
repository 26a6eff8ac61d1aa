"""A thread's private piece of a level, with a halo, so that the kernels never wrap around."""

from __future__ import annotations

from typing import Any

import numpy as np

from kspy.grid import boxes
from kspy.grid.levels import Level
from kspy.grid.products import Products
from kspy.grid.simd import ROW
from kspy.jit import bare_kernel
from kspy.system import polynomials


class Patch:
    """The box around some products on one level. It leaves out any vacuum around them."""

    def __init__(self, level: Level, products: list[Products]) -> None:
        self.level, self.products = level, products
        to_steps = np.linalg.inv(level.mesh.steps)
        steps = to_steps.T @ np.concatenate([p.centres for p in products]).T
        lowest = np.floor(steps.min(axis=1)).astype(np.int64)
        span = np.ceil(steps.max(axis=1)).astype(np.int64) - lowest + 1
        period = np.array(level.mesh.shape)
        halo = np.max([level.window(p.kind).reach for p in products], axis=0)
        self._placement = boxes.Placement(to_steps, lowest, period, halo)
        self._shape = np.minimum(span, period) + 2 * halo + [0, 0, ROW]
        self._corner = (lowest - halo) % period

    def collocate(self, data: np.ndarray) -> np.ndarray:
        """The patch's values for the density matrix with these blocks."""
        values = np.zeros(self._shape)
        for products in self.products:
            kind = products.kind
            narrowed = products.expand(data) @ self.level.transform(kind.exponent, kind.degree)
            self._run(boxes.collocator, narrowed, products, kind.degree, values)
        return values

    def moments(self, products: Products, degree: int, values: np.ndarray) -> np.ndarray:
        """The integrals of a potential times each product's Gaussian and monomials."""
        narrowed = np.empty((len(products.depths), polynomials.count(degree)))
        self._run(boxes.integrator, narrowed, products, degree, values)
        transform = self.level.transform(products.kind.exponent, degree)
        return narrowed @ (self.level.mesh.voxel * transform.T)

    def _run(
        self, family: Any, narrowed: np.ndarray, products: Products, degree: int, values: np.ndarray
    ) -> None:
        window = self.level.window(products.kind)
        tables = np.empty((3, degree + 1, ROW * (2 * window.reach.max() // ROW + 1)))
        box = np.empty((3, 3), dtype=np.int64)
        where = products.centres, products.depths, window, self._placement
        family(degree, self.level.skewed)(narrowed, *where, tables, box, values)

    def fold(self, values: np.ndarray, whole: np.ndarray, planes: slice) -> None:
        """Add the patch's values to some planes of the periodic mesh."""
        _exchange(values, self._corner, whole, planes.start, planes.stop, True)

    def cut_from(self, whole: np.ndarray) -> np.ndarray:
        values = np.empty(self._shape)
        _exchange(values, self._corner, whole, 0, len(whole), False)
        return values


@bare_kernel
def _exchange(
    patch: np.ndarray, corner: np.ndarray, whole: np.ndarray, first: int, last: int, fold: bool
) -> None:
    nx, ny, nz = whole.shape
    for i in range(patch.shape[0]):
        x = (corner[0] + i) % nx
        if not first <= x < last:
            continue
        for j in range(patch.shape[1]):
            y, done, z = (corner[1] + j) % ny, 0, corner[2]
            while done < patch.shape[2]:
                run = min(nz - z, patch.shape[2] - done)
                inside, outside = patch[i, j, done : done + run], whole[x, y, z : z + run]
                if fold:
                    for k in range(run):
                        outside[k] += inside[k]
                else:
                    for k in range(run):
                        inside[k] = outside[k]
                done, z = done + run, 0
