"""Which k-points a cell needs.

A mesh of k-points stands for a supercell. Its error is that of cutting off the density matrix at
the supercell's shortest lattice vector, and the wider the gap, the sooner that matrix has decayed.
So each kind of material needs a supercell of some length, whatever its cell.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Hartree

from kspy.adaptive.sizes import NONMETALS
from kspy.system.kpoints import GAMMA_POINT, OWN_VECTORS, Combination, KMesh
from kspy.system.lattice import is_molecular, point_group, reduced_vectors, touching
from kspy.system.structure import Structure


class Material(NamedTuple):
    """A kind of material. Lengths are in Angstrom, and the gap in eV."""

    least_gap: float
    #: The supercell that brings the energy within 5 meV per atom, or a metal's within 10.
    converged_length: float
    #: From this length on, a cell counts as large and keeps the Gamma point.
    large_length: float
    #: Below this length of the supercell, k-points that the user gave get a warning.
    poor_length: float


#: In the order of their needs. `scripts/default_kpoints.py` checks the converged lengths.
MATERIALS = {
    "molecules": Material(0.35, 14.0, 9.5, 8.0),
    "an ionic solid": Material(0.35, 18.0, 12.0, 10.0),  # an anion's band is flat, with any gap
    "an insulator": Material(2.5, 18.0, 12.0, 10.0),
    "a wide-gap semiconductor": Material(1.2, 23.0, 16.0, 10.0),
    "a semiconductor": Material(0.35, 32.0, 16.0, 10.0),
    "a metal": Material(-math.inf, 48.0, 20.0, 15.0),
}
MOLECULES, IONIC, INSULATOR, _, SEMICONDUCTOR, METAL = MATERIALS
#: A third of these makes a compound ionic; a third of these and hydrogen, probably an insulator.
_ANIONS = {"N", "O", "F", "Cl", "Br"}


def likely_material(structure: Structure) -> str:
    """The kind of material that a periodic structure's elements and bonds suggest."""
    real = structure.without_ghosts()
    if 3 * sum(symbol not in NONMETALS for symbol in real.symbols) > 2 * len(real):
        return METAL
    if is_molecular(real):
        return MOLECULES
    anions = sum(symbol in _ANIONS for symbol in real.symbols)
    if 3 * anions >= len(real):
        return IONIC
    return INSULATOR if 3 * (anions + real.symbols.count("H")) >= len(real) else SEMICONDUCTOR


def material_with_gap(gap: float, guess: str) -> str:
    """The guess if it may have this gap, in hartree, and else the first kind after it that may."""
    names = list(MATERIALS)[list(MATERIALS).index(guess) :]
    return next(name for name in names if gap * Hartree >= MATERIALS[name].least_gap)


