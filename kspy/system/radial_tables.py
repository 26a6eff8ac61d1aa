"""Two-centre integrals between any two points, from PySCF's integrals along one axis.

An integral between functions of angular momenta l, m and l', m' that lie R apart is

    sum over L, M of  f_L(|R|) Gaunt(l m, l' m', L M) Y_LM(R / |R|).

PySCF supplies the values along z that fix each f_L, which is kept as a table. A pair of atoms
then costs under a microsecond, however many primitives its shells have.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from kspy.jit import bare_kernel, inline
from kspy.jit.simd import BATCH, address, aligned, fill_batch, load_batch, store
from kspy.system import polynomials
from kspy.system.interpolation import interpolate
from kspy.system.libcint import along_z
from kspy.system.neighbours import Pairs
from kspy.system.species import ProjectorChannel, Pseudopotential, Shell, TabulatedChannel

_NODES = 240
_STENCIL = 10  # nodes of each interpolating polynomial
_CHUNK = 1024  # pairs whose radial and angular factors stay in cache


class Nodes(NamedTuple):
    """The distances z = scale sinh(k step), with half a stencil more beyond each end."""

    scale: float
    step: float

    @property
    def z(self) -> np.ndarray:
        return self.scale * np.sinh(self.step * (np.arange(_NODES + _STENCIL) - _STENCIL // 2))


class Terms(NamedTuple):
    """block[row, column] is the sum of gaunt * f[radial] * Y[angular] over its terms.

    The terms are sorted by row and column.
    """

    row: np.ndarray
    column: np.ndarray
    radial: np.ndarray
    angular: np.ndarray
    gaunt: np.ndarray


class RadialTable:
    """The block of integrals between two sets of shells, as a function of their separation."""

    def __init__(self, left: list[int], right: list[int], nodes: Nodes, blocks: np.ndarray):
        """`blocks[k]` is the block with the second set at (0, 0, z[k]).

        `left` and `right` hold the l of each shell of the two sets.
        """
        self._degree = max(left) + max(right)
        self._terms = terms = _terms(left, right)
        self._harmonics = polynomials.harmonics_up_to(self._degree)
        upward = self._angular(np.array([[0.0, 0.0, 1.0]]))[0]
        model = np.zeros((*blocks.shape[1:], terms.radial.max() + 1))
        np.add.at(model, terms[:3], terms.gaunt * upward[terms.angular])
        model = model.reshape(-1, model.shape[-1])  # Gaunt's columns are orthogonal
        self._values = blocks.reshape(len(blocks), -1) @ model / (model**2).sum(axis=0)
        self._nodes, inside = nodes, slice(_STENCIL // 2, -_STENCIL // 2)
        self._z, sizes = nodes.z[inside], np.abs(blocks[inside]).max(axis=(1, 2))
        self._envelope = np.maximum.accumulate(sizes[::-1])[::-1]

    def _radial(self, distances: np.ndarray, derivative: int = 0) -> np.ndarray:
        """[pair, function]: each f_L, or its first derivative."""
        scale, step = self._nodes
        positions = np.arcsinh(distances / scale) / step + _STENCIL // 2
        values = interpolate(self._values, positions, _STENCIL, derivative)
        return values / (step * np.hypot(distances, scale)[:, None]) if derivative else values

    def reach(self, threshold: float) -> float:
        """The distance beyond which every integral is below the threshold."""
        decay = -np.log(self._envelope + 1e-300)
        return float(np.interp(-math.log(threshold), decay, self._z))

    def _angular(self, directions: np.ndarray) -> np.ndarray:
        """[pair, (L, M)]: the real spherical harmonics Y_LM of unit vectors."""
        return polynomials.evaluate(directions, self._degree).T @ self._harmonics.T

    def _registers(self) -> np.ndarray:
        """Room for a batch of pairs' radial and angular factors, and the derivatives by them."""
        return aligned(5, max(self._values.shape[1], len(self._harmonics)) * BATCH)

    def add(
        self,
        pairs: Pairs,
        offsets: np.ndarray,
        strides: np.ndarray,
        weights: np.ndarray,
        data: np.ndarray,
    ) -> None:
        """data[offset + row * stride + column] += weight * block[row, column], for each pair."""
        for start in range(0, len(pairs), _CHUNK):
            part = slice(start, start + _CHUNK)
            radial = self._radial(pairs.distances[part])
            angular = self._angular(_directions(pairs[part])) * weights[part, None]
            where = offsets[part], strides[part], data
            _add_blocks(self._terms, radial, angular, *where, self._registers())

    def gradient(
        self, pairs: Pairs, offsets: np.ndarray, strides: np.ndarray, data: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each pair, sum(its block * its part of data), and the derivative by its vector."""
        values, result = np.empty(len(pairs)), np.empty((len(pairs), 3))
        derivatives, work = (
            self._harmonics @ polynomials.derivative(self._degree),
            self._registers(),
        )
        for start in range(0, len(pairs), _CHUNK):
            part = slice(start, start + _CHUNK)
            distances, directions = pairs.distances[part], _directions(pairs[part])
            monomials = polynomials.evaluate(directions, self._degree).T
            radial, angular = self._radial(distances), monomials @ self._harmonics.T
            by_radial, by_angular = np.empty_like(radial), np.empty_like(angular)
            where = offsets[part], strides[part], data
            _weigh_blocks(self._terms, radial, angular, *where, by_radial, by_angular, work)
            values[part] = np.einsum("pk,pk->p", by_radial, radial)
            outward = np.einsum("pk,pk->p", by_radial, self._radial(distances, 1))
            turning = np.einsum("apk,pk->pa", by_angular @ derivatives, monomials)
            turning /= np.where(distances > 0, distances, np.inf)[:, None]
            outward -= np.einsum("pa,pa->p", turning, directions)
            result[part] = turning + outward[:, None] * directions
        return values, result


@cache
def basis_table(left: tuple[Shell, ...], right: tuple[Shell, ...], operator: str) -> RadialTable:
    """The table of overlaps (`operator` "ovlp") or kinetic integrals ("kin") of two bases."""
    nodes = _nodes(left, right)
    blocks = along_z(f"int1e_{operator}", left, right, nodes.z)
    return RadialTable([s.l for s in left], [s.l for s in right], nodes, blocks)


@cache
def projector_table(
    shells: tuple[Shell, ...], pseudo: Pseudopotential
) -> tuple[RadialTable, np.ndarray]:
    """Overlaps of the projectors that make h diagonal with the shells, and h's eigenvalues."""
    nodes = _projector_nodes(shells, pseudo)
    blocks, momenta, strengths = [], [], []
    for channel in pseudo.channels:
        if isinstance(channel, ProjectorChannel):
            raw = _gth_overlaps(channel, shells, nodes.z)
        else:
            raw = _tabulated_overlaps(channel, shells, nodes.z)
        values, vectors = np.linalg.eigh(channel.coupling)
        blocks += list(np.tensordot(vectors.T, raw, axes=1))
        momenta += [channel.l] * len(values)
        strengths.append(np.repeat(values, 2 * channel.l + 1))
    table = RadialTable(momenta, [s.l for s in shells], nodes, np.concatenate(blocks, axis=1))
    return table, np.concatenate(strengths)


def _gth_overlaps(
    channel: ProjectorChannel, shells: tuple[Shell, ...], z: np.ndarray
) -> np.ndarray:
    """[projector, z, m, function]: overlaps of GTH projectors with the shells at (0, 0, z)."""
    core, raw = Shell(channel.l, (0.5 / channel.radius**2,), (1.0,)), []
    for i in range(len(channel.coupling)):  # the i-th is r^2i times the first
        order = channel.l + 2 * i + 1.5
        norm = math.sqrt(2 / math.gamma(order)) / channel.radius**order
        name = ("int1e_ovlp", "int1e_r2_origi", "int1e_r4_origi")[i]
        raw.append(norm * along_z(name, (core,), shells, z))
    return np.array(raw)


def _tabulated_overlaps(
    channel: TabulatedChannel, shells: tuple[Shell, ...], z: np.ndarray
) -> np.ndarray:
    """[projector, z, m, function]: overlaps of tabulated projectors with shells at (0, 0, z).

    From the radial Fourier transforms F, f_L = 8 i^(l - l' - L) integral of G^2 F F' j_L(G z) dG.
    The shells' transforms end that sum, whose equal steps make it exact.
    """
    from scipy.special import spherical_jn  # slow to import

    l, sharpest = channel.l, max(a for shell in shells for a in shell.exponents)
    step = np.pi / z.max()
    waves = np.arange(step, math.sqrt(150 * sharpest), step)
    on_table = spherical_jn(l, np.outer(waves, channel.projectors[0].radii))
    left = 8 * step * waves**2 * np.array([own.integrals(on_table) for own in channel.projectors])
    orders = np.arange(l + max(shell.l for shell in shells) + 1)
    bessels = spherical_jn(orders[:, None, None], np.outer(waves, np.abs(z)))
    bessels *= np.sign(z) ** orders[:, None, None]
    blocks = []
    for shell in shells:
        a, k, total = np.array(shell.exponents)[:, None], shell.l, 0.0
        primitives = (
            math.sqrt(np.pi / 2) * waves**k / (2 * a) ** (k + 1.5) * np.exp(-(waves**2) / (4 * a))
        )
        upward = polynomials.harmonics_up_to(l + k) @ polynomials.evaluate(np.eye(3)[2:], l + k)
        for order in range(abs(l - k), l + k + 1, 2):
            own = slice(order**2, (order + 1) ** 2)
            angular = (-1.0) ** ((l - k - order) // 2) * gaunt(l, k)[:, :, own] @ upward[own, 0]
            radial = (left * (shell.coefficients @ primitives)) @ bessels[order]
            total = total + radial[:, :, None, None] * angular
        blocks.append(total)
    return np.concatenate(blocks, axis=-1)


def _projector_nodes(shells: tuple[Shell, ...], pseudo: Pseudopotential) -> Nodes:
    """The distances at which the overlaps of projectors and shells are tabulated."""
    tables = [c.projectors[0] for c in pseudo.channels if isinstance(c, TabulatedChannel)]
    if not tables:
        gth = (c for c in pseudo.channels if isinstance(c, ProjectorChannel))
        return _nodes(shells, tuple(Shell(c.l, (0.5 / c.radius**2,), (1.0,)) for c in gth))
    exponents = [a for shell in shells for a in shell.exponents]
    last = max(own.reach for own in tables) + math.sqrt(40 / min(exponents))
    scale = 2 / math.sqrt(max(exponents))
    return Nodes(scale, math.asinh(last / scale) / (_NODES - 1))


def _nodes(left: tuple[Shell, ...], right: tuple[Shell, ...]) -> Nodes:
    """A table's distances: dense where the sharpest primitives matter, and out to 1e-17."""
    a, b = ([e for shell in side for e in shell.exponents] for side in (left, right))
    last = math.sqrt(45 * (1 / min(a) + 1 / min(b)))
    scale = math.sqrt(1 / max(a) + 1 / max(b))
    return Nodes(scale, math.asinh(last / scale) / (_NODES - 1))


def _directions(pairs: Pairs) -> np.ndarray:
    """Each pair's unit vector; zero for an atom with itself, where only L = 0 is left."""
    return pairs.vectors / np.where(pairs.distances > 0, pairs.distances, 1.0)[:, None]


@cache
def gaunt(l: int, k: int) -> np.ndarray:
    """[m, m', (L, M)]: Gaunt's integrals of Y_lm Y_km' Y_LM, by an exact quadrature."""
    degree = l + k
    heights, weights = np.polynomial.legendre.leggauss(degree + 1)
    height, angle = np.meshgrid(heights, np.linspace(0, 2 * np.pi, 2 * degree + 1, endpoint=False))
    ring = np.sqrt(1 - height**2)
    points = np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=-1).reshape(-1, 3)
    y = polynomials.harmonics_up_to(degree) @ polynomials.evaluate(points, degree)
    weighted = y * np.tile(weights, len(angle)) * 2 * np.pi / len(angle)
    return (y[l * l : (l + 1) ** 2, None] * y[k * k : (k + 1) ** 2]) @ weighted.T


def _terms(left: list[int], right: list[int]) -> Terms:
    """The non-zero terms of the block between shells with these angular momenta."""
    parts, radial, row = [], 0, 0
    for l in left:
        column = 0
        for k in right:
            m, n, angular = np.nonzero(np.abs(gaunt(l, k)) > 1e-10)
            which = (np.sqrt(angular).astype(int) - abs(l - k)) // 2  # L = |l - k|, + 2, ...
            parts.append((row + m, column + n, radial + which, angular, gaunt(l, k)[m, n, angular]))
            radial += min(l, k) + 1
            column += 2 * k + 1
        row += 2 * l + 1
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.lexsort(columns[1::-1])
    return Terms(*(column[order] for column in columns))


@inline
def _to_lanes(rows: np.ndarray, first: int, registers: np.ndarray) -> None:
    """Transpose a batch of rows into SIMD lanes. Lanes beyond the last row repeat it."""
    target, width = address(registers), rows.shape[1]
    for lane in range(BATCH):
        row = address(rows[min(first + lane, len(rows) - 1)])
        for k in range(width):
            target[k * BATCH + lane] = row[k]


@inline
def _from_lanes(registers: np.ndarray, first: int, rows: np.ndarray) -> None:
    """The inverse of `_to_lanes`."""
    source = address(registers)
    for lane in range(min(BATCH, len(rows) - first)):
        row = address(rows[first + lane])
        for k in range(rows.shape[1]):
            row[k] = source[k * BATCH + lane]


@inline
def _same_element(terms: Terms, t: int, row: int, column: int) -> bool:
    return t < len(terms.gaunt) and terms.row[t] == row and terms.column[t] == column


@bare_kernel
def _add_blocks(
    terms: Terms,
    radial: np.ndarray,
    angular: np.ndarray,
    offsets: np.ndarray,
    strides: np.ndarray,
    data: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add each pair's block, the sum of gaunt * f * Y, to `data`. A pair has one SIMD lane."""
    f, y, element = address(work[0]), address(work[1]), address(work[2])
    values, starts, steps = address(data), address(offsets), address(strides)
    for first in range(0, len(offsets), BATCH):
        _to_lanes(radial, first, work[0])
        _to_lanes(angular, first, work[1])
        t, lanes = np.uint64(0), min(BATCH, len(offsets) - first)
        while t < len(terms.gaunt):
            row, column, total = terms.row[t], terms.column[t], fill_batch(0.0)
            while _same_element(terms, t, row, column):
                weighted = terms.gaunt[t] * load_batch(f, terms.radial[t] * BATCH)
                total += weighted * load_batch(y, terms.angular[t] * BATCH)
                t += np.uint64(1)
            store(element, 0, total)
            for pair in range(first, first + lanes):
                values[starts[pair] + row * steps[pair] + column] += element[pair - first]


@bare_kernel
def _weigh_blocks(
    terms: Terms,
    radial: np.ndarray,
    angular: np.ndarray,
    offsets: np.ndarray,
    strides: np.ndarray,
    data: np.ndarray,
    by_radial: np.ndarray,
    by_angular: np.ndarray,
    work: np.ndarray,
) -> None:
    """The transpose of `_add_blocks`: the derivatives of sum(block * data) by f and by Y."""
    f, y, element = address(work[0]), address(work[1]), address(work[2])
    by_f, by_y = address(work[3]), address(work[4])
    values, starts, steps = address(data), address(offsets), address(strides)
    for first in range(0, len(offsets), BATCH):
        _to_lanes(radial, first, work[0])
        _to_lanes(angular, first, work[1])
        for k in range(0, work.shape[1], BATCH):
            store(by_f, k, fill_batch(0.0))
            store(by_y, k, fill_batch(0.0))
        t = np.uint64(0)
        while t < len(terms.gaunt):
            row, column = terms.row[t], terms.column[t]
            for lane in range(BATCH):
                pair = min(first + lane, len(offsets) - 1)
                element[lane] = values[starts[pair] + row * steps[pair] + column]
            while _same_element(terms, t, row, column):
                weight = terms.gaunt[t] * load_batch(element, 0)
                i, j = terms.radial[t] * BATCH, terms.angular[t] * BATCH
                store(by_f, i, load_batch(by_f, i) + weight * load_batch(y, j))
                store(by_y, j, load_batch(by_y, j) + weight * load_batch(f, i))
                t += np.uint64(1)
        _from_lanes(work[3], first, by_radial)
        _from_lanes(work[4], first, by_angular)
