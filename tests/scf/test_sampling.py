"""The k-mesh that a cell gets, by default and from a spacing."""

import itertools

import numpy as np
import pytest
from ase import Atoms, lattice
from ase.build import bulk, fcc111, make_supercell, molecule, nanotube
from ase.units import Hartree
from ground_states import ground_state
from hypothesis import given, settings
from hypothesis import strategies as st
from running import Case

from kspy.cli import main
from kspy.input.job import job_from_keywords, to_structure
from kspy.scf.engine import Engine
from kspy.scf.planning import plan
from kspy.system.lattice import is_molecular, point_group

QUICK = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA"}
#: Each lattice with the order of its point group.
LATTICES = [
    (lattice.CUB(3), 48),
    (lattice.FCC(4.1), 48),
    (lattice.BCC(3.3), 48),
    (lattice.HEX(3.2, 2.6), 24),
    (lattice.TET(3.6, 2.7), 16),
    (lattice.BCT(3.2, 4.9), 16),
    (lattice.RHL(4.2, 40), 12),
    (lattice.ORCF(3.6, 4.3, 5.1), 8),
    (lattice.MCL(2.7, 3.1, 3.8, 75), 4),
]


def model_of(atoms, **keys):
    return job_from_keywords(atoms, QUICK | keys).model


def waters(side, copies):
    return molecule("H2O", cell=[side] * 3, pbc=True).repeat(copies)


def every_point(mesh, cell):
    """The whole mesh, in fractions of another cell of the same lattice, as a set."""
    points = mesh.points()[0] @ cell
    return {tuple(np.round(point, 6) % 1) for point in np.round([*points, *-points], 9) % 1}


@pytest.mark.parametrize(("ideal", "order"), LATTICES, ids=lambda item: getattr(item, "name", ""))
@settings(max_examples=3, derandomize=True, deadline=None)
@given(shears=st.tuples(*[st.integers(-3, 3)] * 3))
def test_the_mesh_has_its_lattices_symmetry_and_length_in_any_vectors(ideal, order, shears):
    combination = np.eye(3, dtype=int)
    combination[np.tril_indices(3, -1)] = shears
    cell = combination @ ideal.tocell().array
    rotations = point_group(cell, np.ones(3, bool))
    assert len(rotations) == order
    mesh = model_of(Atoms("Al", cell=cell, pbc=True)).kpoints
    plain = model_of(Atoms("Al", cell=ideal.tocell(), pbc=True)).kpoints
    assert mesh.size == plain.size
    points = every_point(mesh, np.eye(3))
    assert len(points) == mesh.size
    assert all(every_point(mesh, rotation.T) == points for rotation in rotations[::7])
    np.testing.assert_allclose(np.exp(2j * np.pi * mesh.points()[0] * mesh.period), 1, atol=1e-8)
    steps = np.array([n for n in itertools.product((-1, 0, 1), repeat=3) if any(n)])
    assert 47.9 < np.linalg.norm(steps @ mesh.supercell @ cell, axis=1).min() < 72


def test_a_skewed_cell_gets_the_energy_of_the_reduced_one():
    plain = Atoms("Al", cell=[2.7, 2.7, 3.9], pbc=True)
    skewed = Atoms("Al", cell=[[1, 0, 0], [5, 1, 0], [5, 5, 1]] @ plain.cell.array, pbc=True)
    keys = QUICK | {"kpoints": {"spacing": 0.4}, "electronic_temperature": "0.3 eV"}
    assert model_of(skewed, **keys).kpoints.size == 6 * 6 * 5
    ours, theirs = (ground_state(atoms, **keys).free_energy for atoms in (skewed, plain))
    assert ours == pytest.approx(theirs, abs=1e-7)


@pytest.mark.parametrize(
    ("atoms", "shape"),
    [
        (waters(3.3, 3), (1, 1, 1)),
        (waters(3.3, (3, 3, 1)), (1, 1, 5)),
        (waters(9, 1), (1, 1, 1)),
        (bulk("Si", cubic=True).repeat(3), (1, 1, 1)),
        (bulk("Si", cubic=True).repeat(2), (3, 3, 3)),
        (bulk("MgO", "rocksalt", 4.21, cubic=True).repeat(3), (1, 1, 1)),
        (bulk("Al", cubic=True).repeat(3), (4, 4, 4)),
        (bulk("Al", cubic=True).repeat(5), (1, 1, 1)),
        (fcc111("Al", (2, 2, 3), vacuum=5, periodic=True), (9, 9, 1)),
        (nanotube(4, 4, vacuum=5), (1, 1, 14)),
    ],
    ids=str,
)
def test_a_large_cell_and_a_vacuum_keep_the_gamma_point(atoms, shape):
    assert model_of(atoms).kpoints.shape == shape


