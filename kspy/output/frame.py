"""One step of a run, as the trajectory stores it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from kspy.input.stated_pbc import stated_pbc

#: The stored unit of force, kJ/mol/Angstrom, in eV/Angstrom.
FORCE_UNIT = units.kJ / units.mol


@dataclass(frozen=True, eq=False)
class Frame:
    """One step's atoms and results, in the file's units, so that it reads back bit for bit."""

    step: int
    #: In fs. A relaxation counts its steps here.
    time: float
    #: In Angstrom, as is the cell, which is None for a molecule.
    positions: np.ndarray
    cell: np.ndarray | None
    #: In kJ/mol/Angstrom, with no constraint applied.
    forces: np.ndarray
    #: In eV/Angstrom^3, 3 x 3.
    stress: np.ndarray | None
    #: In Angstrom/fs; None outside dynamics.
    velocities: np.ndarray | None = None
    #: Energies are in eV; `kspy.output.h5md.OBSERVABLE_UNITS` has the rest.
    observables: dict[str, float] = field(default_factory=dict)
    #: The numbers of mesh points; None unless the run is under pressure, where they may change.
    mesh: tuple[int, int, int] | None = None
    #: The cutoff in Ry and the k-mesh's supercell, where a cell relaxation chooses them.
    cutoff: float | None = None
    kpoint_supercell: tuple[tuple[int, ...], ...] | None = None

    @property
    def volume(self) -> float | None:
        return None if self.cell is None else abs(float(np.linalg.det(self.cell)))

    def pbc(self, atoms: Atoms) -> np.ndarray:
        """The flags to store with this frame of these atoms: a slab's say where its vacuum is."""
        stated = stated_pbc(atoms)
        return stated if stated.any() else np.full(3, self.cell is not None)

    def momenta(self, atoms: Atoms) -> np.ndarray:
        """The momenta of these atoms in a frame of dynamics, in ASE's units."""
        assert self.velocities is not None
        return self.velocities / units.fs * atoms.get_masses()[:, None]

    def impose(self, atoms: Atoms) -> Atoms:
        """Put these atoms in this frame, with a calculator that hands out its results."""
        atoms.positions = self.positions
        if self.cell is not None:
            atoms.cell = self.cell
        momenta = None if self.velocities is None else self.momenta(atoms)
        if momenta is not None or atoms.has("momenta"):
            atoms.set_array("momenta", momenta)
        atoms.calc = SinglePointCalculator(
            atoms,
            energy=self.observables["energy"],
            free_energy=self.observables["potential_energy"],
            forces=self.forces * FORCE_UNIT,
            stress=None if self.stress is None else full_3x3_to_voigt_6_stress(self.stress),
        )
        return atoms
