from dataclasses import replace

import numpy as np
import pytest
from dftd3.interface import DispersionModel, RationalDampingParam, ZeroDampingParam

from kspy.errors import InputError
from kspy.hamiltonian.dispersion import check_dispersion, dispersion
from kspy.hamiltonian.functionals import canonical_name
from kspy.scf.engine import Engine
from kspy.scf.model import Model
from kspy.system.library import load_species
from kspy.system.structure import Structure, wrapped

POSITIONS = np.array([[0.1, 0.2, 0.3], [2.9, 1.1, 0.7], [1.2, 4.4, 3.1]])
CELL = np.array([[7.0, 0.3, 0.0], [2.5, 6.5, 0.4], [1.0, -2.0, 8.0]])
CRYSTAL = Structure(("Si", "O", "H"), POSITIONS, CELL)
MOLECULE = replace(CRYSTAL, cell=None)
kinds = pytest.mark.parametrize("kind", ["d3", "d3bj"])
structures = pytest.mark.parametrize("structure", [MOLECULE, CRYSTAL], ids=["molecule", "crystal"])
SLAB = replace(CRYSTAL, cell=CELL * [[1], [1], [3]], pbc=(True, True, False))
WIRE = replace(CRYSTAL, cell=CELL * [[3], [1], [3]], pbc=(False, True, False))
open_structures = pytest.mark.parametrize("structure", [SLAB, WIRE], ids=["slab", "wire"])


@kinds
@structures
def test_the_energy_is_that_of_the_published_parameters(kind, structure):
    """PBE's are in J. Chem. Phys. 132, 154104 (2010) and J. Comput. Chem. 32, 1456 (2011)."""
    damping = {
        "d3": ZeroDampingParam(rs6=1.217, s8=0.722, s9=0.0),
        "d3bj": RationalDampingParam(a1=0.4289, s8=0.7875, a2=4.4407, s9=0.0),
    }[kind]
    model = DispersionModel(np.array([14, 8, 1]), POSITIONS, structure.cell)
    expected = float(model.get_dispersion(damping, grad=False)["energy"])
    assert dispersion(kind, "PBE", structure)[0] == pytest.approx(expected, abs=2e-7)


@kinds
@pytest.mark.parametrize(
    "structure", [MOLECULE, CRYSTAL, SLAB, WIRE], ids=["molecule", "crystal", "slab", "wire"]
)
def test_forces_and_strain_are_derivatives(kind, structure):
    _, forces, strain = dispersion(kind, "BLYP", structure)
    random, step = np.random.default_rng(1), 1e-4

    def energy(move, deformation):
        matrix = np.eye(3) + deformation
        cell = None if structure.cell is None else structure.cell @ matrix
        moved = replace(structure, positions=(POSITIONS + move) @ matrix, cell=cell)
        return dispersion(kind, "BLYP", moved)[0]

    for move, deformation in step * random.uniform(-1, 1, (3, 2, 3, 3)):
        by_move = (energy(move, 0) - energy(-move, 0)) / (2 * step)
        assert by_move == pytest.approx(-np.vdot(forces, move) / step, abs=2e-8)
        by_strain = (energy(0, deformation) - energy(0, -deformation)) / (2 * step)
        assert by_strain == pytest.approx(np.vdot(strain, deformation) / step, abs=1e-6)


@pytest.mark.parametrize(
    "same",
    [
        replace(CRYSTAL, positions=POSITIONS + np.diag([30, -17, 4]) @ CELL),
        replace(CRYSTAL, cell=CELL[[1, 0, 2]]),
        replace(CRYSTAL, cell=np.array([[1, 0, 0], [3, 1, 0], [-2, 1, 1]]) @ CELL),
    ],
    ids=["far outside", "left-handed", "sheared"],
)
def test_the_same_crystal_gives_the_same_numbers(same):
    for found, expected in zip(
        dispersion("d3bj", "PBE", same), dispersion("d3bj", "PBE", CRYSTAL), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-11)


@open_structures
@pytest.mark.parametrize("shift", [0, -1.5])
def test_a_slab_or_a_wire_has_no_images_across_its_vacuum(structure, shift):
    """The reference has 300 bohr of vacuum. A shifted one is wrapped, and so cut in two."""
    far = structure.cell * np.where(structure.pbc, 1, 15)[:, None]
    model = DispersionModel(np.array([14, 8, 1]), POSITIONS, far)
    model.set_realspace_cutoff(disp2=61.0, disp3=0.0, cn=40.0, width2=2.0)
    expected = model.get_dispersion(RationalDampingParam(method="PBE"), grad=True)
    moved = replace(structure, positions=wrapped(POSITIONS + shift, structure.cell))
    energy, forces, strain = dispersion("d3bj", "PBE", moved)
    assert energy == pytest.approx(float(expected["energy"]), abs=2e-8)
    np.testing.assert_allclose(forces, -expected["gradient"], atol=1e-8)
    np.testing.assert_allclose(strain, expected["virial"], atol=1e-8)
    assert dispersion("d3bj", "PBE", replace(moved, pbc=(True,) * 3))[0] < energy - 1e-6


def test_an_atom_far_above_a_slab_stays_on_its_side():
    high = replace(SLAB, positions=POSITIONS + np.diag([0, 0, 11]))
    higher_cell = replace(high, cell=CELL * [[1], [1], [9]])
    found, expected = (dispersion("d3", "PBE", own)[1] for own in (high, higher_cell))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["PBEsol", "revPBE", "RPBE", "BP86", "OLYP", "PW91"])
def test_other_functionals_get_their_own_parameters(name):
    model = DispersionModel(np.array([14, 8, 1]), POSITIONS)
    expected = model.get_dispersion(RationalDampingParam(method=name), grad=False)["energy"]
    assert dispersion("d3bj", canonical_name(name), MOLECULE)[0] == pytest.approx(float(expected))


@pytest.mark.parametrize(
    ("kind", "xc", "cause"),
    [("d3", "LDA", "no parameters"), ("d3", "GGA_X_PBE", "no parameters"), ("d4", "PBE", "d3bj")],
)
def test_a_correction_without_parameters_is_refused(kind, xc, cause):
    with pytest.raises(InputError, match=cause):
        check_dispersion(kind, xc)


def test_the_engine_adds_the_correction():
    structure = Structure(("H", "H"), POSITIONS[:2], CELL)
    model = Model({"H": load_species("H", "SZV-GTH", "GTH-PBE")}, cutoff=30.0, solver="diag")
    plain, corrected = (
        Engine(replace(model, dispersion=kind), structure).compute(structure)
        for kind in ("none", "d3bj")
    )
    energy, forces, strain = dispersion("d3bj", "PBE", structure)
    assert corrected.free_energy - plain.free_energy == pytest.approx(energy, abs=1e-9)
    np.testing.assert_allclose(corrected.forces - plain.forces, forces, atol=1e-9)
    found = (corrected.stress - plain.stress) * np.linalg.det(CELL)
    np.testing.assert_allclose(found, strain, atol=1e-9)
