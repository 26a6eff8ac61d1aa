"""For every energy term, the matrix, the force and the stress are the energy's derivatives."""

from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ground_states import direction, moved, skewed, slope, strained
from pyscf.pbc import gto
from pyscf.pbc.gto.pseudo import pp_int
from pyscf_species import molecule

from kspy.grid.space import BoxRule
from kspy.hamiltonian.builder import Builder
from kspy.hamiltonian.functionals import create_functional
from kspy.hamiltonian.terms import Terms
from kspy.input.job import to_structure
from kspy.linalg.blocks import BlockMatrix
from kspy.system.derivatives import Derivatives
from kspy.system.gaussians import normalised_shell
from kspy.system.library import load_species
from kspy.system.precision import Precision

EXACT = Precision(integral=1e-13, product=1e-12, aliasing=1e-11, tolerance=0)
MATRIX_TERMS = ["overlap", "kinetic", "local", "nonlocal"]
DENSITY_TERMS = ["hartree", "exchange_correlation"]
TERMS = [*MATRIX_TERMS, *DENSITY_TERMS, "ions", "dispersion"]


def species(symbol, *momenta):
    """Compact shells, so that the sums over images stay short."""
    shells = tuple(
        normalised_shell(l, np.array([1.1, 0.45]), np.array([0.7, 0.5])) for l in momenta
    )
    return replace(load_species(symbol, "SZV-MOLOPT-SR-GTH", "GTH-PBE"), shells=shells)


class Setting:
    """One cell or molecule with a fixed P, whose terms can be had at any geometry."""

    def __init__(self, periodic, xc, spins, highest):
        # Germanium has projectors up to d and r^4, and oxygen a local polynomial.
        self.species = {"Ge": species("Ge", 0, 1, highest), "O": species("O", 0, 1)}
        structure = to_structure(skewed("GeO", a=3.7))
        self.structure = structure if periodic else replace(structure, cell=None)
        self._rule = BoxRule(self.structure, self.species, 30.0, None)
        self._functional, self.at = create_functional(xc), cache(self._system)
        self.system = self._system(self.structure)
        size = self.system.orbitals.pattern.dimension
        factors = [np.eye(size) + direction((size, size), spin) for spin in range(spins)]
        self.matrices = [0.4 * factor @ factor.T for factor in factors]
        self.move, self.strain = direction((2, 3), 5), direction((3, 3), 6)
        self.strain += self.strain.T

    def _system(self, structure, amount=0.0):
        if amount:
            structure = {
                "move": lambda: moved(self.structure, amount * self.move),
                "strain": lambda: strained(self.structure, amount * self.strain),
            }[structure]()
        box = self._rule.box(structure)
        dispersion = "d3bj" if self._functional.name == "PBE" else "none"
        builder = Builder(self.species, self._functional, EXACT, dispersion)
        return builder.build(box.structure, builder.space(box))

    def blocks(self, system, change=0.0):
        pattern = system.orbitals.pattern
        first, *others = self.matrices
        return [BlockMatrix.from_dense(pattern, matrix) for matrix in (first + change, *others)]

    def energy(self, name, system, change=0.0):
        matrices = self.blocks(system, change)
        if name in MATRIX_TERMS:
            return sum(map(matrix_term(system, name).matrix().dot, matrices))
        return only(system, name).energy_and_potential(system.density(matrices))[0]

    def derivatives(self, name):
        system, matrices = self.system, self.blocks(self.system)
        if name in MATRIX_TERMS:
            return matrix_term(system, name).derivatives(sum(matrices[1:], matrices[0]))
        nothing = matrices[0].scaled(0)
        return only(system, name).derivatives(matrices, system.density(matrices), nothing)[1]


class NoKineticEnergy:
    name = "kinetic"

    def derivatives(self, density_matrix):
        return Derivatives.zero(2)


def only(system, name):
    """The system without its matrix terms, and with only those others that have this name."""
    part = copy(system)
    density, ion = ([t for t in terms if t.name == name] for terms in system.terms[2:])
    assert density or ion
    part.terms = Terms(NoKineticEnergy(), [], density, ion)
    return part


def matrix_term(system, name):
    terms = system.overlap_term, system.terms.kinetic, *system.terms.matrix
    return next(term for term in terms if term.name == name)


setting = cache(Setting)
CASES = [
    *(pytest.param((True, "PBE", 1, 2), name, id=f"{name} in a cell") for name in TERMS),
    *(pytest.param((False, "PBE", 2, 2), name, id=f"{name} in a radical") for name in TERMS),
    *(pytest.param((True, "LDA", 1, 4), name, id=f"{name} with g") for name in TERMS[:6]),
    pytest.param((True, "BLYP", 2, 3), "exchange_correlation", id="libxc with spin and f"),
]


@pytest.mark.parametrize(("keys", "name"), CASES)
def test_the_force_and_the_stress_are_the_energys_derivatives(keys, name):
    case = setting(*keys)
    found = case.derivatives(name)
    assert found.energy == pytest.approx(case.energy(name, case.system), abs=1e-10)
    expected = slope(lambda x: case.energy(name, case.at("move", x)), 2e-3)
    assert abs(expected) > 1e-6
    assert np.vdot(found.gradient, case.move) == pytest.approx(expected, abs=1e-7)
    if case.structure.cell is not None:
        expected = slope(lambda x: case.energy(name, case.at("strain", x)), 3e-4)
        assert np.vdot(found.strain, case.strain) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("keys", "name"), [c for c in CASES if c.values[1] in DENSITY_TERMS])
def test_a_potentials_matrix_is_the_energys_derivative(keys, name):
    case = setting(*keys)
    system, change = case.system, direction(case.matrices[0].shape, 7)
    potential = only(system, name).energy_and_potential(system.density(case.blocks(system)))[1]
    expected = slope(lambda x: case.energy(name, system, x * (change + change.T)), 1e-3)
    found = np.vdot(system.matrices(potential)[0].to_dense(), change + change.T)
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("highest", [2, 4])
def test_the_matrices_and_the_density_are_pyscfs(highest):
    case = setting(True, "PBE" if highest == 2 else "LDA", 1, highest)
    system, structure = case.system, case.structure
    own = [case.species[symbol] for symbol in structure.symbols]
    cell = molecule(own, structure.positions, build=gto.M, a=structure.cell, precision=1e-13)
    expected = {
        "overlap": cell.pbc_intor("int1e_ovlp"),
        "kinetic": cell.pbc_intor("int1e_kin"),
        "local": pp_int.get_pp_loc_part2(cell),
        "nonlocal": pp_int.get_pp_nl(cell),
    }
    for name, matrix in expected.items():
        assert np.abs(matrix_term(system, name).matrix().to_dense() - matrix).max() < 1e-8, name
    mesh = system.mesh
    values = cell.pbc_eval_gto("GTOval", np.indices(mesh.shape).reshape(3, -1).T @ mesh.steps)
    density = mesh.backward(system.density(case.blocks(system)).waves[0])
    assert np.abs(density.ravel() - np.sum(values @ case.matrices[0] * values, axis=1)).max() < 1e-7
