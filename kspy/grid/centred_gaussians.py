"""A polynomial times exp(-a |r - R|^2) about each of some atoms, on the finest mesh.

These are the ions' charges, and the compensation charges and projectors of the atomic grids. There
are few, so one kernel serves every degree and every cell. Each thread works on planes of its own.
"""

from __future__ import annotations

import math

import numpy as np

from kspy.grid.mesh import Mesh
from kspy.grid.subgrids import exchange_row
from kspy.jit import bare_kernel
from kspy.jit.simd import BATCH, address, aligned, exp, fill_batch, load_batch, store, total
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world
from kspy.system import polynomials
from kspy.system.derivatives import Derivatives

#: A function ends where a r^2 reaches the first number plus the second times its degree.
_DEPTH = 27.0, 0.5


class CentredGaussians:
    """Gaussians of one exponent about some atoms, each times a polynomial of its own.

    Polynomials and moments are arrays (atom, monomial). Values are on this rank's slab.
    """

    def __init__(
        self, mesh: Mesh, positions: np.ndarray, atoms: np.ndarray, exponent: float, degree: int
    ) -> None:
        self._mesh, self._atoms, self._exponent, self._degree = mesh, atoms, exponent, degree
        self._count = len(positions)
        self._centres = positions[atoms] @ np.linalg.inv(mesh.steps)
        self._form = exponent * mesh.steps @ mesh.steps.T
        self._depth = _DEPTH[0] + _DEPTH[1] * degree
        self._extents = np.sqrt(self._depth * np.linalg.inv(self._form).diagonal())

    def add_to(self, values: np.ndarray, coefficients: np.ndarray) -> None:
        """Add the functions with these polynomials to the mesh."""
        in_steps = coefficients @ self._mesh.substitution(self._degree)
        map_threads(
            lambda planes: self._run(values, planes, self._degree, in_steps, True),
            split(len(values)),
        )

    def moments(self, values: np.ndarray, extra_degree: int = 0) -> np.ndarray:
        """The integrals of the values times each Gaussian and monomial, over all ranks."""
        degree = self._degree + extra_degree
        shape = len(self._atoms), polynomials.count(degree)
        parts = map_threads(
            lambda planes: self._run(values, planes, degree, np.zeros(shape), False),
            split(len(values)),
        )
        in_steps = world().sum(sum(parts[1:], parts[0]))
        return self._mesh.voxel * in_steps @ self._mesh.substitution(degree).T

    def derivatives(self, potential: np.ndarray, coefficients: np.ndarray) -> Derivatives:
        """The integral of a potential times the functions, with its gradient and strain.

        The potential's values and the volume of a mesh point are held fixed.
        """
        moments = self.moments(potential, 2)
        by_centre, strain = polynomials.shift_and_strain(self._exponent, coefficients, moments)
        energy = float(np.vdot(coefficients, moments[:, : coefficients.shape[1]]))
        gradient = np.zeros((self._count, 3))
        gradient[self._atoms] = by_centre
        return Derivatives(energy, gradient, strain)

    def _run(
        self, values: np.ndarray, planes: slice, degree: int, table: np.ndarray, collocate: bool
    ) -> np.ndarray:
        length, n = BATCH * (int(2 * self._extents[2]) // BATCH + 1), degree + 1
        _collocate_or_integrate(
            self._centres,
            self._form,
            self._extents,
            self._depth,
            polynomials.powers(degree),
            self._mesh.shape[0],
            self._mesh.slab.start + planes.start,
            aligned(max(n, 2), length),
            aligned(n, n, length),
            aligned(n + 1, length),
            table,
            values[planes],
            collocate,
        )
        return table


@bare_kernel
def _collocate_or_integrate(
    centres: np.ndarray,
    form: np.ndarray,
    extents: np.ndarray,
    depth: float,
    powers: np.ndarray,
    period: int,
    first_plane: int,
    z_powers: np.ndarray,
    cube: np.ndarray,
    lines: np.ndarray,
    table: np.ndarray,
    values: np.ndarray,
    collocate: bool,
) -> None:
    """Add table's polynomials times exp(-d.form.d) to the values, or the values' moments to table.

    Lengths are in mesh steps, and vectors run along z. cube[t, u] is what multiplies x^t y^u,
    lines[u] what multiplies y^u on one plane, and lines[-1] one row of the mesh.
    """
    n, _, length = cube.shape
    planes, ny, nz = values.shape
    z, sums, line, row = address(z_powers), address(cube), address(lines), n * length
    for atom in range(len(centres)):
        cx, cy, cz = centres[atom, 0], centres[atom, 1], centres[atom, 2]
        k0, ready = math.ceil(cz - extents[2]), False
        points = math.floor(cz + extents[2]) + 1 - k0
        for i in range(math.ceil(cx - extents[0]), math.floor(cx + extents[0]) + 1):
            plane, dx = i % period - first_plane, i - cx
            if not 0 <= plane < planes:
                continue
            if not ready:
                ready = True
                for k in range(length):
                    z[k], z[length + k], line[row + k] = 1.0, k0 + k - cz, 0.0
                for k in range(2 * length, n * length):
                    z[k] = z[k - length] * z[length + k % length]
                for k in range(0, n * n * length, BATCH):
                    store(sums, k, fill_batch(0.0))
                for m in range(len(powers) if collocate else 0):
                    at = (powers[m, 0] * n + powers[m, 1]) * length
                    for k in range(0, length, BATCH):
                        term = table[atom, m] * load_batch(z, powers[m, 2] * length + k)
                        store(sums, at + k, load_batch(sums, at + k) + term)
            for u in range(n):
                for k in range(0, points, BATCH):
                    value = fill_batch(0.0)
                    for t in range(n - u - 1 if collocate else -1, -1, -1):
                        value = value * dx + load_batch(sums, (t * n + u) * length + k)
                    store(line, u * length + k, value)
            for j in range(math.ceil(cy - extents[1]), math.floor(cy + extents[1]) + 1):
                dy = j - cy
                linear = form[0, 2] * dx + form[1, 2] * dy
                constant = (form[0, 0] * dx + 2 * form[0, 1] * dy) * dx + form[1, 1] * dy * dy
                if constant - linear * linear / form[2, 2] > depth:
                    continue
                target = values[plane, j % ny]
                if not collocate:
                    exchange_row(lines[n], target, k0 % nz, points, False)
                for k in range(0, points, BATCH):
                    dz = load_batch(z, length + k)
                    gaussian = exp(0.0 - (form[2, 2] * dz + 2 * linear) * dz - constant)
                    if collocate:
                        value = fill_batch(0.0)
                        for u in range(n - 1, -1, -1):
                            value = value * dy + load_batch(line, u * length + k)
                        store(line, row + k, value * gaussian)
                    else:
                        value, power = gaussian * load_batch(line, row + k), 1.0
                        for at in range(k, row, length):
                            store(line, at, load_batch(line, at) + power * value)
                            power *= dy
                if collocate:
                    exchange_row(lines[n], target, k0 % nz, points, True)
            for u in range(0 if collocate else n):
                for k in range(0, points, BATCH):
                    value = load_batch(line, u * length + k)
                    for t in range(n - u):
                        at = (t * n + u) * length + k
                        store(sums, at, load_batch(sums, at) + value)
                        value *= dx
        for m in range(len(powers) if ready and not collocate else 0):
            at, value = (powers[m, 0] * n + powers[m, 1]) * length, fill_batch(0.0)
            for k in range(0, points, BATCH):
                value += load_batch(sums, at + k) * load_batch(z, powers[m, 2] * length + k)
            table[atom, m] += total(value)
