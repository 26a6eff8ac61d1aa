"""A tabulated spherical function about each of some atoms, on the finest mesh: a core density."""

from __future__ import annotations

import math

import numpy as np

from kspy.grid.mesh import Mesh
from kspy.jit import bare_kernel
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world
from kspy.system.derivatives import Derivatives
from kspy.system.radial_function import STEP, RadialFunction


class CentredFunctions:
    """The sum of f(|r - R|) over some atoms R, on this rank's slab of the mesh.

    Each thread works on planes of its own.
    """

    def __init__(
        self, mesh: Mesh, positions: np.ndarray, atoms: np.ndarray, function: RadialFunction
    ) -> None:
        self._mesh, self._atoms, self._count = mesh, atoms, len(positions)
        self._centres = positions[atoms] @ np.linalg.inv(mesh.steps)
        self._cubics, self._form = function.cubics(), mesh.steps @ mesh.steps.T / STEP**2
        self._extents = (len(self._cubics) - 1) * np.sqrt(np.linalg.inv(self._form).diagonal())

    def _run(self, values: np.ndarray, width: int) -> np.ndarray:
        mesh, shape = self._mesh, (self._centres, self._form, self._extents, self._cubics)

        def one(planes: slice) -> np.ndarray:
            sums, first = np.zeros((len(self._atoms), width)), mesh.slab.start + planes.start
            _collocate_or_integrate(*shape, mesh.shape[0], first, values[planes], sums)
            return sums

        first, *others = map_threads(one, split(len(values)))
        return sum(others, first)

    def add_to(self, values: np.ndarray) -> None:
        """Add the functions to the values on this rank's slab."""
        self._run(values, 0)

    def derivatives(self, potential: np.ndarray) -> Derivatives:
        """The gradient and strain of the integral of v(r) f(|r - R|), at fixed mesh values of v.

        The volume of a mesh point is held fixed too, and the energy is left at zero.
        """
        sums = world().sum(self._run(potential, 9)) * self._mesh.voxel / STEP**2
        steps, result = self._mesh.steps, Derivatives.zero(self._count)
        result.gradient[self._atoms] = -sums[:, :3] @ steps
        result.strain = steps.T @ sums.sum(axis=0)[[[3, 4, 5], [4, 6, 7], [5, 7, 8]],] @ steps
        return result


@bare_kernel
def _collocate_or_integrate(
    centres: np.ndarray,
    form: np.ndarray,
    extents: np.ndarray,
    cubics: np.ndarray,
    period: int,
    first_plane: int,
    values: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add f to the values; or, if `sums` has columns, add to those the values times f'(r) / r and
    x, y, z, xx, xy, xz, yy, yz, zz. Those are in mesh steps, and r^2 = d.form.d in table steps."""
    planes, ny, nz = values.shape
    last = len(cubics) - 1
    for atom in range(len(centres)):
        cx, cy, cz = centres[atom, 0], centres[atom, 1], centres[atom, 2]
        for i in range(math.ceil(cx - extents[0]), math.floor(cx + extents[0]) + 1):
            plane, x = i % period - first_plane, i - cx
            if not 0 <= plane < planes:
                continue
            for j in range(math.ceil(cy - extents[1]), math.floor(cy + extents[1]) + 1):
                y, row = j - cy, values[plane, j % ny]
                middle = -(form[0, 2] * x + form[1, 2] * y) / form[2, 2]
                least = (form[0, 0] * x + 2 * form[0, 1] * y) * x + form[1, 1] * y * y
                least = max(least - form[2, 2] * middle * middle, 1e-20)
                half = math.sqrt(max(last * last - least, 0.0) / form[2, 2])
                start = math.ceil(cz + middle - half)
                place, plain, by_z, by_zz = start % nz, 0.0, 0.0, 0.0
                for k in range(start, math.floor(cz + middle + half) + 1):
                    z = k - cz
                    r = math.sqrt(least + form[2, 2] * (z - middle) ** 2)
                    n = min(int(r), last)
                    t = r - n
                    if sums.shape[1]:
                        derivative = cubics[n, 1] + t * (2 * cubics[n, 2] + 3 * t * cubics[n, 3])
                        weight = row[place] * derivative / r
                        plain, by_z, by_zz = (
                            plain + weight,
                            by_z + weight * z,
                            by_zz + weight * z * z,
                        )
                    else:
                        rest = cubics[n, 1] + t * (cubics[n, 2] + t * cubics[n, 3])
                        row[place] += cubics[n, 0] + t * rest
                    place = place + 1 if place + 1 < nz else 0
                if sums.shape[1]:
                    firsts = x * plain, y * plain, by_z
                    for axis in range(3):
                        sums[atom, axis] += firsts[axis]
                        sums[atom, 3 + axis] += x * firsts[axis]
                    sums[atom, 6] += y * firsts[1]
                    sums[atom, 7] += y * by_z
                    sums[atom, 8] += by_zz
