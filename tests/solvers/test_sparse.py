"""PEXSI and FOE on lattices that are large enough to be sparse, against SciPy."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from lattice_models import distance, exact, lattice
from scipy.special import expit

from kspy.linalg.blocks import BlockMatrix
from kspy.linalg.ldl import Factor
from kspy.linalg.supernodes import Supernodes
from kspy.solvers import SolverError, matrix_power, selected_eigenvalues
from kspy.solvers.foe import expansion
from kspy.solvers.foe.chebyshev import Spectrum
from kspy.solvers.foe.columns import Columns
from kspy.solvers.foe.occupation import level_for
from kspy.solvers.pexsi.poles import fit_poles
from kspy.solvers.registry import create_solver

INSULATOR = lattice((600,), stagger=0.3, disorder=0.05, orbitals=2), 600, 0.0
METAL = lattice((16, 14), disorder=0.2), 101.5, 0.005


def solve(name, matrices, states, kT, tolerance=1e-8, **options):
    solver = create_solver(name, **options)
    solver.set_overlap(matrices[1])
    return solver, solver.solve(matrices[0], states, kT, tolerance)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(
    shape=st.lists(st.integers(3, 7), min_size=1, max_size=3),
    orbitals=st.integers(1, 3),
    z=st.complex_numbers(max_magnitude=1).map(lambda z: complex(z.real, 0.01 + abs(z.imag))),
)
def test_selected_inversion_gives_the_inverses_elements(shape, orbitals, z):
    hamiltonian, overlap = lattice(tuple(shape), disorder=0.3, orbitals=orbitals, reach=1.5)
    hamiltonian = BlockMatrix.from_dense(overlap.pattern, hamiltonian.to_dense())
    nodes = Supernodes(overlap.pattern)
    factor, where = Factor(nodes, complex), nodes.locate(overlap.pattern)
    factor.factorise(where, hamiltonian.data, overlap.data, -z)
    factor.invert()
    inverse = np.linalg.inv(hamiltonian.to_dense() - z * overlap.to_dense())
    assert np.abs(factor.values[where] - inverse[overlap.pattern.coordinates()]).max() < 1e-8


def test_forty_poles_give_the_fermi_function_at_300_kelvin():
    kT, x = 0.00095, np.linspace(-3, 3, 200_001)
    poles = fit_poles(40, kT, 0.0, 3.0)
    fitted = (1 / (x[:, None] - 1j * poles.frequencies)) @ poles.occupation[1:]
    assert np.abs((poles.occupation[0] + fitted).real - expit(-x / kT)).max() < 1e-12


@pytest.mark.parametrize(
    ("name", "problem", "options"),
    [
        ("pexsi", INSULATOR, {}),
        ("pexsi", INSULATOR, {"chemical_potential": 50.0}),
        ("pexsi", METAL, {"chemical_potential": -0.9}),
        ("foe", INSULATOR, {}),
        ("foe", INSULATOR, {"radius": 0.5}),
        ("foe", INSULATOR, {"bounds": [-0.1, 0.1]}),
        ("foe", METAL, {"bounds": [3, 4], "radius": 1}),
    ],
)
def test_wrong_first_guesses_are_repaired(name, problem, options):
    (matrices, states, kT), (solver, found) = problem, solve(name, *problem, **options)
    answer = exact(*matrices, states, kT)
    assert distance(found.density, answer.density, states) < 2e-8
    assert distance(solver.energy_density(), answer.energy_density, states) < 1e-7
    assert kT * found.entropy == pytest.approx(kT * answer.entropy, abs=1e-7)


@pytest.mark.parametrize(("shift", "passes"), [(1e-3, 1), (0.15, 2)])
def test_foe_needs_no_memory_for_polynomials_while_the_gap_stays(monkeypatch, shift, passes):
    """A gap that moves far must not be filled with the function that was forecast."""
    monkeypatch.setattr(expansion, "_KEPT_FRACTION", 0.0)
    (hamiltonian, overlap), states, kT = INSULATOR
    solver = create_solver("foe", method="patches")
    solver.set_overlap(overlap)
    for _ in range(3):
        solver.solve(hamiltonian, states, kT, 1e-8)
    moved = hamiltonian + overlap.scaled(shift)
    with mock.patch.object(
        Columns, "_polynomials", autospec=True, side_effect=Columns._polynomials
    ) as made:
        found = solver.solve(moved, states, kT, 1e-8)
    assert min(made.call_count / len(solver._series._expansion._patches), 2) == passes
    assert distance(found.density, exact(moved, overlap, states, kT).density, states) < 2e-8


@pytest.mark.parametrize("thermal", [False, True])
@pytest.mark.parametrize("rounding", [-1e-13, 0, 1e-13])
def test_a_full_basis_has_its_mu_above_every_level(rounding, thermal):
    levels = np.linspace(-0.9, 0.9, 16)
    moments = np.cos(np.arange(200)[:, None] * np.arccos(levels)).sum(axis=1) * (1 + rounding)
    assert level_for(Spectrum(moments, (-1, 1)), 16, 0.05, thermal) > 0.9


def test_a_zero_pivot_is_stepped_around():
    matrices = lattice((42,), overlap=0.0)  # at mu = 0 the whole diagonal of H - mu S vanishes
    found = solve("pexsi", matrices, 21, 0.0, chemical_potential=0.0)[1]
    assert distance(found.density, exact(*matrices, 21, 0.0).density, 21) < 1e-8


def test_too_few_poles_are_reported_or_refused(caplog):
    assert "poles limit P" in solve("pexsi", *METAL, poles=12)[0].notes[0]
    assert [r.levelname for r in caplog.records if "poles limit P" in r.message] == ["WARNING"]
    with pytest.raises(SolverError, match="poles"):
        solve("pexsi", *METAL, poles=2)


def test_near_convergence_mu_takes_at_most_two_sweeps():
    (hamiltonian, overlap), states, kT = METAL
    solver, _ = solve("pexsi", *METAL)
    other = lattice((16, 14), disorder=0.5, seed=1)[0]
    for size in (1e-3, 1e-4, 1e-5):
        solver.solve(hamiltonian + (other + overlap).scaled(size), states, kT, 1e-8)
        assert 1 <= solver.sweeps <= 2


@pytest.mark.parametrize("name", ["pexsi", "foe"])
def test_no_dense_matrix_is_made(name):
    solve(name, *INSULATOR)  # loads the kernels
    matrices = lattice((8000,), stagger=0.3)
    tracemalloc.start()
    solve(name, matrices, 4000, 0.0, 1e-6)[0].energy_density()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 8 * 8000**2


@pytest.mark.parametrize("power", [-1, -0.5, 0.3, 2])
def test_matrix_powers(power):
    overlap = lattice((700,), overlap=0.3)[1].to_csr()
    values, vectors = np.linalg.eigh(overlap.toarray())
    found = matrix_power(overlap, power)
    assert found.nnz < 0.3 * 700**2
    assert np.abs(found.toarray() - vectors * values**power @ vectors.T).max() < 1e-8


def test_a_root_of_an_indefinite_matrix_is_refused():
    with pytest.raises(SolverError, match="positive definite"):
        matrix_power(lattice((50,))[0].to_csr(), 0.5)


def test_selected_eigenvalues_give_the_gap():
    hamiltonian, overlap = (m.to_csr() for m in INSULATOR[0])
    levels = scipy.linalg.eigvalsh(hamiltonian.toarray(), overlap.toarray())
    found = selected_eigenvalues(hamiltonian, [0, 599, 600], overlap, resolution=3e-3)
    np.testing.assert_allclose(found, levels[[0, 599, 600]], atol=3e-3)
