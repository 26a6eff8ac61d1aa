"""What a slab and a cell relaxation get when the input says no more."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule, nanotube
from ground_states import ground_state
from running import Case

from kspy.input.job import job_from_keywords

QUICK = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA"}


def layer(formula, bond, cell, axis=2):
    """Upright molecules on a square lattice, with the vector `axis` across them."""
    atoms = Atoms(formula, [(0, 0, 3), (0, 0, 3 + bond)], pbc=True)
    atoms.positions, atoms.cell = np.roll(atoms.positions, axis + 1, 1), np.roll(cell, axis + 1)
    return atoms


def axis_of(atoms, **keys):
    return job_from_keywords(atoms, QUICK | keys).corrected_axis


def test_a_polar_slab_has_both_work_functions(tmp_path, capsys):
    """They differ by the layer's dipole over epsilon_0 A, which the lone molecule's nearly is."""
    case = Case(tmp_path, layer("FH", 0.93, [4.6, 4.6, 11], axis=1), dipole_correction="auto")
    assert case.run("kpoints=auto") == 0
    results, (below, above) = case.results, case.results["work_functions_ev"]
    dipole = ground_state(Atoms("FH", [(0, 0, 0), (0, 0, 0.93)]), **QUICK).dipole[2]
    step = 4 * np.pi * dipole / (4.6 / units.Bohr) ** 2 * units.Hartree
    assert below - above == pytest.approx(step, rel=0.06)
    assert results["dipole_correction_axis"] == "b" and results["input"]["dipole_correction"]
    assert "along b (auto: a neutral slab" in capsys.readouterr().out and not results["warnings"]


def test_only_a_neutral_slab_is_corrected_by_default():
    slab = layer("FH", 0.93, [4, 4, 11])
    assert axis_of(slab) == "c" and axis_of(slab, dipole_correction=False) is None
    assert axis_of(slab, charge=2) is None
    for other in bulk("Si"), molecule("H2O", vacuum=4, pbc=True), nanotube(4, 4, vacuum=4):
        assert axis_of(other) is None


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("cell", [[9, 9, 10], [12, 12, 10], [9, 9, 9], [9, 10, 9.5]], ids=str)
def test_a_dilute_layers_axis_is_the_one_across_it(caplog, cell, axis):
    atoms = layer("LiH", 1.6, cell, axis)
    assert axis_of(atoms, dipole_correction=True) == "abc"[axis] and "a guess" in caplog.text
    caplog.clear()
    assert axis_of(atoms, dipole_correction="B") == "b" and not caplog.text


def test_the_work_function_at_a_fixed_spin_is_that_at_a_free_one():
    oxygen, keys = layer("O2", 1.22, [4, 4, 10]), QUICK | {"dipole_correction": True}
    fixed, free = (ground_state(oxygen, multiplicity=m, **keys) for m in (3, "free"))
    assert max(fixed.chemical_potentials) > free.chemical_potential + 0.05
    np.testing.assert_allclose(fixed.work_functions, free.work_functions, atol=1e-4)


def test_a_relaxed_cell_is_relaxed_in_a_new_run_and_after_a_restart(tmp_path):
    keys = {"kpoints": {"spacing": 0.52}, "task": "relax", "relax": {"cell": True}}
    whole, broken = (Case(tmp_path / name, bulk("Si", a=5.1), **keys) for name in "ab")
    assert whole.run("relax.max_steps=0") == 3
    first = whole.results
    assert whole.run("--force") == 0
    last = whole.results
    assert first["kpoint_mesh"] == [5] * 3 and last["kpoint_mesh"] == [4] * 3
    assert broken.run(f"relax.max_steps={last['relax']['steps'] - 1}") == 3
    assert broken.run("--restart") == 0
    broken.assert_follows(whole)
    again = Case(tmp_path / "again", whole.final, kpoints=keys["kpoints"])
    assert again.run() == 0
    for key in "mesh", "kpoint_mesh", "cutoff_ry":
        assert again.results[key] == last[key] == broken.results[key]
    stress = np.array(again.results["stress_hartree_per_bohr3"]) * units.Hartree / units.Bohr**3
    assert np.abs(stress).max() < 0.05 * units.GPa
