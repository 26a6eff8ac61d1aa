"""Shadow dynamics: one or two SCF steps for each time step, which stay time-reversible.

The input density n is not converged. It is a variable of the dynamics, on a spring to the output
density, as in Niklasson and Cawkwell, J. Chem. Phys. 141, 164123 (2014). It has two parts,
n = rho[X] + m: density matrices X, which move with the basis functions, and a mesh density m,
which softens the spring for long waves by a factor s(G), as Kerker's does in a mixer. With ''
for the second difference over time steps, P for the solver's answer and r = rho[P] - n,

    X'' = k (P - X),        m'' = -k (m + (1 - s) r).

The forces err in proportion to r, and the error is no gradient, so the energy wanders. Where r is
large, a second SCF step follows from the input n + a s r, and gives the forces. The damping a is
fixed, since a mixer with a history would not be time-reversible. P and r in the springs are then
weighted means over both steps.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import starmap, zip_longest
from typing import NamedTuple

import numpy as np

from kspy.grid.mesh import Mesh
from kspy.grid.poisson import PeriodicPoisson
from kspy.hamiltonian.density import Density
from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.parallel.spread import Saved
from kspy.scf.guess import combination, load_matrices, save_matrices
from kspy.scf.screening import kerker_factor, mobile_dielectric

#: The spring constant k for a molecule, for a cell with a wide gap, and for the rest. The density
#: swings from step to step when k times an eigenvalue of the screened dielectric matrix exceeds
#: 3.6, and k is then multiplied by the fourth number. The largest eigenvalue in liquid water is
#: about 3.5.
_STIFFEST, _STIFF, _SOFT, _SOFTENING = 1.1, 0.95, 0.8, 0.7
#: Once a residual exceeds this, every time step takes two SCF steps.
_LARGEST_SINGLE = 2e-4
#: With two steps: a and k as multiples of the k above, and the second step's weight w in the means.
#: An eigenvalue e of the dielectric matrix then acts as e (1 + a w - a w e), which varies less.
_SECOND_STEP, _STIFFENING, _WEIGHT = 0.5, 2.1, 0.6
#: The wave number, in 1 / bohr, beyond which s becomes 1. Where exchange and correlation rival the
#: Hartree potential, any other s gives the density complex frequencies, and it slowly swings up.
_SHORT_WAVE = 3.0
#: Weights of the last steps that damp the density's own oscillations, and break reversibility only
#: in the seventh order of the time step: K = 5 of Niklasson et al., J. Chem. Phys. 130, 214109
#: (2009). Their K = 6 damps a third as much, and lets those of liquid water grow.
_DAMPING = 0.018 * np.array([-6, 14, -8, -3, 4, -1])
#: A residual below the first number is accepted, and one above the second is not. In between, it
#: may exceed the median since the last full SCF by the third as a factor, or if it swings against
#: that of the SCF step before, by the fourth.
_HARMLESS, _LARGEST, _GROWTH, _SWINGING_GROWTH = 1e-4, 3e-3, 5.0, 1.3
#: The most Hartree energy per atom that r may have. The step's energy errs by about as much, and
#: the long waves of a metal reach this with a small norm. Water at 0.5 fs has about a tenth.
_LARGEST_ENERGY = 2e-5


class _Input(NamedTuple):
    """The input density of one time step."""

    #: Each spin's auxiliary density matrix X.
    matrices: tuple[BlockMatrix, ...]
    #: The Fourier coefficients of the mesh density m, summed over spin; None for zero.
    waves: np.ndarray | None = None


class Shadow:
    """Propagates the input density from one time step to the next.

    Each geometry calls `start`, if `ready` then `advance`, and at its end `record`.

    In between, it is the SCF's `Shortcut`.
    """

    def __init__(self, dielectric: float, n_atoms: int) -> None:
        self._largest_energy = _LARGEST_ENERGY * n_atoms
        self._spring = _STIFFEST if dielectric == 1 else _STIFF if dielectric < 2 else _SOFT
        #: With a wide gap no wave needs softening, which would only add to the lag.
        self._dielectric = mobile_dielectric(dielectric)
        #: The input densities of the latest time steps, newest first.
        self._inputs: list[_Input] = []
        #: The last step's r, summed over spin, and the norms of all since the last full SCF.
        self._residual: np.ndarray = np.zeros(0, np.complex64)
        self._norms: list[float] = []
        #: The present step's input, and its r and norm once they are accepted.
        self._trial: _Input | None = None
        self._accepted: tuple[np.ndarray, float] | None = None
        self._mesh: Mesh | None = None
        self._origin: np.ndarray = np.zeros(3)
        #: The first SCF step's P and r, if a second one follows; and that P of the last time step.
        self._first: tuple[tuple[BlockMatrix, ...], np.ndarray] | None = None
        self._first_output: tuple[BlockMatrix, ...] = ()
        #: How many SCF steps a time step takes.
        self.steps = 1
        #: How many time steps have needed a full SCF after all.
        self.fallbacks = 0

    @property
    def ready(self) -> bool:
        """Whether enough steps are known to go on without a full SCF."""
        return len(self._inputs) >= 2

    def start(self, mesh: Mesh, origin: np.ndarray) -> None:
        """Begin a geometry. m is reset if a molecule's box has a new shape or `origin`."""
        moved, self._origin = not np.array_equal(origin, self._origin), origin
        if self._mesh is None or self._mesh.shape != mesh.shape or moved:
            self._residual = np.zeros(mesh.g_squared.shape, np.complex64)
            self._inputs = [_Input(old.matrices) for old in self._inputs]
        if mesh is not self._mesh:
            long_waves = np.exp(-mesh.g_squared / _SHORT_WAVE**2).astype(np.float32)
            self._softening = (1 - kerker_factor(mesh, self._dielectric)) * long_waves  # 1 - s
            self._poisson = PeriodicPoisson(mesh)
        self._mesh, self._trial, self._accepted, self._first = mesh, None, None, None

    def advance(
        self, pattern: BlockPattern, outputs: Sequence[BlockMatrix]
    ) -> tuple[tuple[BlockMatrix, ...], np.ndarray | None]:
        """X and m at the next time step, from the last step's P of each spin. None is m = 0."""
        inputs, spring = self._inputs, self._spring
        pulls = [(spring, outputs)]
        if self._first_output:
            spring *= _STIFFENING
            pulls = [(spring * _WEIGHT, outputs), (spring * (1 - _WEIGHT), self._first_output)]
        weights = _DAMPING * (len(inputs) == len(_DAMPING))
        weights[:2] += 2 - spring, -1
        factors = weights[: len(inputs)].tolist()
        waves = None
        if self._dielectric != 1:
            waves = (-spring * self._softening) * self._residual
            for factor, old in zip(factors, inputs, strict=True):
                if old.waves is not None:
                    waves += factor * old.waves
        spins = zip(*(old.matrices for old in inputs), *(p for _, p in pulls), strict=True)
        factors += [factor for factor, _ in pulls]
        matrices = tuple(combination(factors, terms, pattern) for terms in spins)
        self._trial = _Input(matrices, waves)
        return self._trial

    def second_input(
        self, matrices: Sequence[BlockMatrix], residual: Density, norm: float
    ) -> Density | None:
        """The change a s r, or None while one SCF step is enough."""
        if _LARGEST_SINGLE < norm <= _LARGEST:
            self.steps = 2
        if self.steps == 1:
            return None
        total = residual.waves.sum(axis=0)
        self._first = tuple(matrix.scaled(1) for matrix in matrices), total
        waves = residual.waves - self._softening * (total / len(residual))
        return _SECOND_STEP * self._spring * Density(waves, residual.on_site)

    def accepts(self, residual: Density, norm: float) -> bool:
        """Whether the last SCF step will do, given its output minus its input."""
        mesh, total = self._mesh, sum(residual.waves[1:], residual.waves[0])
        assert mesh is not None
        energy = mesh.dot(total, self._poisson.potential(total)) / 2
        before = self._residual
        if self._first:  # an unstable wave's second r outweighs its first
            before, total = self._first[1], _WEIGHT * total + (1 - _WEIGHT) * self._first[1]
        swings = mesh.dot(total, before) < 0
        usual = np.median(self._norms) if self._norms else np.inf
        growth = _SWINGING_GROWTH if swings else _GROWTH
        largest_norm = min(_LARGEST, max(_HARMLESS, growth * float(usual)))
        if norm <= largest_norm and energy <= self._largest_energy:
            self._accepted = total.astype(np.complex64), norm
            return True
        if swings:
            self._spring *= _SOFTENING
        return False

    def record(self, outputs: tuple[BlockMatrix, ...], steps: int, *, continues: bool) -> None:
        """End a geometry that took so many SCF steps, and may be one time step after the last."""
        if self._trial and self._accepted and steps == self.steps:
            self._inputs = [self._trial, *self._inputs][: len(_DAMPING)]
            self._residual, norm = self._accepted
            self._norms.append(norm)
            self._first_output = self._first[0] if self._first else ()
        else:  # X = P, and its rate of change needs two such steps in a row
            self.fallbacks += self._trial is not None
            self._residual, self._first_output = np.zeros_like(self._residual), ()
            earlier = self._inputs[: continues and not self._norms]
            self._inputs, self._norms = [_Input(outputs), *earlier], []

    def save(self) -> Saved:
        if (mesh := self._mesh) is None or not self._inputs:
            return {}
        known = [old.waves for old in self._inputs if old.waves is not None]  # the latest
        waves = np.stack([self._residual, *known])
        return {
            **save_matrices([old.matrices for old in self._inputs], "inputs."),
            **save_matrices([self._first_output] if self._first_output else [], "first."),
            "waves": mesh.spread_waves(waves),
            "cell": mesh.cell,
            "origin": self._origin,
            "shape": np.array(mesh.shape),
            "norms": np.array(self._norms),
            "spring": np.array(self._spring),
            "steps": np.array(self.steps),
            "fallbacks": np.array(self.fallbacks),
        }

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        if "waves" not in saved:
            return
        self._mesh = Mesh(saved["cell"], tuple(saved["shape"].tolist()))
        self._residual, *waves = self._mesh.my_waves(saved["waves"])
        self._inputs = list(starmap(_Input, zip_longest(load_matrices(saved, "inputs."), waves)))
        self._norms, self._spring = saved["norms"].tolist(), float(saved["spring"])
        self._origin, self.fallbacks = saved["origin"], int(saved["fallbacks"])
        self.steps = int(saved["steps"])
        self._first_output = next(iter(load_matrices(saved, "first.")), ())
