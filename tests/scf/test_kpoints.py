"""A mesh of k-points against the matching supercell at Gamma, and one solver against another."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ground_states import direction, engine_for, ground_state, moved, skewed, slope, strained

from kspy.input.job import to_structure
from kspy.scf import kpoint_channels
from kspy.system.kpoints import KMesh

slow = pytest.mark.slow
MINIMAL = {"basis": "SZ", "xc": "LDA", "precision": "tight", "mesh": [15, 15, 15]}


def sheared(atoms):
    shear = np.eye(3) + 0.04 * np.random.default_rng(2).standard_normal((3, 3))
    atoms.set_cell(atoms.cell @ shear, scale_atoms=True)
    atoms.rattle(0.05, seed=3)
    return atoms


def metal():
    return sheared(bulk("Al", orthorhombic=True))


def magnet():
    return sheared(Atoms("NH", [[0, 0, 0], [0.6, 0.5, 0.7]], cell=[2.6, 2.8, 3.0], pbc=True))


def iron():
    """A cube of the cells of `magnet` would find opposed moments, which lie lower."""
    return sheared(bulk("Fe", a=3.0))


def oxide():
    return sheared(bulk("MnS", "rocksalt", a=5.2))


SYSTEMS = {
    "semiconductor": (skewed, {}),
    "hot metal": (metal, {"electronic_temperature": 4000}),
    "cold metal": (metal, {"electronic_temperature": "0.5 eV", "smearing": "methfessel-paxton"}),
    "fixed spin": (magnet, {"multiplicity": 3, "electronic_temperature": 2000}),
    "free spin": (magnet, {"moments": {"N": 2}, "electronic_temperature": 6000}),
    "ferromagnet": (iron, {"moments": {"Fe": 3}, "electronic_temperature": 5000, "mesh": [24] * 3}),
    "U": (oxide, {"moments": {"Mn": 5}, "hubbard_u": {"Mn": 4}, "electronic_temperature": 3000}),
    "atomic grids": (skewed, {"atomic_grids": True, "xc": "PBE", "mesh": [20, 20, 20]}),
}


@pytest.mark.parametrize(
    ("system", "shape"),
    [
        ("semiconductor", (3, 2, 1)),
        ("hot metal", (2, 1, 3)),
        ("fixed spin", (1, 3, 2)),
        ("free spin", (2, 3, 1)),
        ("atomic grids", (3, 1, 1)),
        pytest.param("U", (1, 3, 1), marks=slow),
        pytest.param("cold metal", (4, 1, 1), marks=slow),
        *(
            pytest.param(system, (n, n, n), marks=slow)
            for system in ("semiconductor", "hot metal", "ferromagnet")
            for n in (2, 3)
        ),
    ],
    ids=str,
)
def test_a_mesh_gives_what_its_supercell_does(system, shape):
    build, keys = SYSTEMS[system]
    atoms, cells, keys = build(), np.prod(shape), MINIMAL | keys
    if system == "U":
        keys["mesh"] = [36] * 3
    small = ground_state(atoms, kpoints=shape, **keys)
    keys["mesh"] = np.multiply(keys["mesh"], shape).tolist()
    if "multiplicity" in keys:
        keys["multiplicity"] = 1 + cells * (keys["multiplicity"] - 1)
    large = ground_state(atoms.repeat(shape), **keys)
    assert small.free_energy == pytest.approx(large.free_energy / cells, abs=1e-8 * len(atoms))
    assert small.energy == pytest.approx(large.energy / cells, abs=1e-7)
    np.testing.assert_allclose(np.tile(small.forces, (cells, 1)), large.forces, atol=1e-6)
    np.testing.assert_allclose(small.stress, large.stress, atol=1e-7)
    if small.moments is not None:
        assert np.abs(small.moments).max() > 0.1
        np.testing.assert_allclose(np.tile(small.moments, cells), large.moments, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 4), (5, 1, 2), (4, 4, 4), (3, 3, 3)], ids=str)
def test_the_points_and_their_opposites_are_the_whole_mesh(shape):
    for shift in itertools.product([False, True], repeat=3):
        mesh = KMesh(shape, shift)
        points, weights = mesh.points()
        both = np.vstack([points, -points[weights == 2]]) * shape - np.array(shift) / 2
        np.testing.assert_allclose(both, both.round(), atol=1e-12)
        assert sorted(map(tuple, both.round() % shape)) == list(np.ndindex(shape))
        assert len(points) == mesh.count


@pytest.mark.parametrize("system", ["atomic grids", pytest.param("U", marks=slow)])
def test_forces_and_stress_match_differences_on_a_shifted_mesh(system):
    build, keys = SYSTEMS[system]
    atoms, keys = build(), MINIMAL | keys | {"kpoints": {"mesh": [2, 3, 1], "shift": True}}
    if system == "U":
        keys["mesh"] = [36] * 3
    engine, structure = engine_for(atoms, **keys), to_structure(atoms)
    state, move, strain = engine.compute(structure), direction((2, 3)), direction((3, 3), 1)
    by_move = slope(lambda x: engine.compute(moved(structure, x * move)).free_energy, 4e-3)
    by_strain = slope(lambda x: engine.compute(strained(structure, x * strain)).free_energy, 1e-3)
    assert -np.vdot(state.forces, move) == pytest.approx(by_move, abs=1e-6)
    volume = abs(np.linalg.det(structure.cell))
    assert np.vdot(state.stress, strain) == pytest.approx(by_strain / volume, abs=1e-7)


def test_atoms_may_lie_in_any_cell_and_be_wrapped_between_geometries():
    atoms, keys = skewed(), MINIMAL | {"kpoints": {"mesh": [3, 2, 2], "shift": True}}
    engine, structure = engine_for(atoms, **keys), to_structure(atoms)
    home = engine.compute(structure)
    away = moved(structure, np.array([[2, -1, 0], [-3, 1, 7]]) @ structure.cell)
    again, fresh = engine.compute(away), engine_for(atoms, **keys).compute(away)
    assert len(again.steps) <= 2
    for state in again, fresh:
        assert state.free_energy == pytest.approx(home.free_energy, abs=1e-9)
        np.testing.assert_allclose(state.forces, home.forces, atol=1e-7)


def test_the_mesh_refers_to_the_users_cell_however_skewed():
    atoms, keys = skewed(), {"basis": "SZ", "xc": "LDA", "cutoff": 400}
    slanted = atoms.copy()
    slanted.set_cell([[1, 0, 0], [3, 1, 0], [0, 0, 1]] @ atoms.cell)
    # In both cells these meshes are the same points.
    plain = ground_state(atoms, kpoints=[3, 1, 2], **keys)
    other = ground_state(slanted, kpoints=[3, 1, 2], **keys)
    assert other.free_energy == pytest.approx(plain.free_energy, abs=1e-6)


@pytest.mark.parametrize(
    ("system", "solver"),
    [
        pytest.param(system, solver, marks=[slow] * (index % 5 != 0))
        for index, (system, solver) in enumerate(
            itertools.product(list(SYSTEMS)[:5], ["omm", "diag", "cs2cf", "ucg"])
        )
    ],
)
def test_a_solver_at_each_point_gives_the_stacked_diagonalisation(monkeypatch, system, solver):
    build, keys = SYSTEMS[system]
    keys = MINIMAL | keys | {"basis": "DZP", "kpoints": [3, 2, 1], "precision": "normal"}
    exact = ground_state(build(), solver="diag", **keys)
    monkeypatch.setattr(kpoint_channels, "LARGEST_STACKED", 0)
    state = ground_state(build(), solver=solver, **keys)
    assert state.solver == solver and not any("diagonalised" in note for note in state.notes)
    assert state.free_energy == pytest.approx(exact.free_energy, abs=1e-8)
    assert state.energy == pytest.approx(exact.energy, abs=2e-6)
    np.testing.assert_allclose(state.forces, exact.forces, atol=5e-6)
    np.testing.assert_allclose(state.stress, exact.stress, atol=2e-7)


def test_a_repeated_function_is_left_out_at_every_point():
    atoms, keys = metal(), MINIMAL | {"kpoints": [3, 1, 2], "electronic_temperature": 3000}
    engine = engine_for(atoms, **keys)
    species = engine.model.species["Al"]
    doubled = {"Al": replace(species, shells=(*species.shells, species.shells[0]))}
    other = type(engine)(replace(engine.model, species=doubled), to_structure(atoms))
    state, expected = (own.compute(to_structure(atoms)) for own in (other, engine))
    assert "up to 2 of 10" in state.notes[0]
    assert state.free_energy == pytest.approx(expected.free_energy, abs=1e-8)
