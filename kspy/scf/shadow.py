"""Shadow dynamics: the electrons take one SCF step for each time step, and stay time-reversible.

The input density n is not converged. It is a variable of the dynamics, on a spring to the output
density, as in Niklasson and Cawkwell, J. Chem. Phys. 141, 164123 (2014). It has two parts,
n = rho[X] + m: density matrices X, which move with the basis functions, and a mesh density m,
which softens the spring for long waves by a factor s(G), as Kerker's does in a mixer. With ''
for the second difference over time steps, P for the solver's answer and r = rho[P] - n,

    X'' = k (P - X),        m'' = -k (m + (1 - s) r).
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
from kspy.scf.guess import combination, load_matrices, save_matrices
from kspy.scf.mixing import kerker_factor

#: k for a molecule, for a cell with a wide gap, and for the rest. The density swings from step to
#: step when k times an eigenvalue of the screened dielectric matrix exceeds 3.6, and k is then
#: lowered by the fourth number. The largest eigenvalue in liquid water is about 3.5.
_STIFFEST, _STIFF, _SOFT, _SOFTENING = 1.1, 0.95, 0.8, 0.7
#: The wave number, in 1 / bohr, beyond which s becomes 1. Where exchange and correlation rival the
#: Hartree potential, any other s gives the density complex frequencies, and it slowly swings up.
_SHORT_WAVE = 3.0
#: Weights of the last steps that damp the density's own oscillations, and break reversibility only
#: in the seventh order of the time step: K = 5 of Niklasson et al., J. Chem. Phys. 130, 214109
#: (2009). Their K = 6 damps a third as much, and lets those of liquid water grow.
_DAMPING = 0.018 * np.array([-6, 14, -8, -3, 4, -1])
#: A residual below the first number is accepted, and one above the second is not. In between, it
#: may exceed the median since the last full SCF by the third as a factor, or if it swings, by the
#: fourth.
_HARMLESS, _LARGEST, _GROWTH, _SWINGING_GROWTH = 1e-4, 3e-3, 5.0, 1.3
#: The most Hartree energy per atom that r may have. The step's energy errs by about as much, and
#: the long waves of a metal reach this with a small norm. Water at 0.5 fs has about a tenth.
_LARGEST_ENERGY = 2e-5


class _Input(NamedTuple):
    """The input density of one time step."""

    #: X of each spin.
    matrices: tuple[BlockMatrix, ...]
    #: m, summed over spin; None for zero.
    waves: np.ndarray | None = None


class Shadow:
    """Each geometry calls `start`, then if `ready` `advance` and `accepts`, and then `record`."""

    def __init__(self, dielectric: float, n_atoms: int) -> None:
        self._largest_energy = _LARGEST_ENERGY * n_atoms
        self._spring = _STIFFEST if dielectric == 1 else _STIFF if dielectric < 2 else _SOFT
        #: With a wide gap no wave needs softening, which would only add to the lag.
        self._dielectric = 1.0 if dielectric < 2 else dielectric
        #: Of the latest time steps, newest first.
        self._inputs: list[_Input] = []
        #: The last step's r, summed over spin, and the norms of all since the last full SCF.
        self._residual: np.ndarray = np.zeros(0, np.complex64)
        self._norms: list[float] = []
        #: The present step's input, and its r and norm once they are accepted.
        self._trial: _Input | None = None
        self._accepted: tuple[np.ndarray, float] | None = None
        self._mesh: Mesh | None = None
        self._origin: np.ndarray = np.zeros(3)
        #: How many time steps have needed a full SCF after all.
        self.fallbacks = 0

    @property
    def ready(self) -> bool:
        """Whether enough steps are known to go on without a full SCF."""
        return len(self._inputs) >= 2

    def start(self, mesh: Mesh, origin: np.ndarray) -> None:
        """m begins anew if a molecule's box has grown, or has moved to another `origin`."""
        moved, self._origin = not np.array_equal(origin, self._origin), origin
        if self._mesh is None or self._mesh.shape != mesh.shape or moved:
            self._residual = np.zeros(mesh.g_squared.shape, np.complex64)
            self._inputs = [_Input(old.matrices) for old in self._inputs]
        if mesh is not self._mesh:
            long_waves = np.exp(-mesh.g_squared / _SHORT_WAVE**2).astype(np.float32)
            self._softening = (1 - kerker_factor(mesh, self._dielectric)) * long_waves  # 1 - s
            self._poisson = PeriodicPoisson(mesh)
        self._mesh, self._trial, self._accepted = mesh, None, None

    def advance(
        self, pattern: BlockPattern, outputs: Sequence[BlockMatrix]
    ) -> tuple[tuple[BlockMatrix, ...], np.ndarray | None]:
        """X and m at the next time step, from the last step's P of each spin. None is m = 0."""
        inputs, spring = self._inputs, self._spring
        weights = _DAMPING * (len(inputs) == len(_DAMPING))
        weights[:2] += 2 - spring, -1
        factors = weights[: len(inputs)].tolist()
        waves = None
        if self._dielectric != 1:
            waves = (-spring * self._softening) * self._residual
            for factor, old in zip(factors, inputs, strict=True):
                if old.waves is not None:
                    waves += factor * old.waves
        spins = zip(*(old.matrices for old in inputs), outputs, strict=True)
        matrices = tuple(combination([*factors, spring], terms, pattern) for terms in spins)
        self._trial = _Input(matrices, waves)
        return self._trial

    def accepts(self, residual: Density, norm: float) -> bool:
        """Whether the first SCF step will do, given its output minus its input."""
        mesh, total = self._mesh, sum(residual.waves[1:], residual.waves[0])
        assert mesh is not None
        energy = mesh.dot(total, self._poisson.potential(total)) / 2
        usual = np.median(self._norms) if self._norms else np.inf
        swings = mesh.dot(total, self._residual) < 0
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
        if self._trial and self._accepted and steps == 1:
            self._inputs = [self._trial, *self._inputs][: len(_DAMPING)]
            self._residual, norm = self._accepted
            self._norms.append(norm)
        else:  # X = P, and its rate of change needs two such steps in a row
            self.fallbacks += self._trial is not None
            self._residual = np.zeros_like(self._residual)
            earlier = self._inputs[: continues and not self._norms]
            self._inputs, self._norms = [_Input(outputs), *earlier], []

    def save(self) -> dict[str, np.ndarray]:
        if (mesh := self._mesh) is None or not self._inputs:
            return {}
        known = [old.waves for old in self._inputs if old.waves is not None]  # the latest
        waves = np.stack([self._residual, *known])
        return {
            **save_matrices([old.matrices for old in self._inputs], "inputs."),
            "waves": mesh.all_waves(waves),
            "cell": mesh.cell,
            "origin": self._origin,
            "shape": np.array(mesh.shape),
            "norms": np.array(self._norms),
            "spring": np.array(self._spring),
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
