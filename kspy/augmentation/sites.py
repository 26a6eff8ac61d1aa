"""The atoms that have an atomic grid, species by species, at one geometry."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from kspy.augmentation.on_site_map import OnSiteMap
from kspy.augmentation.sphere import Sphere
from kspy.augmentation.splitting import COMPENSATION_DEGREE, PROJECTOR_DEGREE
from kspy.grid.centred_gaussians import CentredGaussians
from kspy.grid.mesh import Mesh
from kspy.system.orbitals import Orbitals


class Sites:
    """All atoms of one species, and their parts of the flat on-site arrays."""

    def __init__(
        self,
        orbitals: Orbitals,
        mesh: Mesh,
        sphere: Sphere,
        threshold: float,
        before: Sites | None,
    ) -> None:
        self.sphere, atom, positions = sphere, sphere.free_atom, orbitals.structure.positions
        (self.atoms,) = np.nonzero(orbitals.kinds == orbitals.species.index(sphere.species))
        self.on_site_map = OnSiteMap(orbitals, sphere, self.atoms, threshold)
        self.compensation, self.projectors, self.filling = (
            CentredGaussians(mesh, positions, self.atoms, exponent, degree)
            for exponent, degree in (
                (atom.compensation_exponent, COMPENSATION_DEGREE),
                (atom.projector_exponent, PROJECTOR_DEGREE),
                (atom.filling_exponent, 0),
            )
        )
        starts = (before.on_site.stop, before.soft.stop) if before else (0, 0)
        #: The columns of `on_site` and of `projections` that belong to these atoms.
        self.on_site: slice = slice(
            starts[0], starts[0] + len(self.atoms) * math.prod(sphere.shape)
        )
        self.soft: slice = slice(starts[1], starts[1] + len(self.atoms) * len(sphere.projectors))

    def by_atom(self, numbers: np.ndarray) -> np.ndarray:
        """A view (..., atom, number) of these atoms' columns."""
        return numbers.reshape(*numbers.shape[:-1], len(self.atoms), -1)

    def by_harmonic(self, numbers: np.ndarray) -> np.ndarray:
        """A view (..., atom, harmonic, radial function) of these atoms' columns."""
        return numbers.reshape(*numbers.shape[:-1], len(self.atoms), self.sphere.shape[0], -1)


def place_spheres(
    orbitals: Orbitals, mesh: Mesh, spheres: Mapping[str, Sphere], threshold: float
) -> list[Sites]:
    """The `Sites` of each species that has a sphere, with their columns one after another."""
    sites: list[Sites] = []
    for symbol in sorted(spheres.keys() & set(orbitals.structure.symbols)):
        before = sites[-1] if sites else None
        sites.append(Sites(orbitals, mesh, spheres[symbol], threshold, before))
    return sites
