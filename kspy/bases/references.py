"""H and S of a reference system, between the element's uncontracted Gaussians. H is PBE's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh

from kspy.bases.systems import System
from kspy.grid.space import BoxRule
from kspy.hamiltonian.builder import Builder
from kspy.hamiltonian.density import Density
from kspy.hamiltonian.functionals import create_functional
from kspy.linalg.bloch import BlochSums
from kspy.linalg.cells import UNFOLDED
from kspy.scf.engine import Engine
from kspy.scf.guess import atomic_matrices
from kspy.scf.model import Model
from kspy.system.atom import hund_moment
from kspy.system.kpoints import KMesh, PairCells
from kspy.system.precision import Precision
from kspy.system.species import Species

#: The Fermi smearing in hartree, which lets the lowest empty states count too.
KT = 0.02
#: Eight k-points of a low-discrepancy sequence: multiples of (1/x, 1/x^2, 1/x^3), x^4 = x + 1.
_KPOINTS = (0.5 + np.outer(np.arange(1, 9), 1.2207440846 ** -np.arange(1.0, 4))) % 1
#: The shifts d that `without_false_levels` tries, and its level e in hartree.
_SHIFTS, _NULL_LEVEL = 1e-7 * 3.0 ** np.arange(9), 10.0
_PRECISION = Precision(integral=1e-8, product=3e-7, aliasing=3e-6, tolerance=0.0)


@dataclass(frozen=True, eq=False)
class Reference:
    """H and S of one system. The functions of the element's own atoms come first."""

    atoms: int
    electrons: int
    weight: float
    #: Real arrays [k-point or spin, row, column].
    hamiltonians: np.ndarray
    overlaps: np.ndarray


def ground_state(
    system: System, species: Mapping[str, Species], cutoff: float
) -> tuple[np.ndarray, float]:
    """A system's density on the mesh and its pressure, loosely converged.

    The k-points are shifted, which lets a molecule have an odd electron.
    """
    points = 4 if system.is_crystal else 1
    model = Model(
        {symbol: species[symbol] for symbol in system.structure.symbols},
        cutoff=cutoff,
        kpoints=KMesh((points,) * 3, (True,) * 3),
        charge=system.charge,
        kT=KT / 2,
        solver="diag",
        tolerance=5e-3,
        max_iterations=15,
    )
    engine = Engine(model, system.structure)
    stress = engine.compute(system.structure).stress
    assert stress is not None
    return np.asarray(engine.electrons().density), -np.trace(stress) / 3


def reference(
    system: System, species: Mapping[str, Species], cutoff: float, values: np.ndarray | None = None
) -> Reference:
    """H and S for a density's values on the mesh, or else for that of free atoms side by side.

    There are no atomic grids: their errors would give nearly dependent Gaussians levels far below
    the true ones, and the optimiser would find them.
    """
    structure, symbols = system.structure, system.structure.symbols
    assert structure.cell is not None
    builder = Builder(species, create_functional("PBE"), _PRECISION)
    box = BoxRule(structure, species, cutoff, None).box(structure)
    fractions = structure.positions @ np.linalg.inv(structure.cell)
    cells = PairCells(UNFOLDED, structure.cell, fractions) if system.is_crystal else None
    built = builder.build(box.structure, builder.space(box), cells)
    if values is None:
        moments = np.full(
            len(symbols), 0 if system.is_crystal else hund_moment(species[symbols[0]])
        )
        density = built.density(atomic_matrices(built.orbitals, moments, 2 if moments.any() else 1))
    else:
        density = Density(built.mesh.forward(values[0])[None], np.zeros((1, 0)))
    hamiltonians = built.matrices(built.energy_and_potential(density)[1])
    for term in (built.terms.kinetic, *built.terms.matrix):
        hamiltonians = [term.matrix().add(own) for own in hamiltonians]
    if system.is_crystal:
        # Each atom is a centre of inversion, so a factor i^l exp(i k r) makes the matrices real.
        momenta = [[s.l for s in species[own].shells for _ in range(s.size)] for own in symbols]
        shifts = np.repeat(_KPOINTS @ fractions.T, list(map(len, momenta)), axis=1)
        phases = 1j ** np.concatenate(momenta) * np.exp(2j * np.pi * shifts)
        sums, factors = BlochSums(built.overlap.pattern, _KPOINTS), phases.conj()[..., None]
        dense = (sums.dense_at(sums.table(m), slice(None)) for m in (*hamiltonians, built.overlap))
        h, s = ((factors * own * phases[:, None]).real for own in dense)
    else:
        h = np.array([own.to_dense() for own in hamiltonians])
        s = np.broadcast_to(built.overlap.to_dense(), h.shape)
    electrons = sum(species[own].pseudo.charge for own in symbols) - system.charge
    return Reference(
        symbols.count(symbols[0]), electrons, system.weight, *without_false_levels(h, s)
    )


def without_false_levels(
    hamiltonians: np.ndarray, overlaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H + d e and S + d, for a small d and a high level e, which have no spurious low levels.

    A combination with almost no norm takes any level from the noise that screening leaves in H and
    S. The shift d is a few times the least that lifts such levels above the lowest true one.
    """

    def shifted(shift: float) -> tuple[np.ndarray, np.ndarray]:
        diagonal = shift * np.eye(overlaps.shape[-1])
        return hamiltonians + _NULL_LEVEL * diagonal, overlaps + diagonal

    def is_clean(h: np.ndarray, s: np.ndarray) -> bool:
        return min(np.linalg.eigvalsh(s).min(), np.linalg.eigvalsh(h - bound * s).min()) > 0

    bound = min(eigvalsh(h, s)[0] for h, s in zip(*shifted(_SHIFTS[-1]), strict=True)) - 0.2
    return shifted(3 * next(shift for shift in _SHIFTS if is_clean(*shifted(shift))))
