from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from ase import units
from ase.io.cube import read_cube
from pyscf import dft, scf
from pyscf_species import molecule

from kspy.linalg.blocks import BlockMatrix, BlockPattern
from kspy.output.properties import write_properties
from kspy.output.properties.spectrum import spectrum_results
from kspy.scf.engine import Engine
from kspy.scf.model import Model
from kspy.scf.records import Electrons
from kspy.system.library import load_species
from kspy.system.structure import Structure

ALL = ["mulliken", "gap", "dos", "cube", "matrices"]
WATER = Structure(("H", "O", "H"), np.array([[0, 1.5, -0.9], [0, 0, 0.2], [0, -1.4, -0.8]]), None)


def run(folder, structure, wanted=ALL, **options):
    species = {symbol: load_species(symbol, "DZVP-GTH", "GTH-PADE") for symbol in structure.symbols}
    model = Model(species, **{"xc": "LDA", "cutoff": 150.0, "solver": "diag"} | options)
    engine = Engine(model, structure)
    state = engine.compute(structure)
    assert state.converged
    return model, write_properties(wanted, folder, model, structure, state, engine.electrons())


def cube(path):
    """ASE's reading of a cube file: its values, their points, the volume of one, and the atoms."""
    with path.open() as file:
        read = read_cube(file)
    values, steps = read["data"], read["spacing"] / units.Bohr
    points = read["origin"] / units.Bohr + np.indices(values.shape).reshape(3, -1).T @ steps
    return values.ravel(), points, abs(np.linalg.det(steps)), read["atoms"]


@pytest.fixture(scope="module", params=[0, 1], ids=["water", "cation"])
def water(request, tmp_path_factory):
    """kspy's results and folder, and PySCF's SCF of the same molecule."""
    folder, charge = tmp_path_factory.mktemp("water"), request.param
    model, results = run(folder, WATER, charge=charge, multiplicity=1 + charge)
    species = [model.species[symbol] for symbol in WATER.symbols]
    reference = dft.UKS(molecule(species, WATER.positions, charge=charge, spin=charge))
    reference.xc, reference.init_guess, reference.grids.level = "LDA_XC_TETER93", "1e", 2
    if charge:  # take the hole from the neutral molecule's highest level
        neutral = dft.RKS(molecule(species, WATER.positions), xc=reference.xc)
        orbitals = neutral.run(init_guess="1e", conv_tol=1e-4).mo_coeff
        reference.kernel(np.array([orbitals[:, :n] @ orbitals[:, :n].T for n in (4, 3)]))
    else:
        reference.kernel()
    assert reference.converged
    return results, folder, reference


pytestmark = pytest.mark.filterwarnings("ignore:Function int1e")


def test_mulliken_charges_and_spins_are_pyscfs(water):
    results, _, reference = water
    _, charges = reference.mulliken_pop(verbose=0)
    _, spins = scf.uhf.mulliken_spin_pop(reference.mol, reference.make_rdm1(), verbose=0)
    np.testing.assert_allclose(results["mulliken_charges_e"], charges, atol=1e-3)
    np.testing.assert_allclose(results["mulliken_spins"], spins, atol=1e-3)


def test_the_gap_is_pyscfs(water):
    results, _, reference = water
    levels, full = np.array(reference.mo_energy), np.array(reference.mo_occ) > 0
    homo, lumo = levels[full].max(), levels[~full].min()
    assert results["homo_hartree"] == pytest.approx(homo, abs=1e-3)
    assert results["lumo_hartree"] == pytest.approx(lumo, abs=1e-3)
    assert results["gap_ev"] == pytest.approx((lumo - homo) * units.Hartree, abs=0.02)
    assert "dense diagonalisation" in results["levels_note"]


def test_the_density_of_states_counts_and_places_the_levels(water):
    _, folder, reference = water
    energies, *curves = np.loadtxt(folder / "dos.dat").T
    total = sum(curves)
    assert np.trapezoid(total, energies) == pytest.approx(2 * reference.mol.nao, rel=1e-5)
    mean = np.mean(reference.mo_energy) * units.Hartree
    assert np.average(energies, weights=total) == pytest.approx(mean, abs=0.02)


def test_scipy_loads_pyscfs_matrices(water):
    results, folder, reference = water
    assert results["basis_shells"] == {"H": [0, 0, 1], "O": [0, 0, 1, 1, 2]}
    density, hamiltonian = reference.make_rdm1(), reference.get_fock()
    expected = {"overlap": reference.get_ovlp()}
    if reference.mol.spin:
        for index, spin in enumerate(["up", "down"]):
            expected[f"hamiltonian_{spin}"] = hamiltonian[index]
            expected[f"density_matrix_{spin}"] = density[index]
    else:
        expected |= {"hamiltonian": hamiltonian[0], "density_matrix": sum(density)}
    for name, matrix in expected.items():
        found = scipy.sparse.load_npz(folder / f"{name}.npz").toarray()
        np.testing.assert_allclose(found, matrix, atol=2e-3, err_msg=name)
    assert np.load(folder / "overlap.npz")["format_version"] == 1
    assert sorted(results["property_files"]) == sorted(path.name for path in folder.iterdir())


