"""Free spin, U, smearing and the dipole correction, all at once, in every task."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from running import Case

from kspy import KSPy

KEYS = {
    "cutoff": 200,
    "moments": {"Mn": 5},
    "hubbard_u": {"Mn": "3 eV"},
    "smearing": "methfessel-paxton",
    "electronic_temperature": "0.4 eV",
    "dipole_correction": True,
}


def layer():
    return Atoms("MnS", [[0, 0, 0], [0.7, 0.8, 1.8]], cell=[4.5, 4.5, 8.5], pbc=True)


@pytest.mark.parametrize(
    "propagation", ["converged", pytest.param("shadow", marks=pytest.mark.slow)]
)
def test_dynamics_conserves_its_energy_and_restarts(tmp_path, propagation):
    keys = {**KEYS, "task": "md", "md": {"steps": 4, "propagation": propagation}}
    whole, broken = (Case(tmp_path / name, layer(), **keys) for name in ("whole", "broken"))
    assert whole.run() == broken.run("md.steps=2") == 0
    assert broken.run("--restart", "hubbard_u.Mn=4") == broken.run("--restart", "moments.Mn=4") == 2
    assert broken.run("--restart") == 0
    broken.assert_follows(whole)
    series = whole.results["md"]
    assert np.ptp(series["conserved_energy_hartree"]) < 0.01 * np.ptp(series["free_energy_hartree"])
    moments = broken.results["md"]["magnetic_moment_bohr_magneton"]
    assert len(moments) == 5 and moments[-1] == broken.results["magnetic_moment_bohr_magneton"] > 2
    assert whole.final.get_initial_magnetic_moments().tolist() == [5, 0]


@pytest.mark.slow
def test_the_calculator_finds_no_force_on_the_relaxed_layer(tmp_path):
    case = Case(tmp_path, layer(), **KEYS, task="relax", properties=["gap", "mulliken"])
    assert case.run() == 0
    results, atoms = case.results, ase.io.read(case.folder / "final.xyz")
    keys = {**KEYS, "moments": {}, "multiplicity": "free"}
    atoms.calc = KSPy(basis="SZV-MOLOPT-SR-GTH", xc="LDA", **keys)
    assert np.abs(atoms.get_forces()).max() < 0.04
    np.testing.assert_allclose(atoms.get_magnetic_moments(), results["mulliken_spins"], atol=1e-4)
    assert atoms.get_magnetic_moment() == pytest.approx(
        results["magnetic_moment_bohr_magneton"], abs=1e-4
    )
    cold = atoms.calc.get_zero_kelvin_energy() / ase.units.Hartree
    assert cold == pytest.approx(results["zero_kelvin_energy_hartree"], abs=1e-6)
    assert atoms.calc.get_work_functions() == pytest.approx(results["work_functions_ev"], abs=1e-3)
