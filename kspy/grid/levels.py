"""Which grid each kind of product goes on, and how narrow it is made there.

A Gaussian of exponent p has the transform exp(-s G^2), with s = 1 / 4p. On a level with the
smoothing b it is collocated as the narrower Gaussian of spread s - b, and the level's transform
is multiplied by exp(-b G^2) afterwards, which restores it exactly. That damps the very waves that
a coarse mesh aliases, so boxes are about half as wide as those of the Gaussians themselves: the
idea behind non-uniform FFTs. On a mesh that holds waves up to K the error is
exp(-4 K^2 b (s - b) / s).

A polynomial of degree n before the Gaussian is a sum of its derivatives, which narrowing makes
larger by (s / (s - b))^(n/2). What is aliased or cut off grows with them, so b is held to where
that magnification is moderate. The limit binds for d and f functions.

Products that are too sharp for this are sampled as they are on the finest mesh, as in CP2K.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from kspy.errors import InputError
from kspy.grid.collocation_kernels import PLANES, Windows
from kspy.grid.expansion import Transforms
from kspy.grid.mesh import Mesh, Shape, cutoff_of, shape_for
from kspy.grid.product_kinds import ProductKind, kinds_between
from kspy.jit.simd import ROW
from kspy.system import polynomials
from kspy.system.precision import Precision
from kspy.system.species import Species

# Measured costs in nanoseconds, there and back; only their ratios matter.
_PER_BOX_POINT = 0.16  # times (degree + 3)
_PER_MESH_POINT = 70.0
_PER_LEVEL = 1e6
#: The most that narrowing may magnify a product's polynomial: where the highest shells only
#: polarise, and where d or f shells hold electrons.
_MAGNIFICATION, _MAGNIFICATION_WITH_D = 81.0, 27.0
_SINGLE_RANGE = 75.0  # the largest power of e, up or down, in a product of tables


class Level:
    """One grid of the multigrid: a mesh, a smoothing b, and the kinds of product that go on it."""

    def __init__(
        self, mesh: Mesh, smoothing: float, kinds: Sequence[ProductKind], threshold: float
    ) -> None:
        self.mesh, self.smoothing, self.threshold = mesh, smoothing, threshold
        #: Each kind's index in `windows`.
        self.kinds = {kind: index for index, kind in enumerate(kinds)}
        metric = mesh.steps @ mesh.steps.T
        lengths = np.sqrt(metric.diagonal())
        self.skewed = bool(np.abs(metric / np.outer(lengths, lengths) - np.eye(3)).max() > 1e-13)
        forms = np.array([self._narrowed(kind.exponent) * metric for kind in kinds])
        stretches = np.array([[_stretch(kind.degree)] for kind in kinds])
        extents = np.sqrt(stretches * np.linalg.inv(forms).diagonal(axis1=1, axis2=2))
        deepest = np.array([[kind.depths(kind.distances, threshold).max()] for kind in kinds])
        reaches = np.ceil(extents * np.sqrt(deepest.clip(min=0)) + 0.5).astype(np.int64)
        self.reach = reaches.max(axis=0)
        #: The depth up to which a box's tables are within the range of single precision.
        self.single_range = math.inf
        exponents = np.zeros((1, 1, 1, 1))
        if self.skewed:
            exponents = _cross_exponents(forms, reaches)
            self.single_range = _depth_in_single_range(forms, extents)
        # The clip only touches entries beyond the boxes, which are multiplied by zero.
        self.windows = {
            precision: Windows(
                forms,
                extents,
                np.exp(exponents.clip(max=most)).astype(precision),
                int(reaches.max()),
            )
            for precision, most in ((np.float64, 340), (np.float32, _SINGLE_RANGE / 2))
        }
        self._transforms: dict[tuple[tuple[ProductKind, ...], int], Transforms] = {}

    @cached_property
    def filter(self) -> np.ndarray:
        """exp(-b G^2), which widens the narrowed Gaussians to their true form."""
        return np.exp(-self.smoothing * self.mesh.g_squared)

    def _narrowed(self, exponent: float) -> float:
        """The exponent of the Gaussian whose spread is that of this one less the smoothing."""
        return 1 / (1 / exponent - 4 * self.smoothing)

    def transforms(self, kinds: tuple[ProductKind, ...], degree: int) -> Transforms:
        """The maps from each kind's polynomials to those of its narrowed form, in mesh steps."""
        if (kinds, degree) not in self._transforms:
            matrices = {p: self._transform(p, degree) for p in {kind.exponent for kind in kinds}}
            self._transforms[kinds, degree] = Transforms.of([matrices[k.exponent] for k in kinds])
        return self._transforms[kinds, degree]

    def _transform(self, exponent: float, degree: int) -> np.ndarray:
        """The dense matrix of `transforms` for one exponent.

        Smoothing commutes with derivatives, so Hermite Gaussians keep their coefficients.
        """
        narrowed = self._narrowed(exponent)
        to_hermite = np.linalg.inv(polynomials.hermite(exponent, degree))
        on_axis = to_hermite @ polynomials.hermite(narrowed, degree)
        on_axes = polynomials.on_each_axis(on_axis * math.sqrt(narrowed / exponent))
        return on_axes @ self.mesh.substitution(degree)


def _stretch(degree: int) -> float:
    """The factor on a product's depth that allows for its polynomial, which lifts the tail."""
    return 1 + 0.12 * degree


