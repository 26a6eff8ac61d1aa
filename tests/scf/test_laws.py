"""What must hold of any ground state: derivatives match differences, and labels do not matter."""

from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ground_states import direction, engine_for, ground_state, moved, skewed, slope, strained
from hypothesis import given, settings
from hypothesis import strategies as st

from kspy.input.job import to_structure


def hot_metal():
    atoms = bulk("Al", cubic=True)
    atoms.rattle(0.1, seed=3)
    return atoms


def oxygen(cell):
    return Atoms("O2", [[0, 0, 0], [0.5, 0.7, 0.9]], cell=cell, pbc=cell is not None)


SMALL = {"basis": "SZV-MOLOPT-SR-GTH", "cutoff": 80}
SYSTEMS = {
    "a skewed cell": (skewed(), {"cutoff": 100, "electronic_temperature": 5000}),
    "a hot metal": (hot_metal(), {"cutoff": 60, "electronic_temperature": 8000}),
    "a triplet": (oxygen([5, 5.5, 6]), {"cutoff": 150, "multiplicity": 3}),
    "an isolated ion": (oxygen(None), {"cutoff": 100, "multiplicity": 2, "charge": 1, "xc": "LDA"}),
    "a skewed cell with atomic grids": (skewed("ZnO", 4.6), {"electronic_temperature": 5000}),
    "a triplet with atomic grids": (oxygen([4, 4.3, 4.6]), {"multiplicity": 3, "xc": "BLYP"}),
    "an isolated ion with atomic grids": (
        Atoms("OH", [[0, 0, 0], [0.4, 0.5, 0.7]]),
        {"charge": -1, "xc": "LDA"},
    ),
    "free spin": (
        Atoms("S2", [[0, 0, 0], [0.8, 1.1, 1.35]], cell=[5, 5.5, 6], pbc=True),
        {**SMALL, "moments": {"S": 1}, "electronic_temperature": 2000},
    ),
    "a U with free spin": (
        Atoms("MnS", [[0, 0, 0], [1, 1.2, 1.4]], cell=[4.3, 4.6, 5], pbc=True),
        {**SMALL, "cutoff": 200, "xc": "LDA", "moments": {"Mn": 5}, "hubbard_u": {"Mn": 4}},
    ),
    "a skewed cell with the defaults": (skewed(), {"basis": "DZP"}),
    "a skewed cell of heavy elements": (skewed("InSb", 6.4), {"basis": "SZ"}),
    "a U with atomic grids": (
        skewed("ZnO", 4.6),
        {**SMALL, "cutoff": None, "hubbard_u": {"Zn": 7}},
    ),
    **{
        smearing: (hot_metal(), {**SMALL, "smearing": smearing, "electronic_temperature": "1 eV"})
        for smearing in ("gaussian", "methfessel-paxton")
    },
    "a polar slab": (
        Atoms(
            "FH",
            [[0, 0, 0], [0.3, 0.2, 0.9]],
            cell=[[3, 0, 0.2], [0.5, 3, 0], [0.4, 0, 6.5]],
            pbc=True,
        ),
        {**SMALL, "dipole_correction": True},
    ),
}
WITH_STRESS = "a skewed cell", "a triplet with", "free", "a U", "gaussian", "methfessel", "a polar"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "a U with atomic grids"))
        for name in SYSTEMS
    ],
)
def test_forces_and_stress_match_differences(name):
    atoms, keywords = SYSTEMS[name]
    engine, structure = engine_for(atoms, precision="tight", **keywords), to_structure(atoms)
    state, move = engine.compute(structure), direction((len(atoms), 3))
    expected = slope(lambda x: engine.compute(moved(structure, x * move)).free_energy, 2e-3)
    assert -np.vdot(state.forces, move) == pytest.approx(expected, abs=1e-6)
    if name.startswith(WITH_STRESS):
        strain, volume = direction((3, 3)) + direction((3, 3)).T, np.linalg.det(structure.cell)
        expected = slope(
            lambda x: engine.compute(strained(structure, x * strain)).free_energy, 1e-3
        )
        assert np.vdot(state.stress, strain) == pytest.approx(expected / abs(volume), abs=1e-7)


def crystal():
    atoms = skewed().repeat((2, 1, 1))
    atoms.rattle(0.05, seed=4)
    return atoms


def solve(atoms, mesh=(36, 18, 20)):
    return ground_state(atoms, basis="SZV-MOLOPT-SR-GTH", mesh=list(mesh))


plain = cache(lambda: solve(crystal()))


@settings(max_examples=6, derandomize=True, deadline=None)
@given(
    order=st.permutations(range(4)),
    images=st.lists(st.integers(-3, 3), min_size=12, max_size=12),
    axes=st.permutations(range(3)),
    signs=st.tuples(*[st.sampled_from([-1, 1])] * 3),
)
def test_order_images_and_handedness_change_nothing(order, images, axes, signs):
    atoms = crystal()
    atoms.positions += np.reshape(images, (4, 3)) @ atoms.cell
    atoms.set_cell(np.array(signs)[:, None] * atoms.cell[axes])
    state = solve(atoms[order], np.array([36, 18, 20])[axes].tolist())
    assert state.free_energy == pytest.approx(plain().free_energy, abs=1e-8)
    np.testing.assert_allclose(state.forces, plain().forces[order], atol=1e-6)


def test_a_turned_cell_turns_its_forces():
    atoms, turn = crystal(), np.linalg.qr(direction((3, 3)))[0]
    atoms.set_cell(atoms.cell @ turn, scale_atoms=True)
    state = solve(atoms)
    assert state.free_energy == pytest.approx(plain().free_energy, abs=1e-8)
    np.testing.assert_allclose(state.forces, plain().forces @ turn, atol=1e-6)


def test_a_cell_given_by_long_slanted_vectors_is_the_same_crystal():
    atoms, keywords = skewed("SiSi", 5.43), {"basis": "SZV-MOLOPT-SR-GTH", "cutoff": 200}
    expected = ground_state(atoms, **keywords)
    atoms.set_cell(np.array([[1, 0, 0], [4, 1, 0], [-3, 5, 1]]) @ atoms.cell)
    state = ground_state(atoms, **keywords)
    assert state.free_energy == pytest.approx(expected.free_energy, abs=2e-5)  # on another mesh
    np.testing.assert_allclose(state.stress, expected.stress, atol=1e-6)
