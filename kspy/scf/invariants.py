"""Laws that a converged SCF obeys at any setting. A result that breaks one is an error.

    Tr(PS) = N,    the integral of n = Tr(PS),    a hard density's charge = its compensation's.

The second counts every product of two basis functions by another path than S does: on a level of
the multigrid, or on an atomic grid. So it finds products that are lost or counted twice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kspy.errors import InvariantError
from kspy.grid.mesh import cutoff_of
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.parallel.world import world
from kspy.scf.loop import Iterate
from kspy.system.derivatives import Derivatives

#: The fraction of the electrons that may be missing. Screening and the fits lose 1e-6 or less.
_RELATIVE_ERROR = 1e-4
#: Tr(PS) may be off by this many times the solver's own estimate of its error, for each electron.
_SOLVER_MARGIN = 10.0
#: The charge that an atomic grid may miss. Its edge cuts off 1e-4 or less.
_HARD_CHARGE_ERROR = 5e-3
#: A mesh miscounts a Gaussian by exp(-x) for each of its nearest aliases. Their number, and the
#: polynomials of d and f products, are bounded by this factor ...
_ALIASES = 30.0
#: ... together with this fraction of x in the exponent.
_ALIAS_DECAY = 0.6
_BUG = "That is a fault in kspy, so there is no result; please report it with the input."


def check_invariants(
    system: KohnSham, last: Iterate, electrons: Sequence[float], derivatives: Derivatives
) -> None:
    """Raise InvariantError if an SCF's last step breaks a law. All ranks must call this.

    `electrons` has the number of each spin or, where only that is fixed, their sum.
    """
    _check_finite(last, derivatives)
    traces = [matrix.dot(system.overlap) for matrix in last.matrices]
    _check_traces(traces, electrons, max(solution.error for solution in last.solutions))
    _check_mesh_charge(system, last.density.waves, traces)
    _check_hard_charges(system, last)


def _check_finite(last: Iterate, derivatives: Derivatives) -> None:
    parts: dict[str, float | np.ndarray] = {
        "energy is": derivatives.energy + last.entropy_term,
        "forces are": derivatives.gradient,
        "stress is": derivatives.strain,
    }
    for subject, values in parts.items():
        if not np.isfinite(values).all():
            raise InvariantError(f"The SCF's {subject} not finite. {_BUG}")


def _check_traces(traces: Sequence[float], electrons: Sequence[float], error: float) -> None:
    """Tr(PS) = N, to within the solver's `error` for each electron."""
    allowed = sum(electrons) * (_RELATIVE_ERROR + _SOLVER_MARGIN * error)
    found = traces if len(traces) == len(electrons) else [sum(traces)]
    for trace, expected in zip(found, electrons, strict=True):
        if not abs(trace - expected) <= allowed:
            raise InvariantError(
                f"The solver's density matrix holds Tr(PS) = {trace:.4f} electrons"
                f"{' of one spin' * (len(found) - 1)} in place of {expected:g}. {_BUG} Another "
                "`solver` may avoid it."
            )


def _check_mesh_charge(system: KohnSham, waves: np.ndarray, traces: Sequence[float]) -> None:
    """The volume times n(G = 0) is Tr(PS), to within what the mesh aliases.

    A product of exponent 2a has the transform exp(-x), with x = cutoff / a, at the first alias.
    """
    mesh = system.mesh
    x = cutoff_of(mesh.cell, mesh.shape) / system.sharpest_on_mesh
    allowed = sum(traces) * (_RELATIVE_ERROR + _ALIASES * math.exp(-_ALIAS_DECAY * x))
    means = world().sum(waves[:, 0, mesh.frequencies[1] == 0, 0].real.sum(axis=1))
    for charge, trace in zip(mesh.volume * means, traces, strict=True):
        if not abs(charge - trace) <= allowed:
            raise InvariantError(
                f"The density on the mesh and the atomic grids holds {charge:.4f} electrons"
                f"{' of one spin' * (len(traces) - 1)}, but the density matrix {trace:.4f}. {_BUG} "
                "Another `cutoff`, or `atomic_grids: false`, may avoid it."
            )


def _check_hard_charges(system: KohnSham, last: Iterate) -> None:
    """Exchange and correlation see the same hard charge on each atom as the Hartree term does."""
    atoms, charges = system.hard_charges(last.density)
    for k in np.flatnonzero(~(np.abs(charges[:, 0] - charges[:, 1]) <= _HARD_CHARGE_ERROR)):
        symbol = system.orbitals.structure.symbols[atoms[k]]
        raise InvariantError(
            f"The atomic grid of atom {atoms[k] + 1} ({symbol}) holds {charges[k, 0]:.4f} "
            f"electrons, but its compensation charge on the mesh {charges[k, 1]:.4f}. {_BUG} "
            "`atomic_grids: false` avoids it."
        )