def _cross_exponents(forms: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """-2 Q_ab n_a n_b for the pairs of axes xy, xz and yz, laid out as `Windows.cross`."""
    if np.einsum("waa,wa->w", forms, (reaches + 1) ** 2).max() > 690:  # the tables would overflow
        raise InputError(
            "mesh: the cell is too skewed for a given mesh. Give a cutoff, or a reduced cell."
        )
    offsets = np.arange(-reaches.max(), reaches.max() + 1)
    exponents = -2 * forms[:, [0, 0, 1], [1, 2, 2], None, None] * np.outer(offsets, offsets)
    return np.pad(exponents, [(0, 0), (0, 0), (0, PLANES), (0, 2 * ROW)])


def _depth_in_single_range(forms: np.ndarray, extents: np.ndarray) -> float:
    """The largest depth at which exp(sum of Q_aa n_a^2) fits single precision all over a box."""
    diagonals = forms.diagonal(axis1=1, axis2=2)
    room = math.sqrt(_SINGLE_RANGE) - np.sqrt(diagonals.sum(axis=1)) / 2
    return float(np.min(room.clip(min=0) ** 2 / (diagonals * extents**2).sum(axis=1)))


def assign_levels(
    mesh: Mesh, counts: Mapping[Species, int], precision: Precision, sharpest: Mapping[str, float]
) -> list[Level]:
    """The cheapest levels that meet the precision, by dynamic programming over the spreads.

    They depend on the cell and the composition alone, so that the energy is a smooth function of
    the positions. Products of a primitive are left out if its exponent is above its element's
    entry in `sharpest`.
    """
    kinds, populations = _census(mesh, counts, precision.product, sharpest)
    spreads = np.array([0.25 / kind.exponent for kind in kinds])
    degrees = np.array([kind.degree for kind in kinds])
    bins = np.floor(np.log(spreads) / math.log(1.2))
    starts = np.append(np.unique(bins, return_index=True)[1], len(kinds))
    # Full d or f shells have far more weight than polarisation functions, and count as l + 1.
    filled = max(species.pseudo.highest_occupied for species in counts)
    degree = max(degrees.max(), 2 * filled + 2)
    needed = -math.log(precision.aliasing) + max(4, degree)
    magnification = _MAGNIFICATION_WITH_D if filled >= 2 else _MAGNIFICATION
    most_smoothing = 1 - magnification ** (-2 / degree)  # as a fraction of s

    def cost_up_to(mesh_shape: Shape, smoothing: float, first: int) -> np.ndarray:
        """The cost of one level with the kinds from bin `first` up to each later bin."""
        steps = np.linalg.norm(np.linalg.inv(mesh.cell) * mesh_shape, axis=0).prod() ** (1 / 3)
        width = 4 * steps * np.sqrt(spreads[starts[first] :] - smoothing)
        volumes, areas = populations[starts[first] :].T
        points = volumes * width**3 + ROW * areas * width**2
        costs = np.cumsum(_PER_BOX_POINT * (degrees[starts[first] :] + 3) * points)
        fixed = _PER_LEVEL + _PER_MESH_POINT * math.prod(mesh_shape)
        return fixed + costs[starts[first + 1 :] - starts[first] - 1]

    # best[i] is the least cost of all bins before i; choice[i] is the last level on that path.
    best = np.append(0.0, cost_up_to(mesh.shape, 0.0, 0))
    choice: list[tuple[Any, Shape, float]] = [(0, mesh.shape, 0.0)] * len(best)
    candidates = _coarser_shapes(mesh)
    for first, spread in enumerate(spreads[starts[:-1]]):
        for shape, wave_squared in candidates.items():
            if 1 <= wave_squared * spread / needed < 30:
                unaliased = (1 + math.sqrt(1 - needed / (wave_squared * spread))) / 2
                smoothing = spread * min(unaliased, most_smoothing)
                totals = best[first] + cost_up_to(shape, smoothing, first)
                for end in (first + 1 + np.flatnonzero(totals < best[first + 1 :])).tolist():
                    best[end], choice[end] = totals[end - first - 1], (first, shape, smoothing)
    levels, end = [], len(best) - 1
    while end:
        first, shape, smoothing = choice[end]
        own = Mesh(mesh.cell, shape) if smoothing else mesh
        levels.append(Level(own, smoothing, kinds[starts[first] : starts[end]], precision.product))
        end = first
    return levels


def _coarser_shapes(mesh: Mesh) -> dict[Shape, float]:
    """Meshes no finer than this one, each with the K^2 that it holds."""
    finest = cutoff_of(mesh.cell, mesh.shape)
    shapes = [
        tuple(np.minimum(shape_for(mesh.cell, finest / 1.15**k), mesh.shape).tolist())
        for k in range(60)
    ]
    return {shape: 2 * cutoff_of(mesh.cell, shape) for shape in shapes}


def _census(
    mesh: Mesh, counts: Mapping[Species, int], threshold: float, sharpest: Mapping[str, float]
) -> tuple[list[ProductKind], np.ndarray]:
    """The kinds of product, sharpest first, and how much of each to expect.

    That is the sums of depth^1.5 and of depth over its products, if the atoms were evenly spread.
    """
    populations: dict[ProductKind, np.ndarray] = {}
    for first, many in counts.items():
        for second, more in counts.items():
            limits = [sharpest.get(species.symbol, math.inf) for species in (first, second)]
            for kind in kinds_between(first, second):
                if kind.exponents[0] > limits[0] or kind.exponents[1] > limits[1]:
                    continue
                depths = kind.depths(kind.distances, threshold)
                depths = _stretch(kind.degree) * np.maximum(depths, 0)
                shells = 4 * np.pi * kind.distances**2 * kind.distances[1]
                pairs = 0.5 * many * more / mesh.volume * shells
                pairs[0] = many * (first == second)
                sums = np.array([pairs @ depths**1.5, pairs @ depths])
                populations[kind] = populations.get(kind, 0.0) + sums
    kinds = sorted(populations, key=lambda kind: -kind.exponent)
    return kinds, np.array([populations[kind] for kind in kinds])
