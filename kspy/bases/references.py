"""The systems that a basis is optimised for, as H and S between its uncontracted Gaussians.

H is that of the free atoms' densities side by side, with PBE.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from kspy.grid.space import BoxRule
from kspy.hamiltonian.builder import Builder
from kspy.hamiltonian.functionals import create_functional
from kspy.linalg.bloch import BlochSums
from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.cells import UNFOLDED
from kspy.scf.guess import atomic_matrices
from kspy.system.kpoints import PairCells
from kspy.system.precision import Precision
from kspy.system.species import Species
from kspy.system.structure import Structure

#: Lattice vectors for a bond of length 1.
_LATTICES = {"sc": np.eye(3), "fcc": (1 - np.eye(3)) / np.sqrt(2)}
#: For each shape, the least that counts as the element's bond, in Angstrom, and the multiples of
#: that bond which are used. Small atoms are never packed as closely as they pair up.
_BONDS = {"dimer": (0.75, (0.85, 1.0, 1.25)), "sc": (1.7, (1.0,)), "fcc": (2.3, (0.9, 1.05, 1.2))}
#: Eight k-points of a low-discrepancy sequence: multiples of (1/x, 1/x^2, 1/x^3), x^4 = x + 1.
_KPOINTS = (0.5 + np.outer(np.arange(1, 9), 1.2207440846 ** -np.arange(1.0, 4))) % 1
#: The range of the mesh's cutoff in hartree, and its ratio to the sharpest exponent. There are no
#: atomic grids: their errors would give nearly dependent Gaussians levels far below the true ones,
#: and the optimiser would find them.
_CUTOFFS, _CUTOFF_PER_EXPONENT = (100.0, 250.0), 20.0
#: The shifts d that `without_false_levels` tries, and its level e in hartree.
_SHIFTS, _NULL_LEVEL = 1e-7 * 3.0 ** np.arange(9), 10.0
_PRECISION = Precision(integral=1e-8, product=3e-7, aliasing=3e-6, tolerance=0.0)


@dataclass(frozen=True, eq=False)
class Reference:
    """H and S of one reference system, at each of its k-points."""

    atoms: int
    #: Real arrays [k-point, row, column].
    hamiltonians: np.ndarray
    overlaps: np.ndarray


def reference_structures(symbol: str) -> list[Structure]:
    """The atom, and dimers and crystals whose bonds are about twice its covalent radius."""
    structures = [Structure((symbol,), np.zeros((1, 3)), None)]
    for shape, (least, multiples) in _BONDS.items():
        bond = max(2 * covalent_radii[atomic_numbers[symbol]], least) / Bohr
        for length in bond * np.array(multiples):
            if shape == "dimer":
                structures.append(Structure((symbol,) * 2, np.outer([0, length], [0, 0, 1]), None))
            else:
                structures.append(Structure((symbol,), np.zeros((1, 3)), length * _LATTICES[shape]))
    return structures


def _matrices(species: Species, structure: Structure) -> tuple[BlockMatrix, BlockMatrix]:
    """H and S of overlapping free atoms, with a block for each pair and lattice cell."""
    kinds, cell = {species.symbol: species}, structure.cell
    sharpest = max(species.pseudo.ion_exponent, *(max(shell.exponents) for shell in species.shells))
    cutoff = float(np.clip(_CUTOFF_PER_EXPONENT * sharpest, *_CUTOFFS))
    builder = Builder(kinds, create_functional("PBE"), _PRECISION)
    box = BoxRule(structure, kinds, cutoff, None, snug=True).box(structure)
    pair_cells = None if cell is None else PairCells(UNFOLDED, cell, np.zeros((1, 3)))
    system = builder.build(box.structure, builder.space(box), pair_cells)
    density = system.density(atomic_matrices(system.orbitals, np.zeros(len(structure)), 1))
    (hamiltonian,) = system.matrices(system.energy_and_potential(density)[1])
    for term in (system.terms.kinetic, *system.terms.matrix):
        hamiltonian = term.matrix().add(hamiltonian)
    return hamiltonian, system.overlap


def reference(species: Species, structure: Structure) -> Reference:
    """H and S of a structure in the species' basis: at Gamma, or at `_KPOINTS` for a crystal."""
    hamiltonian, overlap = _matrices(species, structure)
    if structure.cell is None:
        return Reference(len(structure), hamiltonian.to_dense()[None], overlap.to_dense()[None])
    # The atom is a centre of inversion, so a factor i^l on each function makes the matrices real.
    phases = np.array([1j**shell.l for shell in species.shells for _ in range(shell.size)])
    sums, factors = BlochSums(overlap.pattern, _KPOINTS), np.outer(phases.conj(), phases)
    dense = (sums.dense_at(sums.table(matrix), slice(None)) for matrix in (hamiltonian, overlap))
    return Reference(1, *without_false_levels(*((factors * matrices).real for matrices in dense)))


def without_false_levels(
    hamiltonians: np.ndarray, overlaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H + d e and S + d, for a small d and a high level e, which have no spurious low levels.

    A combination with almost no norm takes any level from the noise that screening leaves in H and
    S. The shift d is a few times the least that lifts such levels above the lowest true one.
    """
    from scipy.linalg import eigvalsh

    def shifted(shift: float) -> tuple[np.ndarray, np.ndarray]:
        diagonal = shift * np.eye(overlaps.shape[-1])
        return hamiltonians + _NULL_LEVEL * diagonal, overlaps + diagonal

    def is_clean(h: np.ndarray, s: np.ndarray) -> bool:
        return min(np.linalg.eigvalsh(s).min(), np.linalg.eigvalsh(h - bound * s).min()) > 0

    bound = min(eigvalsh(h, s)[0] for h, s in zip(*shifted(_SHIFTS[-1]), strict=True)) - 0.2
    return shifted(3 * next(shift for shift in _SHIFTS if is_clean(*shifted(shift))))