def test_molecules_are_told_from_a_chain_wherever_they_lie():
    chain = Atoms("C2", [(0, 0, 0), (0, 0, 1.3)], cell=[6, 6, 2.6], pbc=True)
    across_faces = waters(3.3, 2)
    across_faces.wrap()
    assert is_molecular(to_structure(across_faces)) and not is_molecular(to_structure(chain))


def test_a_metal_that_looks_like_a_semiconductor_gets_a_metals_mesh():
    """Silicon in a simple cubic lattice is a metal. The finer mesh's own SCF is the reference."""
    atoms = Atoms("Si", cell=[2.55] * 3, pbc=True)
    guess, structure = model_of(atoms), to_structure(atoms)
    engine = Engine(guess, structure)
    state = engine.compute(structure)
    assert (guess.kpoints.shape, engine.plan.kpoints.shape) == ((13,) * 3, (19,) * 3)
    assert "a metal" in engine.model.reasons["kpoints"] and state.moments is None
    direct = ground_state(atoms, **QUICK, kpoints=[19] * 3)
    assert state.converged and state.free_energy == pytest.approx(direct.free_energy, abs=1e-8)
    np.testing.assert_allclose(state.stress, direct.stress, atol=1e-8)


@pytest.mark.parametrize(("atoms", "allowed"), [(bulk("Si"), 5e-3), (bulk("Al"), 1e-2)], ids=str)
def test_the_default_is_converged(atoms, allowed):
    ours = ground_state(atoms, **QUICK, kpoints="auto")
    finer = ground_state(atoms, **QUICK, kpoints=[round(75 / atoms.cell.lengths()[0])] * 3)
    assert abs(ours.free_energy - finer.free_energy) * Hartree < allowed * len(atoms)


@pytest.mark.parametrize(
    "keys", [{"solver": "pexsi"}, {"adaptive_basis": True}, {"properties": ["matrices"]}], ids=str
)
def test_what_works_only_at_gamma_stays_there_with_a_warning(caplog, keys):
    assert model_of(bulk("Si", cubic=True), **keys).kpoints.is_gamma
    assert "needs [6, 6, 6] k-points" in caplog.text
    caplog.clear()
    assert model_of(bulk("Si", cubic=True).repeat(3), **keys).kpoints.is_gamma and not caplog.text


@pytest.mark.parametrize(
    ("atoms", "shift", "status"),
    [
        (bulk("Si"), True, 2),
        (bulk("Mg"), True, 2),
        (bulk("Mg"), [False, False, True], 0),
        (bulk("Si", cubic=True), True, 0),
        (bulk("Li"), True, 0),
    ],
    ids=str,
)
def test_a_cell_relaxation_refuses_a_shift_that_its_lattice_does_not_allow(
    tmp_path, capsys, atoms, shift, status
):
    kpoints = {"mesh": [6, 6, 6], "shift": shift}
    case = Case(tmp_path, atoms, kpoints=kpoints, task="relax", relax={"cell": True})
    assert main(["check", str(case.input)]) == status
    assert ("does not allow the shift" in capsys.readouterr().err) == bool(status)
    assert main(["check", str(case.input), "--set", "task=energy"]) == 0
    assert ("less symmetry" in capsys.readouterr().err) == bool(status)


def test_few_kpoints_are_judged_on_the_reduced_cell():
    cube = make_supercell(Atoms("Al", cell=[2.7] * 3, pbc=True), [[1, 0, 0], [5, 1, 0], [5, 5, 1]])
    assert not plan(model_of(cube, kpoints=[12] * 3), to_structure(cube)).warnings
    (warning,) = plan(model_of(cube, kpoints=[5] * 3), to_structure(cube)).warnings
    assert "2.7 Angstrom across" in warning and "[18, 18, 18]" in warning
