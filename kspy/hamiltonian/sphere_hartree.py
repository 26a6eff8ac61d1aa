"""The Hartree energy that the mesh misses, where it holds compensation charges for sharp ones.

An atom's sharp charge h is its hard density less its ion. Its compensation charge c has the same
multipoles and lowest radial moments, so the potential of h - c stays near the atom.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from kspy.augmentation.sites import Sites
from kspy.augmentation.sphere import Sphere
from kspy.hamiltonian.density import Fields
from kspy.system.derivatives import Derivatives
from kspy.system.neighbours import find_pairs
from kspy.system.orbitals import Orbitals

_WAVE_STEP = 0.25
_WAVES = _WAVE_STEP * (np.arange(160) + 0.5)
_CHUNK = 1024  # pairs


class SphereHartree:
    """(h | h) / 2 - (c | c) / 2 + (h - c | soft density), for the atoms of one species."""

    name = "hartree"

    def __init__(self, sites: Sites, atoms: int) -> None:
        self._sites, self._atoms = sites, atoms

    def evaluate(self, density: Fields, potential: Fields) -> float:
        sites, (own, with_soft) = self._sites, self._sites.sphere.coulomb
        on_site = sites.by_harmonic(density.on_site[:, sites.on_site].sum(axis=0))
        soft = sites.by_harmonic(density.projections[:, sites.soft].sum(axis=0)).swapaxes(0, 1)
        charges = np.pad(on_site.swapaxes(0, 1), [(0, 0), (0, 0), (0, 1)])
        charges[0, :, -1] = 1.0  # the ion
        from_own, from_soft = charges @ own, soft @ with_soft.swapaxes(1, 2)
        potential.on_site[:, sites.on_site] += (
            (from_own + from_soft)[..., :-1].swapaxes(0, 1).ravel()
        )
        potential.projections[:, sites.soft] += (charges @ with_soft).swapaxes(0, 1).ravel()
        return float(np.vdot(charges, from_own / 2 + from_soft))

    def derivatives(self, density: Fields, potential: Fields) -> Derivatives:
        result = Derivatives.zero(self._atoms)
        result.energy = self.evaluate(density, potential)
        return result


class CompensationOverlap:
    """(h | h') - (c | c') for near pairs of atoms, with the hard densities of free atoms.

    For spherical charges R apart, (h | h') is 2 / pi times the integral over G of
    h(G) h'(G) sin(GR) / GR.
    """

    name = "hartree"

    def __init__(self, orbitals: Orbitals, spheres: Mapping[str, Sphere]) -> None:
        transforms, exponents = [], []
        for species in orbitals.species:
            exponents.append(species.pseudo.ion_exponent)
            ion = -species.pseudo.charge * np.exp(-(_WAVES**2) / (4 * exponents[-1]))
            transforms.append(np.array([ion, ion]))
            if sphere := spheres.get(species.symbol):
                atom = sphere.free_atom
                charges = np.array([atom.sharp_charge, atom.compensation_charge(atom.grid.radii)])
                transforms[-1] = atom.grid.transform(charges, _WAVES) + ion * (not atom.sharp_ion)
                exponents += [atom.widest, atom.compensation_exponent]
        true, smooth = np.swapaxes(transforms, 0, 1)
        missed = 2 * _WAVE_STEP / np.pi * (true[:, None] * true - smooth[:, None] * smooth)
        atoms = len(orbitals.kinds)
        pairs = find_pairs(orbitals.structure, math.sqrt(64 / min(exponents)))[atoms:]
        self._result = Derivatives.zero(atoms)
        for start in range(0, len(pairs), _CHUNK):
            some = pairs[start : start + _CHUNK]
            weights = missed[orbitals.kinds[some.first], orbitals.kinds[some.second]]
            phases = np.outer(some.distances, _WAVES)
            energies = np.einsum("pg,pg->p", weights, np.sin(phases) / phases)
            factors = (
                np.einsum("pg,pg->p", weights, np.cos(phases)) - energies
            ) / some.distances**2
            self._result.add_pairs(some, energies, factors[:, None] * some.vectors)
        self.energy = self._result.energy

    def derivatives(self) -> Derivatives:
        return self._result
