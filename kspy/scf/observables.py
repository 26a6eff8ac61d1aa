"""What is read from an SCF's last step, besides the energy and its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from kspy.grid.space import Box
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.linalg.blocks import BlockMatrix
from kspy.parallel.world import world
from kspy.scf.loop import Iterate
from kspy.scf.records import Electrons


def deferred_electrons(system: KohnSham, last: Iterate, box: Box) -> Callable[[], Electrons]:
    """A function that gives the `Electrons` of a step, so that its FFTs wait until asked for."""
    mesh, density = system.mesh, last.density.waves
    matrices = system.overlap, last.hamiltonians, last.matrices
    return lambda: Electrons(
        *matrices, mesh.spread_values([mesh.backward(d) for d in density]), box.cell, box.origin
    )


def populations(density: BlockMatrix, overlap: BlockMatrix) -> np.ndarray:
    """Each atom's Mulliken population: its part of the trace of PS."""
    pattern = overlap.pattern
    blocks = np.add.reduceat(density.on(pattern).data * overlap.data, pattern.offsets[:-1])
    mirrored = np.where(pattern.rows == pattern.columns, 0.0, blocks)
    own = blocks if pattern.counts_diagonal else mirrored
    return pattern.total(np.bincount(pattern.rows, own) + np.bincount(pattern.columns, mirrored))


def atomic_moments(matrices: Sequence[BlockMatrix], overlap: BlockMatrix) -> np.ndarray | None:
    """Each atom's up population less its down one. None without spin polarisation."""
    if len(matrices) == 1:
        return None
    return populations(matrices[0], overlap) - populations(matrices[1], overlap)


def molecular_dipole(
    system: KohnSham, density: np.ndarray, charge: int, origin: np.ndarray
) -> np.ndarray:
    """A molecule's dipole about the origin of its coordinates, from the density's waves.

    It is the dipole about the centre c of the ions' charge, plus the net charge times c. So the
    mesh's error in the number of electrons counts only over the molecule's size. `origin` is the
    position of the mesh's first point.
    """
    mesh, orbitals = system.mesh, system.orbitals
    charges = orbitals.ion_charges
    centre = charges @ orbitals.structure.positions / charges.sum()
    values, dipole = mesh.backward(density.sum(axis=0)), np.zeros(3)
    for axis, planes in enumerate([mesh.slab, slice(None), slice(None)]):
        offsets = mesh.steps[axis, axis] * np.arange(mesh.shape[axis])[planes] - centre[axis]
        dipole[axis] = -mesh.voxel * offsets @ values.sum(axis=tuple({0, 1, 2} - {axis}))
    return world().sum(dipole) + charge * (origin + centre)
