"""vdW-DF, against the kernel's known limits, differences, and CP2K."""

import numpy as np
import pytest
from ase import Atoms
from ground_states import direction, engine_for, ground_state, moved, skewed, slope, strained

from kspy.errors import InputError
from kspy.hamiltonian import vdw_kernel
from kspy.hamiltonian.functional_names import canonical_name
from kspy.hamiltonian.functionals import Libxc, create_functional
from kspy.input.job import job_from_keywords, to_structure


def test_the_kernel_falls_as_a_dispersion_energy_and_gives_none_in_the_electron_gas():
    d1, d2 = np.array([60.0, 200.0]), np.array([90.0, 70.0])
    far = -12 * (4 * np.pi / 9) ** 3 / (d1**2 * d2**2 * (d1**2 + d2**2))
    np.testing.assert_allclose(vdw_kernel.kernel(d1, d2), far, rtol=0.01)
    d = np.geomspace(0.005, 200, 90)
    weighted = d**3 * vdw_kernel.kernel(d, d)
    assert abs(weighted.sum()) < 1e-4 * np.abs(weighted).sum()


def test_the_table_gives_the_kernels_transform_between_its_splines():
    r, waves = 0.02 * np.arange(1, 3000), np.array([5, 30, 100])
    for qs in np.random.default_rng(1).uniform(0.4, 4.5, (3, 2)):
        places = np.log(qs / vdw_kernel.LEAST_Q) / vdw_kernel.LOG_STEP
        (a, b), splines, _ = vdw_kernel.spline_weights(places)
        left, right = (splines * qs**-1.5).T
        found = left @ vdw_kernel.kernel_table()[waves + 1, a : a + 4, b : b + 4] @ right
        bessels = np.sinc(np.outer(waves * vdw_kernel.WAVE_STEP, r) / np.pi)
        exact = bessels @ (4 * np.pi * 0.02 * r**2 * vdw_kernel.kernel(*np.outer(qs, r)))
        np.testing.assert_allclose(found, exact, atol=1e-3 * np.abs(exact).max())


@pytest.mark.parametrize("name", ["vdW-DF", "vdW-DF2", "optB88-vdW"])
def test_the_semilocal_part_is_libxcs(name):
    rng = np.random.default_rng(0)
    rho = 10 ** rng.uniform(-7, 2, (1, 300))
    sigma = rho ** (8 / 3) * 10 ** rng.uniform(-3, 5, (1, 300))
    found, expected = (f.evaluate(rho, sigma) for f in (create_functional(name), Libxc(name)))
    np.testing.assert_allclose(np.vstack(found), np.vstack(expected), rtol=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {"xc": "vdW-DF2", "cutoff": 200},
        pytest.param(
            {"xc": "optB88-vdW", "multiplicity": 3, "electronic_temperature": 6000},
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_forces_and_stress_match_differences(keys):
    engine = engine_for(skewed(), basis="SZ", precision="tight", **keys)
    structure, move, strain = to_structure(skewed()), direction((2, 3)), direction((3, 3), 1)
    state = engine.compute(structure)
    by_move = slope(lambda x: engine.compute(moved(structure, x * move)).free_energy, 4e-3)
    by_strain = slope(lambda x: engine.compute(strained(structure, x * strain)).free_energy, 1e-3)
    assert state.terms["nonlocal_correlation"] > 0.02
    assert -np.vdot(state.forces, move) == pytest.approx(by_move, abs=1e-6)
    volume = abs(np.linalg.det(structure.cell))
    assert np.vdot(state.stress, strain) == pytest.approx(by_strain / volume, abs=1e-7)


def test_a_molecule_does_not_feel_its_images():
    alone, boxed = Atoms("Ar"), Atoms("Ar", cell=[13, 13, 13], pbc=True)
    keys = {"xc": "vdW-DF", "basis": "SZV-GTH", "cutoff": 120}
    found, expected = (
        ground_state(a, **keys).terms["nonlocal_correlation"] for a in (alone, boxed)
    )
    assert found == pytest.approx(expected, abs=1e-5)


def test_the_names_are_read_in_any_spelling_and_d3_is_refused():
    names = map(canonical_name, ["VDW-DF", "vdw_df1", "vdWDF2", "optb88-vdw", "vdW-DF-optB88"])
    assert list(names) == ["vdW-DF", "vdW-DF", "vdW-DF2", "optB88-vdW", "optB88-vdW"]
    with pytest.raises(InputError, match="vdW-DF has its own dispersion"):
        job_from_keywords(skewed(), {"xc": "vdW-DF", "dispersion": "d3"})


#: The energies of two argon atoms 3.6, 4 and 7 Angstrom apart, from `scripts/run_cp2k.py`.
CP2K = {
    "vdW-DF": {3.6: -42.36083344, 4.0: -42.36107672, 7.0: -42.36025831},
    "vdW-DF2": {3.6: -42.44558833, 7.0: -42.44501113},
}


@pytest.mark.parametrize("xc", ["vdW-DF", pytest.param("vdW-DF2", marks=pytest.mark.slow)])
def test_argon_binds_as_in_cp2k(xc):
    dimers = (Atoms("Ar2", [[0, 0, 0], [0, 0, d]], cell=[7, 7, 14], pbc=True) for d in CP2K[xc])
    keys = {"xc": xc, "basis": "DZVP-GTH", "mesh": [60, 60, 120], "atomic_grids": False}
    *found, far = (ground_state(atoms, **keys).free_energy for atoms in dimers)
    *expected, apart = CP2K[xc].values()
    np.testing.assert_allclose(np.subtract(found, far), np.subtract(expected, apart), rtol=0.02)
