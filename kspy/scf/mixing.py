"""Pulay's mixing of densities, preconditioned by a model of their screening."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kspy.grid.mesh import Mesh
from kspy.hamiltonian.density import Density
from kspy.jit import bare_kernel
from kspy.parallel.spread import Saved, Spread
from kspy.parallel.threads import map_threads, split
from kspy.parallel.world import world
from kspy.scf.memory import remembered_shape
from kspy.scf.screening import LocalScreening, kerker_factor, mobile_dielectric

#: The fraction of the preconditioned residual that a step adds, unless `scf.mixing` is given.
DEFAULT_DAMPING = 0.8
#: The factors on that fraction for the charge: the usual one, and a cautious mixer's.
_CONFIDENCE, _CAUTION = 1.25, 0.375
_RETRY_SHARE = 0.4  # of its step, for a mixer that failed although it was cautious
_TILT = 0.3  # the weight of the input's change in a cautious mixer's test vectors
_PATIENCE = 8  # steps in which the residual must halve
_METRIC = 1.0  # below this wave number, a residual counts by its Hartree energy
_ERROR_PER_BOHR = 0.1  # the relative error of an earlier geometry's step, for each bohr moved since
_FARTHEST = 1.0  # bohr that the atoms may move before a step is forgotten


class _Secant(NamedTuple):
    """The differences between two successive SCF steps, from which the mixer extrapolates."""

    #: The change of the weighted residual.
    change: Density
    #: The change of the input.
    step: Density
    #: The vector to which the next residual is made orthogonal: `change`, unless cautious.
    test: Density


class Mixer:
    """Finds the combination of past steps with the least residual, and moves on from there.

    Only differences between steps are kept, so single precision serves: it changes the path, but
    not the fixed point. They describe the electrons' response, which changes slowly as the atoms
    move, so those of earlier geometries help too. With two spins, only the charge is screened and
    damped: the magnetisation has no Hartree energy, so it cannot slosh. Nor is the on-site part
    screened, which carries no charge. On a large mesh only the long waves are remembered: the
    short ones hardly respond, and are simply mixed in.

    The least residual can stall near a saddle of the energy. A cautious mixer takes shorter steps,
    and leans towards Broyden's first method, which may let the residual rise on its way out.
    """

    def __init__(
        self, damping: float | None, history: int, *, cautious: bool, dielectric: float
    ) -> None:
        """`history` is the most secants kept; `dielectric` divides the longest waves' residual."""
        self._damping, self._history = damping or DEFAULT_DAMPING, history
        self._cautious, self._share = cautious, 1.0
        self._dielectric = dielectric
        self._secants: list[_Secant] = []
        #: The matrix of Pulay's equations: [i, j] is secant i's `test` dotted with j's `change`.
        self._products = np.zeros((0, 0))
        #: For each secant, how far the atoms have moved since it was made, in bohr.
        self._travels = np.zeros(0)
        self._mesh: Mesh
        #: The mesh whose waves are remembered.
        self._long: Mesh
        self._positions: np.ndarray

    def start(self, mesh: Mesh, positions: np.ndarray) -> None:
        """Begin a geometry, with positions that are measured from the mesh and not wrapped."""
        if self._secants and mesh.shape == self._mesh.shape:
            moved = np.linalg.norm(positions - self._positions, axis=1).max()
            self._travels += moved + np.abs(mesh.cell - self._mesh.cell).max()
            self._keep(int(np.sum(self._travels < _FARTHEST)))
        else:
            self.forget()
        self._use(mesh)
        self._positions = positions
        self._sizes: list[float] = []

    def _use(self, mesh: Mesh) -> None:
        """Take up a mesh. The model of the screening waits for a density."""
        self._mesh, self._long = mesh, remembered_mesh(mesh)
        g2 = self._long.g_squared
        metric = self._long.multiplicity * (1 + _METRIC**2 / np.where(g2 > 0, g2, np.inf))
        self._kerker = kerker_factor(self._long, self._dielectric)
        self._screening: LocalScreening | None = None
        self._weights = np.sqrt(metric).astype(np.float32)

    def forget(self) -> None:
        """Drop all secants and the last step."""
        self._keep(0)
        #: The last step's weighted residual, and its change of the input.
        self._last: tuple[Density, Density] | None = None

    def expect_jump(self) -> None:
        """Make no secant from the next residual, which belongs to a slightly different problem."""
        self._sizes = []

    def turn_cautious(self) -> None:
        """Start afresh as a cautious mixer, and stay one."""
        self._cautious = True
        self.forget()

    def begin_try(self, *, again: bool) -> None:
        """Begin an SCF. Another try at a failed one is more cautious than that was."""
        self._share = _RETRY_SHARE if again and self._cautious else 1.0
        if again:
            self.turn_cautious()

    def _keep(self, latest: int) -> None:
        """Drop all but the latest so many secants."""
        kept = slice(max(0, len(self._secants) - latest), None)
        self._secants, self._travels = self._secants[kept], self._travels[kept]
        self._products = self._products[kept, kept]

    def step(
        self, density: Density, residual: Density, size: float, fermi_dos: float = 0.0
    ) -> Density:
        """What to add to the input density, given it, the output minus it, and the norm of that.

        `fermi_dos` is the density of states at the Fermi level, roughly.
        """
        sizes = self._sizes = [*self._sizes, size]
        if not self._cautious and 2 * min(sizes) > min(sizes[:-_PATIENCE], default=np.inf):
            self.turn_cautious()
        if size > 2 * min(sizes):  # earlier geometries' steps have misled
            self._keep(int(np.sum(self._travels == 0)))
        if any(old.change.on_site.shape != residual.on_site.shape for old in self._secants):
            self.forget()  # they were saved with other atomic grids
        if self._screening is None and not self._cautious:
            mobile = mobile_dielectric(self._dielectric)
            self._screening = LocalScreening(self._mesh, density.waves, mobile, fermi_dos)
        residual = residual.in_single_precision()
        if self._long is self._mesh:
            return self._long_step(residual)
        long = self._mesh.truncated(residual.waves, self._long)
        step = self._long_step(Density(long, residual.on_site))
        for waves in self._mesh.common_waves(self._long):
            residual.waves[(..., *waves)] = step.waves[(..., *waves)]
        return Density(residual.waves, step.on_site)

    def _long_step(self, residual: Density) -> Density:
        """Pulay's step for a residual on the remembered mesh, which also adds its secant."""
        weighted = self._weighted(residual)
        if self._last and len(self._sizes) > 1:
            change, step = weighted - self._last[0], self._last[1]
            test = change - _TILT * self._weighted(step) if self._cautious else change
            self._remember(_Secant(change, step, test))
        shares, least = -self._shares(weighted), weighted.copy()
        _combine(shares, [secant.change for secant in self._secants], least)
        step = self._preconditioned(least)
        _combine(shares, [secant.step for secant in self._secants], step)
        self._last = weighted, step
        return step

    def _weighted(self, density: Density) -> Density:
        """A density times the root of the metric, which is 1 + (_METRIC / G)^2 for the charge.

        Two spins become the charge and the magnetisation.
        """
        on_site = density.on_site / math.sqrt(self._mesh.volume / len(density))
        if len(density) == 1:
            return Density(self._weights * density.waves, on_site)
        plain = np.sqrt(self._long.multiplicity).astype(np.float32)
        up, down = density.waves
        return Density(np.stack([self._weights * (up + down), plain * (up - down)]), on_site)

    def _preconditioned(self, weighted: Density) -> Density:
        """The step of plain mixing, for a weighted residual: the damping times eps^-1 times it.

        eps is Kerker's for a cautious mixer, and for want of a density.
        """
        charge, damping = weighted.waves[0] / self._weights, self._share * self._damping
        if self._cautious or self._screening is None:
            damping *= _CAUTION if self._cautious else 1
            charge *= self._kerker
        else:
            damping = min(1.0, _CONFIDENCE * damping)
            self._screening.unscreen(self._long, charge)
        charge *= damping
        on_site = weighted.on_site * math.sqrt(self._mesh.volume / len(weighted))
        if len(weighted) == 1:
            return Density(charge[None], damping * on_site)

        def spins(total: np.ndarray, magnetisation: np.ndarray) -> np.ndarray:
            spin = self._share * self._damping * magnetisation
            return np.stack([total + spin, total - spin]) / 2

        plain, (up, down) = np.sqrt(self._long.multiplicity).astype(np.float32), on_site
        waves = spins(charge, weighted.waves[1] / plain)
        return Density(waves, spins(damping * (up + down), up - down))

    def _shares(self, weighted: Density) -> np.ndarray:
        """The w that solve test_i . (residual - sum w_j change_j) = 0.

        The equations are regularised, the more so for a secant the further the atoms have moved.
        """
        if not self._secants:
            return np.zeros(0)
        norms = np.sqrt(np.abs(self._products.diagonal())) + 1e-100
        variances = 1e-10 + (_ERROR_PER_BOHR * self._travels) ** 2
        scaled = self._products / np.outer(norms, norms) + np.diag(variances)
        overlaps = _dots([secant.test for secant in self._secants], weighted)
        return np.linalg.solve(scaled, overlaps / norms) / norms

    def _remember(self, new: _Secant) -> None:
        self._keep(self._history - 1)
        self._secants.append(new)
        self._products, self._travels = np.pad(self._products, (0, 1)), np.append(self._travels, 0)
        changes, _, tests = zip(*self._secants, strict=True)
        self._products[-1] = row = _dots(changes, new.test)
        self._products[:, -1] = _dots(tests, new.change) if self._cautious else row

    def save(self) -> Saved:
        saved: dict[str, np.ndarray | Spread] = {"cautious": np.array(self._cautious)}
        saved["share"] = np.array(self._damping)
        if self._secants:
            saved |= {"cell": self._mesh.cell, "shape": np.array(self._mesh.shape)}
            saved |= {"positions": self._positions, "travels": self._travels.copy()}
            saved["products"] = self._products
        for age, secant in enumerate(self._secants):
            for name in _Secant._fields[: 2 + self._cautious]:
                part = getattr(secant, name)
                saved[f"{age}.{name}"] = self._long.spread_waves(part.waves)
                if part.on_site.size:
                    saved[f"{age}.{name}.on_site"] = part.on_site
        return saved

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        self.forget()
        self._cautious = bool(saved.get("cautious", self._cautious))
        if "products" not in saved or saved["share"] != self._damping:
            return
        self._use(Mesh(saved["cell"], tuple(saved["shape"].tolist())))
        long = self._long
        if saved["0.change"].shape[1:3] != long.shape[:2]:
            return  # an earlier release remembered all waves; the SCF does without
        self._positions, self._products = saved["positions"], saved["products"]
        self._travels = saved["travels"].copy()

        def stored(name: str) -> Density:
            nothing = np.zeros((len(saved[name]), 0), np.float32)
            return Density(long.my_waves(saved[name]), saved.get(f"{name}.on_site", nothing))

        for age in range(len(self._travels)):
            change = stored(f"{age}.change")
            if f"{age}.step" in saved:
                step = stored(f"{age}.step")
            else:  # an earlier release kept its sum with the preconditioned change
                step = stored(f"{age}.update") - self._preconditioned(change)
            test = stored(f"{age}.test") if self._cautious else change
            self._secants.append(_Secant(change, step, test))