@dataclass(frozen=True)
class Sampling:
    """A rule that gives each cell its k-mesh: by the kind of material, or by a spacing."""

    #: The vectors along which the structure says that it is periodic.
    pbc: tuple[bool, ...]
    material: str | None = None
    #: The largest step between k-points in 1/bohr, with the 2 pi.
    spacing: float | None = None
    shift: tuple[bool, bool, bool] = (False, False, False)

    def mesh_for(self, structure: Structure) -> KMesh:
        """The mesh, which has the lattice's symmetry. A skewed cell gets the reduced cell's."""
        assert structure.cell is not None
        reduced = _combination(reduced_vectors(structure.cell, np.array(self.pbc)))
        mesh = self._along(reduced, structure)
        if reduced == OWN_VECTORS:
            return mesh
        if len(set(np.array(mesh.shape)[list(self.pbc)])) == 1 and not any(self.shift):
            mesh = replace(mesh, vectors=OWN_VECTORS)  # it is the same along any vectors
        if self.spacing:
            return min(self._along(OWN_VECTORS, structure), mesh, key=lambda each: each.size)
        return mesh

    def _along(self, vectors: Combination, structure: Structure) -> KMesh:
        cell, periodic = np.array(vectors) @ structure.cell, np.array(self.pbc)
        if self.material is None:
            least = 2 * np.pi * np.linalg.norm(np.linalg.inv(cell), axis=0) / self.spacing
        else:
            material, lengths = MATERIALS[self.material], _lengths(structure, cell, periodic)
            is_large = lengths >= material.large_length
            if is_large.all():
                return replace(GAMMA_POINT, vectors=vectors)
            periodic = ~is_large if self.material == MOLECULES else np.isfinite(lengths)
            least = material.converged_length / lengths
        counts = np.where(periodic, np.ceil(least - 1e-6).clip(1, 1e9), 1).astype(int).tolist()
        return KMesh(_symmetric(counts, point_group(cell, periodic)), self.shift, vectors)

    def length_of(self, structure: Structure, mesh: KMesh = GAMMA_POINT) -> float:
        """The shortest vector of a mesh's supercell, in Angstrom; infinite if nothing touches."""
        assert structure.cell is not None
        periodic = np.array(self.pbc)
        cell = reduced_vectors(structure.cell, periodic) @ structure.cell
        bonded = np.isfinite(_lengths(structure, cell, periodic))
        supercell = mesh.supercell @ structure.cell
        shortest = reduced_vectors(supercell, periodic) @ supercell
        crosses_vacuum = np.rint(shortest @ np.linalg.inv(cell))[:, ~bonded].any(axis=1)
        return float(np.linalg.norm(shortest[~crosses_vacuum], axis=1).min(initial=np.inf) * Bohr)

    def reason(self, structure: Structure, evidence: str) -> str:
        """Why the rule by material gives its mesh. `evidence` is as in "the elements suggest"."""
        assert self.material
        material, across = MATERIALS[self.material], self.length_of(structure)
        if across == np.inf:
            return "vacuum parts the atoms from their images"
        size = f"{evidence} {self.material}, and the cell is {across:.1f} Ang across"
        if across < material.large_length:
            return f"{size}; the mesh makes that {material.converged_length:g}"
        return f"{size}, which counts as large from {material.large_length:g}"


def _combination(matrix: np.ndarray) -> Combination:
    return tuple(map(tuple, matrix.tolist()))


def _lengths(structure: Structure, cell: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """The lengths of a cell's vectors in Angstrom; infinite for those that cross a vacuum."""
    bonded = periodic & touching(structure, cell)
    return np.where(bonded, np.linalg.norm(cell, axis=1) * Bohr, np.inf)


def _symmetric(least: list[int], rotations: np.ndarray) -> tuple[int, int, int]:
    """The smallest mesh with at least so many points along each vector that the rotations keep.

    One with the same number along all vectors that they mix always does.
    """
    options = [sorted({*range(n, n + 4), *(m for m in least if m > n)}) for n in least]
    shapes = sorted(((a, b, c) for a, b, c in itertools.product(*options)), key=math.prod)
    return next(shape for shape in shapes if KMesh(shape).keeps(rotations))


def breaks_symmetry(mesh: KMesh, structure: Structure, pbc: tuple[bool, ...]) -> bool:
    """Whether a mesh has less symmetry than the lattice along which the atoms touch."""
    assert structure.cell is not None
    periodic = np.array(pbc) & touching(structure, structure.cell)
    return bool(periodic.any()) and not mesh.keeps(point_group(structure.cell, periodic))


def sampling_warnings(mesh: KMesh, structure: Structure) -> Iterator[str]:
    """Warnings about k-points that kspy did not choose."""
    assert structure.cell is not None
    pbc = structure.pbc
    length = Sampling(pbc).length_of(structure, mesh)
    if length < MATERIALS[METAL].poor_length:
        material = likely_material(structure)
        if length < MATERIALS[material].poor_length:
            better = Sampling(pbc, material).mesh_for(structure)
            few = "the Gamma point alone" if mesh.is_gamma else "so few k-points"
            bonded = _lengths(structure, structure.cell, np.array(pbc))
            repeat = np.ceil(MATERIALS[material].large_length / bonded).clip(1).astype(int).tolist()
            larger = f" Or enlarge it, as with `repeat: {repeat}`." * (max(repeat) > 1)
            yield (
                f"The cell is only {Sampling(pbc).length_of(structure):.1f} Angstrom across, too "
                f"small for {few}. `kpoints: auto` would take {list(better.shape)}.{larger}"
            )
    if not mesh.is_gamma and breaks_symmetry(mesh, structure, pbc):
        yield (
            "The k-points have less symmetry than the lattice, so the forces and the stress have "
            "too, by the mesh's error. `kpoints: auto` keeps the symmetry."
        )