def test_a_molecules_cube_holds_pyscfs_density(water):
    _, folder, reference = water
    up, down = reference.make_rdm1()
    matrices = {"density": up + down} | ({"spin_density": up - down} if reference.mol.spin else {})
    for name, matrix in matrices.items():
        values, points, _, atoms = cube(folder / f"{name}.cube")
        functions = reference.mol.eval_gto("GTOval_sph", points[::37])
        expected = np.sum(functions @ matrix * functions, axis=1)
        np.testing.assert_allclose(values[::37], expected, atol=1e-3)
        np.testing.assert_allclose(atoms.positions / units.Bohr, WATER.positions, atol=1e-5)


def test_the_cube_of_a_skewed_left_handed_cell(tmp_path):
    cell = np.array([[2.0, 8.0, 0.5], [9.0, 0.0, 0.0], [1.5, -2.0, 10.0]])
    assert np.linalg.det(cell) < 0
    inside = WATER.positions + np.array([0.4, 0.5, 0.6]) @ cell
    structure = Structure(WATER.symbols, inside + np.diag([2, -1, 0]) @ cell, cell)
    model, _ = run(tmp_path, structure, ["cube", "matrices"], mesh=(48, 50, 55))
    values, points, volume, atoms = cube(tmp_path / "density.cube")
    assert values.sum() * volume == pytest.approx(8, abs=1e-3)
    np.testing.assert_allclose(atoms.positions / units.Bohr, inside, atol=1e-5)
    near = np.linalg.norm(points - inside[1], axis=1) < 2
    mol = molecule([model.species[symbol] for symbol in WATER.symbols], inside)
    functions = mol.eval_gto("GTOval_sph", points[near])
    matrix = scipy.sparse.load_npz(tmp_path / "density_matrix.npz")
    expected = np.sum(functions @ matrix * functions, axis=1)
    np.testing.assert_allclose(values[near], expected, atol=1e-3)


def electrons_of(hamiltonian, overlap, counts):
    pattern = BlockPattern(np.array([len(overlap)]), np.array([0]), np.array([0]))
    h, s = (BlockMatrix.from_dense(pattern, np.array(m, float)) for m in (hamiltonian, overlap))
    densities = tuple(s.scaled(count / s.dot(s)) for count in counts)
    return Electrons(s, (h,) * len(counts), densities, np.zeros(0), np.eye(3), np.zeros(3))


@pytest.mark.parametrize(
    ("counts", "gap", "spin_gaps"),
    [
        ([2], 1.0, [1.0]),
        ([3], 0.0, [0.0]),
        ([6], None, [None]),
        ([1, 0], 0.0, [1.0, None]),
        ([2, 2], 3.0, [3.0, 3.0]),
    ],
)
def test_gaps_of_half_full_full_and_empty_channels(counts, gap, spin_gaps):
    results = spectrum_results(electrons_of(np.diag([-2, -1, 2]), np.eye(3), counts), "omm")
    assert (results["gap_hartree"], results["spin_gaps_hartree"]) == (gap, spin_gaps)


def test_a_repeated_function_adds_no_level():
    functions = np.array([[1.0, 0.0, 2.0], [0.0, 1.0, 0.0]])
    hamiltonian = functions.T @ np.diag([-1.0, 0.5]) @ functions
    results = spectrum_results(electrons_of(hamiltonian, functions.T @ functions, [2]), "diag")
    np.testing.assert_allclose(results["levels_hartree"], [[-1.0, 0.5]])


def test_without_memory_for_the_levels_the_rest_is_kept(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("kspy.output.properties.levels.memory_limit", lambda: 10)
    model = Model({"H": load_species("H", "DZVP-GTH", "GTH-PADE")})
    atom = replace(WATER, symbols=("H",), positions=np.zeros((1, 3)))
    electrons = electrons_of(np.eye(2), np.eye(2), [1, 0])
    state = SimpleNamespace(solver="pexsi")
    results = write_properties(["gap", "dos", "mulliken"], tmp_path, model, atom, state, electrons)
    assert (results["gap_ev"], results["property_files"]) == (None, [])
    assert results["mulliken_spins"] == [1.0]
    assert "left out" in results["levels_note"]
    assert results["levels_note"] in caplog.text
