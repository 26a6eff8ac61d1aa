"""Which terms a calculation has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from kspy.augmentation.sites import place_spheres
from kspy.augmentation.sphere import Sphere
from kspy.grid.multigrid import Multigrid
from kspy.grid.products import list_products
from kspy.grid.space import Box, Space
from kspy.hamiltonian.density_map import DensityMap
from kspy.hamiltonian.dispersion import Dispersion
from kspy.hamiltonian.exchange_correlation import ExchangeCorrelation
from kspy.hamiltonian.functional_names import VAN_DER_WAALS
from kspy.hamiltonian.functionals import Functional
from kspy.hamiltonian.hartree import Hartree
from kspy.hamiltonian.hubbard import Hubbard
from kspy.hamiltonian.ions import Ions
from kspy.hamiltonian.kohn_sham import KohnSham
from kspy.hamiltonian.local import LocalPotential
from kspy.hamiltonian.projectors import NonlocalPotential
from kspy.hamiltonian.slab_dipole import SlabDipole
from kspy.hamiltonian.sphere_exchange_correlation import SphereExchangeCorrelation
from kspy.hamiltonian.sphere_hartree import CompensationOverlap, SphereHartree
from kspy.hamiltonian.terms import DensityTerm, IonTerm, MatrixTerm, Terms
from kspy.hamiltonian.two_centre import TwoCentre
from kspy.system.kpoints import PairCells
from kspy.system.orbitals import Orbitals
from kspy.system.precision import Precision
from kspy.system.species import Species
from kspy.system.structure import Structure

#: The on-site maps' threshold over the products'. It may be looser, because a neighbour's function
#: counts in a hard density only times a hard function, which is small.
_HARD_SCREENING = 10


@dataclass(frozen=True)
class Builder:
    """Puts together the `KohnSham` of each geometry, from what is the same for all of them."""

    species: Mapping[str, Species]
    functional: Functional
    precision: Precision
    dispersion: str = "none"
    #: The atomic grid of each element that has one.
    spheres: Mapping[str, Sphere] = field(default_factory=dict)
    #: The Hubbard U of each element that has one, in hartree.
    hubbard_u: Mapping[str, float] = field(default_factory=dict)
    #: The cell vector across a slab's vacuum, if its dipole is to be corrected.
    dipole_axis: int | None = None
    #: The job's cutoff in hartree, which sets the mesh of the non-local correlation.
    cutoff: float = 0.0

    def space(self, box: Box) -> Space:
        """The meshes of a box, which hold only soft primitives if there are atomic grids."""
        sharpest = {
            symbol: sphere.splitting.sharpest_soft(sphere.species)
            for symbol, sphere in self.spheres.items()
        }
        return Space(box, self.species, self.precision, sharpest)

    def build(
        self,
        structure: Structure,
        space: Space,
        pair_cells: PairCells | None = None,
        given: Structure | None = None,
    ) -> KohnSham:
        """The energy's terms for atoms whose positions are measured from the mesh's origin.

        `given` is `Box.given`, which tells dispersion where a slab or a wire has vacuum.
        """
        mesh, precision, atoms = space.mesh, self.precision, len(structure)
        orbitals = Orbitals.overlapping(structure, self.species, precision.integral, pair_cells)
        products = list_products(orbitals, precision.product, [own.kinds for own in space.levels])
        sites = place_spheres(orbitals, mesh, self.spheres, _HARD_SCREENING * precision.product)
        matrix: list[MatrixTerm] = [
            LocalPotential(orbitals, products, precision.product),
            NonlocalPotential(orbitals, precision),
        ]
        density: list[DensityTerm] = [
            Hartree(orbitals, space, sites),
            ExchangeCorrelation(mesh, self.functional, orbitals, sites),
            *(SphereHartree(own, atoms) for own in sites),
            *(SphereExchangeCorrelation(own, self.functional, atoms) for own in sites),
        ]
        if factor := VAN_DER_WAALS.get(self.functional.name):
            from kspy.hamiltonian.nonlocal_correlation import NonlocalCorrelation

            density.append(NonlocalCorrelation(mesh, structure, factor, self.cutoff))
        hubbard = None
        if self.hubbard_u:
            first_column = sites[-1].on_site.stop if sites else 0
            hubbard = Hubbard(orbitals, self.hubbard_u, precision.integral, first_column)
            density.append(hubbard)
        if self.dipole_axis is not None:
            density.append(SlabDipole(orbitals, mesh, self.dipole_axis))
        ion: list[IonTerm] = [Ions(orbitals)]
        if sites:
            ion.append(CompensationOverlap(orbitals, self.spheres))
        if self.dispersion != "none":
            ion.append(Dispersion(self.dispersion, self.functional.name, given or structure))
        grid = Multigrid(mesh, space.levels, orbitals, products)
        maps = DensityMap(orbitals, mesh, grid, sites, hubbard)
        return KohnSham(
            orbitals, mesh, maps, Terms(TwoCentre(orbitals, "kin"), matrix, density, ion)
        )