def remembered_mesh(mesh: Mesh) -> Mesh:
    """The mesh of the waves that the mixer keeps in its history; a small mesh is its own."""
    shape = remembered_shape(mesh.cell, mesh.shape)
    return mesh if shape == mesh.shape else Mesh(mesh.cell, shape)


def _dots(vectors: Sequence[Density], other: Density) -> np.ndarray:
    """The dot product of each vector with `other`, summed over ranks in double precision."""
    parts = map_threads(
        lambda part: [_dot(_flat(other.waves)[part], _flat(v.waves)[part]) for v in vectors],
        split(2 * other.waves.size),
    )
    if world().rank == 0:
        parts.append([_dot(_flat(other.on_site), _flat(v.on_site)) for v in vectors])
    return world().sum(np.sum(parts, axis=0))


def _combine(factors: np.ndarray, vectors: Sequence[Density], into: Density) -> None:
    """Add a multiple of each vector to a density."""

    def add(part: slice) -> None:
        for factor, vector in zip(factors, vectors, strict=True):
            _add(factor, _flat(vector.waves)[part], _flat(into.waves)[part])

    map_threads(add, split(2 * into.waves.size))
    for factor, vector in zip(factors, vectors, strict=True):
        _add(factor, _flat(vector.on_site), _flat(into.on_site))


def _flat(coefficients: np.ndarray) -> np.ndarray:
    return coefficients.reshape(-1).view(np.float32)


@bare_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(len(left)):
        total += np.float64(left[k]) * right[k]
    return total


@bare_kernel
def _add(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] += factor * source[k]
